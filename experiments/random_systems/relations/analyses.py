"""Each of the other analyses agrees with `spectrum`, or with the Jacobian itself."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

from ..verdict import Verdict, in_errors, in_tolerances, one_of, status_of

TOLERANCE = 1e-6
"""For the relations that are exact but for rounding, as a share of the value or of 1."""
_LENGTHS = {"steps": 20_000, "transient": 2000, "progress": False}


def _map(x: Any, p: Any) -> Any:
    """Hénon's map, plus the term that makes the delayed logistic map and its invariant circle."""
    return jnp.array([p[0] + p[1] * x[0] + p[2] * x[1] - x[0] * (p[3] * x[0] + p[4] * x[1]), x[0]])


def _draw(rng: np.random.Generator, orbit: str) -> np.ndarray:
    if orbit == "circle":
        r = rng.uniform(2.02, 2.14)
        return np.array([0, r, 0, 0, r])
    a = rng.uniform(0.6, 0.85) if orbit == "cycle" else rng.uniform(1.36, 1.4)
    return np.array([1, 0, 0.3, a, 0])


class Case(NamedTuple):
    p: np.ndarray
    long: Any
    """The spectrum over ten times as many steps. Every run starts where that one ended."""

    def run(self, analysis: Any, **settings: Any) -> Any:
        return analysis(_map, self.long.state, self.p, **_LENGTHS | settings)

    def beside_spectrum(self, found: Any, value: Any, error: Any) -> tuple[str, float]:
        miss = in_errors(value, self.long.exponents, np.hypot(error, self.long.error))
        return status_of(found, self.long), miss

    def jacobians(self, steps: int) -> np.ndarray:
        states = self.run(jl.orbit, steps=steps, transient=0)
        return np.asarray(jax.vmap(jax.jacfwd(_map), (0, None))(states, self.p))


def _refine(case: Case) -> tuple[str, float]:
    found = case.run(jl.refine)
    return case.beside_spectrum(found, found.exponents, found.error)


def _convergence(case: Case) -> tuple[str, float]:
    found = jl.convergence(_map, case.long.state, case.p, horizons=[2000, 20_000], transient=2000)
    return case.beside_spectrum(found, found.values, found.error)


def _classify(case: Case) -> tuple[str, float]:
    found = case.run(jl.classify)
    return case.beside_spectrum(found, found.exponents, found.error)


def _birkhoff_average(case: Case) -> tuple[str, float]:
    """The mean logarithm of the determinant is the sum of the exponents."""
    p = case.p
    found = case.run(jl.birkhoff_average, observable=lambda x: jnp.log(abs(p[2] - p[4] * x[0])))
    error = found.error + case.long.error.sum()
    return status_of(found, case.long), in_errors(found.value, case.long.exponents.sum(), error)


def _sensitivity(case: Case) -> tuple[str, float]:
    found, nudge = case.run(jl.sensitivity), 1e-5 * np.eye(5)[2]
    up, down = (case._replace(p=case.p + way * nudge).run(jl.spectrum) for way in (1, -1))
    slope = (up.exponents - down.exponents) / 2e-5
    error = found.error[:, 2] + (up.error + down.error) / 2e-5 + TOLERANCE * (1 + abs(slope))
    return status_of(found, up, down), in_errors(found.gradient[:, 2], slope, error)


def _finite_time(case: Case) -> tuple[str, float]:
    """Over a few steps the singular values can be taken from the product itself."""
    found = case.run(jl.finite_time, steps=8, transient=0)
    values = np.linalg.svd(np.linalg.multi_dot(case.jacobians(8)[::-1]), compute_uv=False)
    return status_of(found), in_tolerances(found.exponents, np.log(values) / 8, TOLERANCE)


def _sine(v: Any, w: Any) -> Any:
    """Of the angle between vectors that lie along the first axis."""
    return abs(v[0] * w[1] - v[1] * w[0]) / (np.hypot(*v) * np.hypot(*w))


def _covariant_vectors(case: Case) -> tuple[str, float]:
    """The Jacobian carries each vector onto the next."""
    found = case.run(jl.covariant_vectors, steps=100)
    images = jax.vmap(jax.jacfwd(_map), (0, None))(found.states, case.p) @ found.vectors
    sines = _sine(np.moveaxis(images[:-1], 1, 0), np.moveaxis(found.vectors[1:], 1, 0))
    return status_of(found), in_tolerances(sines, 0, TOLERANCE)


def _indicators(case: Case) -> tuple[str, float]:
    """In chaos a short transient aligns the first vector, so the two can be followed by hand."""
    jacobians = case.jacobians(24)
    v = np.linalg.multi_dot(jacobians[19::-1]) @ [1, 0.3]
    frames = [np.array([v, [-v[1], v[0]]]).T / np.hypot(*v)]
    for jacobian in jacobians[20:]:
        frames.append(jacobian @ frames[-1])
    sine, longest = _sine(*frames[-1].T), max(np.hypot(*frame[:, 0]) for frame in frames)
    truths = np.array([sine, 2 * np.sin(np.arcsin(sine) / 2), np.log(longest)])
    found = [case.run(analysis, steps=4, transient=20) for analysis in (jl.gali, jl.sali, jl.fli)]
    tolerance = TOLERANCE * (abs(truths) + [0, 0, 1])
    return status_of(*found), in_tolerances([one.value for one in found], truths, tolerance)


_ANY = "cycle", "circle", "chaos"
CHECKS = {
    "refine": (_refine, _ANY),
    "convergence": (_convergence, _ANY),
    "classify": (_classify, _ANY),
    "birkhoff_average": (_birkhoff_average, _ANY),
    "sensitivity": (_sensitivity, ("cycle", "circle")),
    "finite_time": (_finite_time, _ANY),
    "covariant_vectors": (_covariant_vectors, ("circle", "chaos")),
    "indicators": (_indicators, ("chaos",)),
}
"""Each check, with the orbits that it holds on."""


def judge(rng: np.random.Generator, name: str) -> Verdict:
    check, orbits = CHECKS[name]
    p = _draw(rng, orbit := one_of(rng, orbits))
    long = jl.spectrum(_map, [0.3, 0.2], p, **_LENGTHS | {"steps": 10 * _LENGTHS["steps"]})
    return Verdict("", f"{name}, {orbit}", *check(Case(p, long)))

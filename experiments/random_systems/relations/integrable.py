"""An integrable system has no positive exponent, however close its encounters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

from ..verdict import Verdict, between, in_errors, one_of, status_of

_TIME = 3000
_RESOLVED = {"adaptive": np.inf, "Gauss": 0.3, "RK4": 0.02}
"""A case is sound if its step is at most this share of the time of its fastest motion."""
_CLOSEST = 1e-3
"""Nor is a case sound if its fastest motion is briefer than this to the power 1.5."""


def _kepler(x: Any, _: Any) -> Any:
    return x[2:] @ x[2:] / 2 - 1 / jnp.sqrt(x[:2] @ x[:2])


def _eccentric(rng: np.random.Generator) -> tuple[Any, float, float]:
    gap = between(rng, 1e-6, 1) if rng.uniform() < 0.4 else rng.uniform(0.05, 0.9)
    return [2 - gap, 0, 0, (gap / (2 - gap)) ** 0.5], 0.0, gap**1.5


def _stark(x: Any, force: Any) -> Any:
    return _kepler(x, force) + force * x[0]


def _in_a_field(rng: np.random.Generator) -> tuple[Any, float, float]:
    """The field drives the eccentricity to 1 and back, again and again."""
    return [1, 0, 0, rng.uniform(0.8, 1)], between(rng, 1e-3, 0.03), 1e-9


def _toda(x: Any, _: Any) -> Any:
    return x[3:] @ x[3:] / 2 + jnp.sum(jnp.exp(x[:3] - jnp.roll(x[:3], 1)))


def _colliding(rng: np.random.Generator) -> tuple[Any, float, float]:
    momenta = between(rng, 0.3, 10) * rng.normal(size=3)
    momenta -= momenta.mean()
    return [0, 0, 0, *momenta], 0.0, 1 / (2 + np.ptp(momenta))


def _pendulum(x: Any, _: Any) -> Any:
    return x[1] ** 2 / 2 - jnp.cos(x[0])


def _near_the_top(rng: np.random.Generator) -> tuple[Any, float, float]:
    return [np.pi - between(rng, 1e-2, 2), 0], 0.0, 1.0


FAMILIES = {
    "Kepler": (_kepler, _eccentric),
    "Stark": (_stark, _in_a_field),
    "Toda": (_toda, _colliding),
    "pendulum": (_pendulum, _near_the_top),
}
"""Each is an energy, and a draw of a start, a parameter and the time of the fastest motion."""


def _flow(energy: Any, dt: float, **settings: Any) -> Any:
    def field(t: Any, x: Any, p: Any) -> Any:
        by_position, by_momentum = jnp.split(jax.grad(energy)(x, p), 2)
        return jnp.concatenate([by_momentum, -by_position])

    return jl.flow(field, dt, **settings)


def judge(rng: np.random.Generator, name: str) -> Verdict:
    energy, draw = FAMILIES[name]
    (x0, p, fastest), way = draw(rng), one_of(rng, _RESOLVED)
    step = between(rng, 0.3, 3) if way == "adaptive" else between(rng, 0.005, 0.2)
    dt = step if way == "adaptive" else 10 * step
    if way == "Gauss":
        f = jl.hamiltonian(energy, dt, substeps=10)
    else:
        f = _flow(energy, dt, substeps=10 if way == "RK4" else None)
    found = jl.spectrum(f, x0, p, steps=round(_TIME / dt), progress=False)
    miss = in_errors(max(found.exponents[0], 0), 0, found.error[0])
    is_sound = step <= _RESOLVED[way] * fastest and fastest > _CLOSEST**1.5
    words = f"{name}, {way}, step {step:.2g}, fastest {fastest:.2g}"
    return Verdict("", words, status_of(found), miss, is_sound)

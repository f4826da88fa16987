"""Maps drawn at random.

Each family gives 15 maps, none of them used in tuning, and each map gets 2e6 evaluations. The truth
is exact, or from a transfer operator or periodic orbits, or from 64 independent runs of 5e5 steps.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

from ..calibration import families
from ..calibration.truth import long_runs
from ..report import Report, launch
from . import maps, truth
from .truth import TURN

_STEPS, _TRANSIENT = 2e6, 1000
_ROUNDING = 3e-13
"""Of the values that are known."""
Random = np.random.Generator


class Draw(NamedTuple):
    p: list[float]
    known: Any = None
    """The exponents: NaN for one that is not judged, None if long runs must tell."""
    blur: float = 0.0
    """The uncertainty of those."""


def _between_powers(random: Random, low: float, high: float) -> float:
    return 10 ** random.uniform(low, high)


def _waves(random: Random, low: float, high: float) -> np.ndarray:
    slopes = random.dirichlet([3, 2, 1]) * random.uniform(low, high)
    return np.concatenate([slopes, random.uniform(0, TURN, 3)])


def solenoid(random: Random) -> Draw:
    p = _waves(random, 0, 0.95)
    return Draw(list(p), maps.solenoid_exponents(p))


def expanding(random: Random) -> Draw:
    p, known, _ = solenoid(random)
    return Draw(p, known[:1])


def blaschke(random: Random) -> Draw:
    a = random.uniform(-0.95, 0.95)
    return Draw([a], [truth.blaschke(a)])


def anosov(random: Random) -> Draw:
    e, phase = random.uniform(-0.3, 0.3, 2), random.uniform(0, TURN)
    return Draw([*e, phase], *truth.perturbed_cat(e, phase))


def _driven(random: Random, driver: float) -> Draw:
    a, coupling = random.uniform(0.1, 0.4), _between_powers(random, -9, -0.7)
    top = np.mean(truth.blaschke(a + coupling * np.cos(TURN * np.arange(64) / 64)))
    return Draw([a, coupling, driver], [top, np.nan])


def cocycle(random: Random, rotation: float | None = None) -> Draw:
    p, constant = _waves(random, 0.5, 1.2), random.uniform(-0.7, 0.7)
    lower = truth.mean_log(constant, p[:3] * np.exp(1j * p[3:]))
    return Draw([*p, constant, rotation or random.uniform()], [0, lower])


def resonant(random: Random) -> Draw:
    denominator = random.integers(20, 400)
    fraction = random.integers(1, denominator) / denominator
    return cocycle(random, fraction + _between_powers(random, -7.5, -4))


def tangent(random: Random) -> Draw:
    constant = 1 + random.choice([-1, 1]) * _between_powers(random, -14, -2)
    lower = np.log(0.5) + (np.arccosh(constant) if constant > 1 else 0)
    return Draw([1, 0, 0, random.uniform(0, TURN), 0, 0, constant, random.uniform()], [0, lower])


def torus(random: Random) -> Draw:
    larger = random.uniform(0.5, 1.5)
    return Draw([larger, larger * random.uniform(), *random.random(2)], [0, 0, np.log(larger / 2)])


def tent(random: Random) -> Draw:
    a = random.uniform(0.1, 0.9)
    return Draw([a], [-a * np.log(a) - (1 - a) * np.log(1 - a)])


def _unknown(low: Any, high: Any) -> Callable[[Random], Draw]:
    return lambda random: Draw(list(np.ravel(random.uniform(low, high))))


def _of_one(f: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, p: f(x, p[0])


FAMILIES: dict[str, tuple[Callable[..., Any], int, Callable[[Random], Draw]]] = {
    "expanding circle maps": (maps.circle_map, 1, expanding),
    "Blaschke, a up to 0.95": (maps.blaschke, 1, blaschke),
    "perturbed cat maps": (maps.perturbed_cat, 2, anosov),
    "solenoids": (maps.solenoid, 3, solenoid),
    "driven by a rotation": (
        maps.slowly_driven, 2, lambda random: _driven(random, _between_powers(random, -4.5, -0.3)),
    ),
    "driven by weaker chaos": (
        maps.chaotically_driven, 2, lambda random: _driven(random, random.uniform(0.6, 0.95)),
    ),
    "circle maps that may fold": (maps.circle_map, 1, lambda r: Draw(list(_waves(r, 1, 3.5)))),
    "sawtooth maps": (maps.sawtooth, 1, _unknown([2.1, -0.5], [2.9, 0.5])),
    "skew tents": (_of_one(families.tent), 1, tent),
    "Lozi": (_of_one(families.lozi), 2, _unknown(1.6, 1.74)),
    "Hénon": (_of_one(families.henon), 2, _unknown(1.0, 1.4)),
    "logistic": (_of_one(families.logistic), 1, _unknown(3.5, 4.0)),
    "cocycles over a circle": (maps.cocycle, 2, cocycle),
    "near a resonance": (maps.cocycle, 2, resonant),
    "near a double zero": (maps.cocycle, 2, tangent),
    "cocycles over a torus": (maps.torus_cocycle, 3, torus),
}  # fmt: skip


def _by_long_runs(f: Any, x0: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, float]:
    """The top exponent and its error, from 64 orbits that start where the given one has settled."""
    states = np.asarray(jl.orbit(f, x0, p, steps=64, transient=20_000))
    starts = states + 1e-9 * np.cos(np.arange(states.size)).reshape(states.shape)
    tops = long_runs(f, starts, np.tile(p, (64, 1)), _STEPS / 4)
    return np.append(tops.mean(), [np.nan] * (len(x0) - 1)), tops.std() / 8 + 1e-9


def judged(name: str, random: Random) -> tuple[str, float, float]:
    """The method, or the status if not ok; the worst miss in errors; and the largest error."""
    f, size, draw = FAMILIES[name]
    (p, known, blur), x0 = draw(random), random.uniform(0.05, 0.2, size)
    found = jl.refine(f, x0, jnp.array(p), steps=_STEPS, transient=_TRANSIENT, progress=False)
    if not found.ok:
        return found.status.name, 0.0, np.nan
    if known is None:
        known, blur = _by_long_runs(f, x0, np.array(p))
    error = np.where(np.isnan(known), np.nan, found.error)
    misses = abs(found.exponents - np.array(known)) / np.hypot(error, blur + _ROUNDING)
    return found.method.name, np.nanmax(misses), np.nanmax(error)


def main(report: Report) -> None:
    report.table("family", "maps", "methods", "median error", "worst miss, in errors")
    for seed, name in enumerate(list(FAMILIES)[:: report.size(1, 12)]):
        draw = functools.partial(judged, name, np.random.default_rng([report.size(2, 0), seed]))
        methods, misses, errors = zip(*(draw() for _ in range(report.size(15, 2))), strict=True)
        counts = ", ".join(f"{n} {method}" for method, n in collections.Counter(methods).items())
        found = f"{counts} | {np.nanmedian(errors):.0e} | {max(misses):.1f}"
        report.claim(name, str(len(methods)), found, max(misses) <= 5)


if __name__ == "__main__":
    launch(main)

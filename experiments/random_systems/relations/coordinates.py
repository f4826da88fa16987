"""Another `dt`, origin or unit changes no regime, MEGNO, rotation or dimension of a flow."""

from collections.abc import Callable
from typing import Any

import numpy as np

import jaxlyap as jl

from ..verdict import Verdict, between, in_errors, in_tolerances, one_of, status_of
from . import flows
from .flows import Family, View, flow_of

MEGNO_TOLERANCE = 0.1, 0.01
"""Of the indicator of a regular orbit: an absolute part, and a share of its size."""
_TIME, _TRANSIENT = 4000, 200

FAMILIES = {
    "van der Pol": flows.VAN_DER_POL,
    "clock": flows.CLOCK,
    "hopper": flows.HOPPER,
    "sink": flows.SINK,
    "rotor": flows.ROTOR,
    "two phases": flows.TWO_PHASES,
    "anharmonic": flows.ANHARMONIC,
    "Lorenz-63": flows.LORENZ,
}
Run = Callable[[Callable[..., Any]], tuple[Any, Any]]
"""Gives the results of an analysis in the plain view, and in the other."""


def _regime(run: Run, view: View) -> tuple[str, float]:
    first, second = run(jl.classify)
    names = first.regime.name, second.regime.name
    status = "undecided" if "undecided" in names else status_of(first, second)
    return status, 0 if names[0] == names[1] else np.inf


def _megno(run: Run, view: View) -> tuple[str, float]:
    first, second = run(jl.megno)
    error = np.hypot(first.error, second.error / view.speed)
    miss = in_errors(first.exponent, second.exponent / view.speed, error)
    if first.indicator < 10:
        tolerance = MEGNO_TOLERANCE[0] + MEGNO_TOLERANCE[1] * abs(first.indicator)
        miss = np.maximum(miss, in_tolerances(first.indicator, second.indicator, tolerance))
    return status_of(first, second), miss


def _rotation(run: Run, view: View) -> tuple[str, float]:
    (first, second), unit = run(jl.rotation_vector), view.unit * view.speed
    error = np.hypot(first.error, second.error / unit)
    return status_of(first, second), in_errors(first.value, second.value / unit, error)


def _dimension(run: Run, view: View) -> tuple[str, float]:
    first, second = map(jl.kaplan_yorke, run(jl.spectrum))
    error = np.hypot(first.error, second.error)
    return status_of(first, second), in_errors(first.dimension, second.dimension, error)


_RESULTS = {"regime": _regime, "MEGNO": _megno, "rotation": _rotation, "dimension": _dimension}


def _other_view(rng: np.random.Generator, family: Family, p: Any, result: str) -> View:
    """MEGNO measures lengths, so there the units of the coordinates stay alike within a factor."""
    n, decades = len(family.x0), 0.3 if result == "MEGNO" else 2
    unit = 10 ** (rng.uniform(-3, 3) + rng.uniform(-decades, decades, n))
    if family.angles:  # An angle is known by a period of 1 or of 2π.
        unit = 10 ** rng.uniform(-decades, decades, n)
        unit[list(family.angles)] = one_of(rng, (1, 1 / (2 * np.pi)))
    origin = unit * rng.choice([-1, 0, 1], n) * 10 ** rng.uniform(0, 4, n)
    return View(p, origin, unit, between(rng, 1e-3, 1e3))


def judge(rng: np.random.Generator, name: str) -> Verdict:
    family, result = FAMILIES[name], one_of(rng, _RESULTS)
    plain = View.plain(family, family.draw(rng))
    other, dt = _other_view(rng, family, plain.p, result), between(rng, 0.1, 3)

    def seen_from(view: View, dt: float, analysis: Callable[..., Any]) -> Any:
        lengths = {"steps": round(_TIME / dt), "transient": round(_TRANSIENT / dt)}
        system = flow_of(family, dt / view.speed), view.outer(family.x0), view
        return analysis(*system, **lengths, progress=False)

    def run(analysis: Callable[..., Any]) -> tuple[Any, Any]:
        return seen_from(plain, 0.25, analysis), seen_from(other, dt, analysis)

    return Verdict("", f"{name}, {result}, dt={dt:.3g}", *_RESULTS[result](run, other))

"""What the paper states without a figure."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxlyap as jl
from jaxlyap import systems

from ..report import Report, launch, misses, one_legend, panels, rate


def wave(x: jax.Array) -> jax.Array:
    return jnp.cos(2 * jnp.pi * x[0])


def slow(rates: np.ndarray) -> np.ndarray:
    return (rates > -0.9) & (rates < -0.25)


def no_faster_than_one_over_T(rates: np.ndarray) -> np.ndarray:
    return (rates > -1.3) & (rates < -0.4)


def one_over_T(rates: np.ndarray) -> np.ndarray:
    """Over these horizons, the uniform weight's ln T / T looks like a slope of -0.85."""
    return abs(rates - np.array([-0.85, -1, -1, -1, -1])) < 0.1


class Rates(NamedTuple):
    """A claim about the fitted rates of the five weights."""

    name: str
    system: Any
    paper: str
    holds: Callable[[np.ndarray], np.ndarray]
    truth: float | None = None
    index: int = 0
    observable: Any = None
    longest: float = 1e6
    transient: int = 1000


SNA = systems.StrangeNonchaotic()
RATES = [
    Rates("Hénon, μ1", systems.Henon(), "all slow", slow, 0.41922),
    Rates("derived from Anosov, μ2", systems.DerivedFromAnosov(), "all slow", slow, index=1),
    Rates("Duffing at 0.3, μ1", systems.Duffing(), "all slow", slow, longest=1e5),
    Rates(
        "standard map's circle, μ1",
        systems.Standard(),
        "ln T / T, then -1",
        one_over_T,
        0,
        transient=0,
    ),
    Rates("strange nonchaotic, μ2", SNA, "all slow", no_faster_than_one_over_T, index=1),
    Rates(
        "strange nonchaotic, cos 2πx", SNA, "all slow", no_faster_than_one_over_T, observable=wave
    ),
    Rates("cat map, cos 2πx", systems.Cat(), "all slow", slow, 0, observable=wave),
    Rates(
        "skinny baker, mean of x",
        systems.SkinnyBaker(),
        "all slow",
        slow,
        0.5,
        observable=lambda x: x[0],
    ),
]


def fitted_rates(report: Report, axes: Any) -> None:
    for case, ax in zip(RATES, axes, strict=True):
        longest = case.longest / report.size(1, 5)
        horizons = np.geomspace(longest / 2000, longest / 2, 50)
        study = jl.convergence(
            case.system,
            horizons=[*horizons, longest],
            transient=case.transient,
            observable=case.observable,
        )
        rates = rate(horizons, misses(study, case.truth, case.index)[:, :50])
        report.claim(f"{case.name}: rates", case.paper, rates, case.holds(rates))
        jl.plot.convergence(study, case.truth, index=case.index, slopes=(-0.5, -1), ax=ax)
        ax.set_title(case.name)


def regular_orbits(report: Report, axes: Any) -> None:
    cases = [
        ("torus map", systems.Torus(), 0.0, 2e6),
        ("Hénon at a = 1, a 4-cycle", systems.Henon(a=1.0), None, 1e4),
    ]
    for (name, system, truth, longest), ax in zip(cases, axes, strict=True):
        study = jl.convergence(system, horizons=np.geomspace(50, longest, 40), transient=1000)
        # The largest of a few horizons, since a whole number of cycles makes any weight exact.
        uniform, wba, skew, _, _ = misses(study, truth)[:, -4:].max(axis=1)
        holds = max(wba, skew) < 1e-13 and uniform > 1e-8
        what = f"{name}: error of uniform, wba, skew near T = {longest:.0e}"
        report.claim(what, "smooth weights win", [uniform, wba, skew], holds)
        jl.plot.convergence(study, truth, slopes=(-0.5, -1), ax=ax).set_title(f"{name}, μ1")
    result = jl.spectrum(
        jl.flow(systems.Duffing(gamma=0.1), 2 * np.pi, substeps=1000),
        steps=1e4,
        transient=100,
        weight=["uniform", "wba"],
    )
    uniform, wba = abs(result.exponents[:, 0] + 0.1)
    what = "Duffing at 0.1: error of uniform, wba at T = 1e4"
    report.claim(what, "smooth weights win", [uniform, wba], wba < 1e-3 * uniform)


def constant_jacobians(report: Report, axes: Any) -> None:
    cases = [
        ("cat map", systems.Cat(), np.log((3 + 5**0.5) / 2)),
        ("skinny baker", systems.SkinnyBaker(), np.log(2)),
    ]
    for (name, system, truth), ax in zip(cases, axes, strict=True):
        study = jl.convergence(system, horizons=np.arange(10, 201, 5))
        errors = misses(study, truth)[:, 10]
        uniform, wba, skew, left, megno = errors
        holds = skew < wba and max(skew, left) < 1e-3 * min(uniform, megno)
        report.claim(f"{name}, μ1: errors at T = 60", "left and skew win", errors, holds)
        jl.plot.convergence(study, truth, slopes=(-0.5, -1), ax=ax).set_title(f"{name}, μ1")


def main(report: Report) -> None:
    figure, axes = panels(4, 3)
    axes = axes.ravel()
    fitted_rates(report, axes[:8])
    regular_orbits(report, axes[8:10])
    constant_jacobians(report, axes[10:])
    one_legend(figure, axes)
    caption = (
        "Errors against T for the systems that the paper describes only in words. Grey lines are "
        "powers of T."
    )
    report.save(figure, "unpictured", caption)


if __name__ == "__main__":
    launch(main)

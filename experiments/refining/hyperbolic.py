"""Quadrature in hyperbolic chaos: its digits, its derivatives, and where it stops."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

from ..report import COLOURS, Report, launch, numbers, panels
from . import maps, truth

CIRCLE = jnp.array([0.5, 0, 0, 0, 0, 0])
"""2 x + 0.5 sin(2π x) / 2π."""
CAT = jnp.array([0.2, 0.2, 1.0])
_STEPS = 2e7


def _refine(f: Any, size: int, p: Any, steps: float = _STEPS) -> jl.Refined:
    return jl.refine(f, np.full(size, 0.1), p, steps=steps, transient=1000, progress=False)


def _claim(report: Report, name: str, found: jl.Refined, known: Any, blur: float = 0.0) -> None:
    """`blur` is the uncertainty of what is known."""
    miss = abs(found.exponents - np.array(known))
    text = f"{found.method.name}: miss {numbers(miss, '.0e')}; error {numbers(found.error, '.0e')}"
    holds = miss[0] < 1e-9 and np.all(miss < 5 * found.error + blur)
    report.claim(name, numbers(known, ".12f"), text, holds)


def _against_budget(report: Report, ax: Any) -> None:
    budgets = report.size([2e5, 2e6, _STEPS], [2e6])
    horizons, top = np.geomspace(1e4, budgets[-1], 40), maps.solenoid_exponents(np.array(CIRCLE))[0]
    cases = {"circle map": (maps.circle_map, 1, CIRCLE, [top], 0.0)}
    if not report.reduced:
        cat = truth.perturbed_cat(np.array(CAT[:2]), 1.0, longest=13)
        cases["perturbed cat map"] = (maps.perturbed_cat, 2, CAT, *cat)
    for colour, (name, (f, size, p, known, blur)) in zip(COLOURS, cases.items(), strict=False):
        x0 = np.full(size, 0.1)
        study = jl.convergence(f, x0, p, horizons=horizons, weights="wba", k=1, progress=False)
        ax.loglog(horizons, abs(study.values[0, :, 0] - known[0]), color=colour, lw=1, alpha=0.6)
        results = [_refine(f, size, p, steps) for steps in budgets]
        misses = [max(abs(found.exponents[0] - known[0]), 1e-16) for found in results]
        ax.loglog(budgets, misses, "o-", color=colour, label=name)
        ax.loglog(budgets, [found.error[0] for found in results], ":", color=colour)
        _claim(report, name, results[-1], known, blur)
    ax.text(3e4, 1e-2, "time average")
    ax.set(xlabel="evaluations of the map", ylabel=r"miss in $\mu_1$", ylim=(3e-17, 0.1))
    ax.legend(loc="lower left")


def _against_expansion(report: Report, ax: Any) -> None:
    values = report.size(np.arange(1, 10) / 10, np.array([0.5, 0.9]))
    results = [_refine(maps.blaschke, 1, jnp.array([a])) for a in values]
    misses = abs(np.ravel([found.exponents for found in results]) - truth.blaschke(values))
    for method, marker in (("quadrature", "o"), ("average", "s")):
        chosen = np.array([found.method == method for found in results])
        ax.semilogy(values[chosen], misses[chosen] + 1e-16, marker, color=COLOURS[2], label=method)
    errors = np.ravel([found.error for found in results])
    ax.semilogy(values, errors, ":", color=COLOURS[2], label="reported error")
    ax.set(xlabel="$a$ of the Blaschke map", ylim=(3e-17, 0.1))
    ax.legend(loc="upper left")
    _claim(report, "Blaschke, a = 0.5", results[list(values).index(0.5)], [truth.blaschke(0.5)])
    report.claim(f"misses for a = {numbers(values)}", "under 5 errors", misses, misses < 5 * errors)


def _derivatives(report: Report) -> None:
    cases = {
        "circle map": (maps.circle_map, 1, lambda e: CIRCLE.at[0].set(e), 0.5, -0.0271471393),
        "cat map": (maps.perturbed_cat, 2, lambda e: CAT.at[:2].set(e), 0.2, -0.00768469),
        "Blaschke": (maps.blaschke, 1, jnp.atleast_1d, 0.5, -0.5 / (0.75 + 0.75**0.5)),
    }
    for name, (f, size, p, e, known) in cases.items():
        slope = jax.grad(lambda e, f=f, n=size, p=p: _refine(f, n, p(e)).exponents[0])(e)
        report.claim(f"slope, {name}", f"{known:.10f}", f"{slope:.10f}", abs(slope - known) < 1e-6)


def _other_attractors(report: Report) -> None:
    _claim(
        report,
        "solenoid",
        _refine(maps.solenoid, 3, CIRCLE),
        maps.solenoid_exponents(np.array(CIRCLE)),
    )
    system, cat = jl.systems.DerivedFromAnosov(), np.log((3 + 5**0.5) / 2)
    found = jl.refine(system, steps=_STEPS, transient=1000, progress=False)
    long = jl.spectrum(system, steps=10 * _STEPS, transient=1000, weight="uniform", progress=False)
    miss = abs(found.exponents - np.array([cat, long.exponents[1]]))
    text = (
        f"{found.method.name}: {numbers(found.exponents, '.12f')} ± {numbers(found.error, '.0e')}"
    )
    holds = miss < 5 * np.hypot(found.error, long.error)
    report.claim("derived from Anosov", f"{cat:.12f}, {long.exponents[1]:.5f}", text, holds)


def main(report: Report) -> None:
    figure, (left, right) = panels(1, 2)
    _against_budget(report, left)
    _against_expansion(report, right)
    caption = (
        "Left: the miss in the top exponent by quadrature (dots), its reported error (dotted), "
        "and a time average. Right: at 2e7 evaluations, digits are lost as the expansion grows "
        "less even, until the ordinary average takes over."
    )
    report.save(figure, "quadrature", caption)
    if not report.reduced:  # The tests of `refine` check the slopes and the cat map.
        _derivatives(report)
        _other_attractors(report)


if __name__ == "__main__":
    launch(main)

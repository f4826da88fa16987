"""Figure 5: the Tinkerbell map, whose invariant circle crosses its singular set."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

from ..report import COLOURS, Report, launch, misses, numbers, one_legend, panels, rate

SECOND = -0.14291782185
"""The second exponent, on which subtraction and extrapolation of a softened logarithm agree."""


def circle(x: float, y: float, squared_radius: float) -> np.ndarray:
    angle = np.linspace(0, 2 * np.pi, 400)
    return np.array([x, y]) + squared_radius**0.5 * np.stack([np.cos(angle), np.sin(angle)], axis=1)


def main(report: Report) -> None:
    system = jl.systems.Tinkerbell()
    longest = report.size(2e6, 5e5)
    horizons = np.geomspace(900, 0.75 * longest, report.size(100, 40))
    study = jl.convergence(system, horizons=[*horizons, longest], transient=4000)
    states = jl.orbit(system, steps=20_000, transient=4000)
    singular = circle(-0.2075, -0.65, 0.12430625)

    figure, (left, *others) = panels(1, 3)
    jl.plot.orbit(states, lines=False, ax=left, label="attractor")
    left.plot(*singular.T, color=COLOURS[1], label="$J_0$")
    left.plot(*jax.vmap(system)(singular).T, color=COLOURS[2], label="$f(J_0)$")
    left.legend(markerscale=3, fontsize="small")
    for index, ax in enumerate(others):
        jl.plot.convergence(study, [0, SECOND], index=index, ax=ax).set_title(rf"$\mu_{index + 1}$")
    budgets = report.size([2e5, 3e5, 5e5, 1e6, 2e6], [1e6])
    refined = [jl.refine(system, steps=steps, transient=4000) for steps in budgets]
    gaps = [abs(found.exponents[1] - SECOND) for found in refined]
    others[1].plot(budgets, np.maximum(gaps, 5e-12), "o-", color=COLOURS[6], label="refine")
    one_legend(figure, others)
    caption = (
        "Tinkerbell's circle crosses J₀, where the Jacobian is singular. That leaves μ₁ fast and "
        "makes μ₂ slow under every weight, but not for `refine`, whose misses are drawn no lower "
        "than the 5e-12 to which μ₂ is known."
    )
    report.save(figure, "tinkerbell", caption)

    determinant = jax.vmap(lambda x: jnp.linalg.det(jax.jacfwd(system)(x)))
    quoted, ours = (abs(determinant(c)).max() for c in (circle(-0.2, -0.65, 0.125), singular))
    holds = quoted > 1e-2 and ours < 1e-14
    report.claim("largest det Df on J0: as quoted, as corrected", "0", [quoted, ours], holds)
    low, high = np.percentile(determinant(states), [0, 100])
    report.claim("range of det Df on the attractor", "crosses 0", [low, high], low < 0 < high)
    value = study.values[1, -1]
    holds = abs(value - np.array([0, -0.14292])) < np.array([1e-14, 1e-5])
    report.claim("exponents", "0, -0.14292", numbers(value, ".6f"), holds)
    best = refined[budgets.index(1e6)].exponents[1]
    holds = abs(best - SECOND) < 1e-10
    report.claim("μ2 by refine, T = 1e6", f"{SECOND}", f"{best:.12f}", holds)
    floor = misses(study)[1:3, horizons >= 2e5].max(axis=1)
    report.claim("error of μ1 from T = 2e5: wba, skew", "very fast", floor, floor < 1e-13)
    rates = rate(horizons, misses(study, index=1))
    report.claim("rates of μ2", "all slow", rates, (rates > -1.3) & (rates < -0.6))
    mean = jl.birkhoff_average(
        system, observable=lambda x: jnp.cos(2 * jnp.pi * x[0]), steps=2e5, transient=4000
    )
    report.claim("digits of cos 2πx at T = 2e5", "very fast", mean.digits, mean.digits > 13)


if __name__ == "__main__":
    launch(main)

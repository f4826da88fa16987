"""How good each kind of derivative is."""

import warnings

import jax
import numpy as np

import jaxlyap as jl
from jaxlyap import systems

from ..report import COLOURS, Report, launch, numbers, panels


def on_a_circle(report: Report) -> None:
    horizons, weights = np.geomspace(3e3, 2e6, 40), ("uniform", "wba", "skew")

    def values(nu2: float) -> jax.Array:
        system = systems.DiscreteLorenz(nu2=nu2)
        return jl.convergence(system, horizons=horizons, transient=4000, weights=weights).values

    slopes = np.asarray(jax.jacfwd(values)(1.8785))
    figure, ax = panels()
    for name, colour, slope in zip(weights, COLOURS[:3], slopes, strict=True):
        ax.loglog(horizons, abs(slope[:, 0]), color=colour, label=name)
    ax.set(xlabel="steps $T$", ylabel=r"error of $d\mu_1 / d\nu_2$")
    ax.legend()
    report.save(
        figure,
        "derivatives",
        "The error of dμ₁/dν₂ on the discrete Lorenz circle, against the steps averaged.",
    )
    errors = abs(slopes[:, -4:, 0]).max(axis=1)
    holds = errors[0] > 1 and errors[1:].max() < 1e-8
    report.claim(
        "error of dμ1/dnu2 past T = 1e6: uniform, wba, skew", "only smooth converge", errors, holds
    )


def in_chaos(report: Report) -> None:
    cases = [
        ("skew tent", systems.SkewTent(), "a", "ok", np.log(7 / 3)),
        ("Hénon", systems.Henon(), "a", "not_smooth", None),
        ("Lorenz-63", systems.Lorenz63(), "rho", "ok", None),
    ]
    for name, system, wrt, status, exact in cases[: report.size(3, 1)]:
        result = jl.sensitivity(system, steps=1e4, transient=500, wrt=wrt)
        slope, error, radius = (
            getattr(p, wrt) for p in (result.gradient, result.error, result.radius)
        )
        found = f"{slope[0]:.4f} ± {error[0]:.4f} at radius {radius:.3g}, {result.status.name}"
        if exact is None:
            # The sum of the exponents does not depend on this parameter.
            expected = f"slopes sum to 0, {status}"
            holds = abs(slope.sum()) < 1e-4 and result.status == status
        else:
            expected, holds = f"{exact:.4f}", abs(slope[0] - exact) < 3 * error[0] < 0.15 * exact
        report.claim(f"{name}: dμ1/d{wrt}", expected, found, holds)


def truncated(report: Report) -> None:
    """Two families with exact slopes: one regular, one chaotic."""
    cuts = report.size((1, 10, 100), (10,))
    for name, family, value, exact in [
        ("logistic 2-cycle", systems.Logistic, 3.2, -2.2 / 0.16),
        ("skew tent", systems.SkewTent, 0.3, np.log(7 / 3)),
    ]:

        def exponent(value: float, cut: int, family: type = family) -> jax.Array:
            return jl.spectrum(family(value), steps=1e5, transient=100, truncate=cut).exponents[0]

        with warnings.catch_warnings():  # The tent's kink gives the very bias that is measured.
            warnings.filterwarnings("ignore", "The Jacobian of `f` may jump")
            slopes = np.array([jax.grad(exponent)(value, cut) for cut in cuts])
        holds = np.all(abs(slopes) < 20) and abs(slopes[0] - exact) > 0.5
        report.claim(
            f"{name}, truncate = {numbers(cuts)}", f"biased from {exact:.3f}", slopes, holds
        )


def main(report: Report) -> None:
    on_a_circle(report)
    in_chaos(report)
    truncated(report)


if __name__ == "__main__":
    launch(main)

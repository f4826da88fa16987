"""Figure 2: the spectrum of the discrete Lorenz map against nu2."""

import jax
import numpy as np

import jaxlyap as jl

from ..report import Report, launch, one_legend, panels


def main(report: Report) -> None:
    nu2 = np.linspace(1.83, 1.95, 1000)
    family = jax.vmap(
        lambda value: jl.spectrum(jl.systems.DiscreteLorenz(nu2=value), steps=2e4, transient=4000)
    )(nu2)
    top = np.asarray(family.exponents[:, 0])

    def zero_of_top(low: float, high: float) -> float:
        """Extrapolated, since the orbit settles too slowly at a bifurcation itself."""
        near = (nu2 > low) & (nu2 < high)
        roots = np.polynomial.Polynomial.fit(nu2[near], top[near], 2).roots()
        return float(roots[np.argmin(abs(roots - high))].real)

    pitchfork, neimark_sacker = zero_of_top(1.8475, 1.8497), zero_of_top(1.860, 1.864)
    report.claim("pitchfork", "1.85", f"{pitchfork:.5f}", abs(pitchfork - 1.85) < 1e-4)
    holds = abs(neimark_sacker - 1.8645) < 1e-4
    report.claim("Neimark-Sacker point", "about 1.8645", f"{neimark_sacker:.5f}", holds)
    gap = abs(family.exponents.sum(axis=1) - np.log(0.8075)).max()
    report.claim("largest miss of the sum rule", "below 1e-14", gap, gap < 1e-14)

    figure, (whole, close) = panels(1, 2)
    for ax in (whole, close):
        jl.plot.spectrum(family, nu2, label=r"$\nu_2$", ax=ax)
        for value in (1.87, 1.8785):
            ax.axvline(value, color="grey", linestyle="--", linewidth=0.6)
    close.set(xlim=(1.843, 1.885), ylim=(-0.02, 0.012), xticks=[1.85, 1.86, 1.87, 1.88])
    one_legend(figure, (whole, close))
    for value, name in ((pitchfork, "pitchfork"), (neimark_sacker, "Neimark-Sacker")):
        close.annotate(
            name,
            (value, 0),
            (value - 0.002 * (value > 1.86), 0.008),
            ha="center",
            arrowprops={"arrowstyle": "->"},
        )
    caption = (
        "The discrete Lorenz map's exponents against ν₂, and a close-up of the two largest. "
        "Dashed lines mark the two attractors below."
    )
    report.save(figure, "parameter", caption)


if __name__ == "__main__":
    launch(main)

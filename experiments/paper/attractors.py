"""Figure 3: two attractors of the discrete Lorenz map, under five weights."""

import numpy as np

import jaxlyap as jl

from ..report import CIRCLE, Report, launch, misses, numbers, panels, rate

CHAOTIC = np.array([0.0039858, 0.0, -0.2177981])


def main(report: Report) -> None:
    longest = 2e6  # No shorter run shows the rates, so there is no reduced size.
    horizons = np.geomspace(900, 0.75 * longest, 100)
    figure, axes = panels(2, 2)
    studies = []
    for (left, right), nu2 in zip(axes, (1.87, 1.8785), strict=True):
        system = jl.systems.DiscreteLorenz(nu2=nu2)
        studies.append(jl.convergence(system, horizons=[*horizons, longest], transient=4000))
        jl.plot.orbit(jl.orbit(system, steps=40_000, transient=4000), (0, 2), lines=False, ax=left)
        left.set_title(rf"$\nu_2 = {nu2}$")
        jl.plot.convergence(studies[-1], slopes=(-1, -2) if nu2 > 1.87 else (-0.5, -1), ax=right)
    caption = (
        "Above is the chaotic attractor, where no weight wins. Below is the invariant circle, "
        "where the smooth weights reach rounding."
    )
    report.save(figure, "attractors", caption)
    chaotic, circle = studies

    value, error = chaotic.values[1, -1], chaotic.error[1, -1]
    found = f"{numbers(value, '.7f')} ± {error[0]:.0e}"
    report.claim(
        "chaotic spectrum", numbers(CHAOTIC, ".7f"), found, abs(value - CHAOTIC) < 4 * error
    )
    rates = rate(horizons, misses(chaotic))
    report.claim("chaotic rates", "all alike, -1 at best", rates, (rates > -1.15) & (rates < -0.4))

    value, errors = circle.values[1, -1], misses(circle)
    holds = abs(value - CIRCLE) < 1e-13
    report.claim("circle's spectrum", numbers(CIRCLE, ".15f"), numbers(value, ".15f"), holds)
    late = horizons > 1e5  # Before that the frame is still aligning: the gap is only 1.6e-4.
    rates = rate(horizons[late], errors[[0, 3, 4]][:, late])
    report.claim("circle's rates: uniform, left", "-1", rates[:2], abs(rates[:2] + 1) < 0.3)
    # The weight's corner at the end gives -2; the aligning frame, under tau², adds a term at -3.
    report.claim("circle's rate: megno", "nearly -2; -2 to -3 here", rates[2], -3 < rates[2] < -2)
    wba, skew = errors[1:3, horizons >= 3e5].max(axis=1)
    report.claim("circle's error from T = 3e5: skew", "about rounding", skew, skew < 1e-13)
    report.claim("the same: wba", "behind skew", wba, skew < wba < 1e-10)


if __name__ == "__main__":
    launch(main)

"""Angles between covariant subspaces: the discrete Lorenz attractor against Hénon's."""

import numpy as np

import jaxlyap as jl

from ..report import COLOURS, Report, launch, panels


def main(report: Report) -> None:
    steps = 500_000
    figure, axes = panels(1, 2)
    cases = [("discrete Lorenz", jl.systems.DiscreteLorenz(), 2), ("Hénon", jl.systems.Henon(), 1)]
    least = []
    for (name, system, split), ax in zip(cases, axes, strict=True):
        angles = np.asarray(
            jl.covariant_vectors(system, steps=steps, transient=10_000).angles(split)
        )
        least.append([angles[: steps // 100].min(), angles.min()])
        ax.hist(angles, bins=100, density=True, color=COLOURS[0])
        ax.set(title=name, xlabel="angle to the most contracting direction (rad)", ylabel="density")
        ax.set_xlim(left=0)
    caption = (
        "The angle between the most contracting direction and the others, along an orbit. Only "
        "Hénon's reaches zero."
    )
    report.save(figure, "angles", caption)
    lorenz, henon = least
    what = "least angle over a hundredth of the run, and over all"
    report.claim(
        f"discrete Lorenz: {what}", "stays away from 0", lorenz, lorenz[1] > 0.8 * lorenz[0] > 0.01
    )
    report.claim(
        f"Hénon: {what}", "falls to 0: tangencies", henon, henon[1] < min(1e-3, henon[0] / 3)
    )


if __name__ == "__main__":
    launch(main)

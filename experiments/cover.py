"""The README's figure: the Hénon map's parameter plane."""

import numpy as np

import jaxlyap as jl

from .report import Report, launch, panels


def main(report: Report) -> None:
    over = {"a": np.linspace(1.12, 1.72, 800), "b": np.linspace(0.05, 0.32, 360)}
    plane = jl.sweep(jl.systems.Henon(), over=over, steps=2000, transient=1000, k=1)
    figure, ax = panels()
    figure.set_size_inches(9, 4.2)
    jl.plot.plane(plane, ax=ax)
    report.save(
        figure,
        "cover",
        "The Hénon map's top exponent: red is chaos, blue a stable cycle, and grey escapes.",
    )


if __name__ == "__main__":
    launch(main)

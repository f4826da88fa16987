"""The FTLE field of the double gyre."""

import numpy as np

import jaxlyap as jl

from ..report import Report, launch, panels


def main(report: Report) -> None:
    rows = report.size(150, 20)
    over = {"x0[0]": np.linspace(0, 2, 2 * rows), "x0[1]": np.linspace(0, 1, rows)}
    field = jl.sweep(
        jl.systems.DoubleGyre(), over=over, analysis="finite_time", steps=15, progress=False
    )
    figure, ax = panels()
    figure.set_size_inches(7.5, 3.3)
    jl.plot.plane(field, ax=ax).set(xlabel="x", ylabel="y", aspect="equal")
    report.save(
        figure,
        "double-gyre",
        "The top finite-time exponent at each starting point, over a time of 15.",
    )
    total = float(abs(field.exponents.sum("exponent")).max())
    report.claim("largest sum of the two exponents", "0: the flow keeps area", total, total < 1e-5)


if __name__ == "__main__":
    launch(main)

"""The Mackey-Glass equation against its delay."""

import numpy as np

import jaxlyap as jl

from ..report import Report, launch, numbers, panels


def main(report: Report) -> None:
    system = jl.systems.MackeyGlass()
    over = {"tau": np.linspace(3, 32, report.size(88, 4))}
    family = jl.sweep(system, over=over, steps=2000, transient=200, k=4, progress=False)
    history = np.asarray(jl.orbit(system, steps=300, transient=100))
    figure, (left, right) = panels(1, 2)
    jl.plot.orbit(np.stack([history[1:].ravel(), history[:-1].ravel()], axis=1), ax=left)
    left.set(xlabel="x(t)", ylabel="x(t - 17)")
    jl.plot.spectrum(family, ax=right).set_ylim(-0.08, 0.02)
    caption = (
        "Left: the attractor at a delay of 17. Right: the four largest exponents against the delay."
    )
    report.save(figure, "mackey-glass", caption)

    result = jl.spectrum(system, steps=report.size(1e5, 1e4), transient=200, k=4)
    (top, second, *_), error = result.exponents, result.error
    holds = top > 10 * error[0] and abs(second) < 4 * error[1]
    found = f"{numbers(result.exponents, '.5f')} ± {error.max():.0e}"
    report.claim("exponents at tau = 17", "one positive, one zero", found, holds)
    size = jl.kaplan_yorke(result)
    found = f"{size.dimension:.3f} ± {size.error:.3f}"
    report.claim("Kaplan-Yorke dimension", "about 2.1", found, abs(size.dimension - 2.1) < 0.05)


if __name__ == "__main__":
    launch(main)

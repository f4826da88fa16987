"""Figure 1: the weight functions."""

import numpy as np

import jaxlyap as jl

from ..report import Report, launch, panels


def main(report: Report) -> None:
    figure, ax = panels()
    jl.plot.weights(ax=ax)
    report.save(
        figure,
        "weights",
        "The five weights of the paper, each with unit area, across a run of T steps.",
    )

    T = 10_000
    t = np.arange(T, dtype=float)
    peak = t[np.argmax(jl.weights.Skew()(t / T))] / T
    report.claim("peak of skew", "1/√2 = 0.7071", f"{peak:.4f}", abs(peak - 2**-0.5) < 1 / T)
    fall = np.diff(jl.weights.Left()(t / T)).min()
    report.claim("smallest step of left", "it never falls", fall, fall >= 0)
    g = np.asarray(jl.weights.Megno()(t / T))
    gap = T * abs(g / g.sum() - 12 * t**2 * (T - t) / (T**2 * (T**2 - 1.0))).max()
    report.claim("MEGNO weight, relative gap to its closed form", "0", gap, gap < 1e-13)


if __name__ == "__main__":
    launch(main)

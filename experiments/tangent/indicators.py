"""Four chaos indicators on the standard map's phase plane: agreement against cost."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

from ..report import COLOURS, Report, launch, legend_beside, panels


def wave(x: jax.Array) -> jax.Array:
    return jnp.cos(2 * jnp.pi * x[0])


# The settings of each, and its test for chaos after T steps.
INDICATORS: dict[str, tuple[dict[str, Any], Any]] = {
    "top exponent": ({"k": 1}, lambda data, T: data.exponents[..., 0] > 10 / T),
    "Birkhoff digits": (
        {"analysis": "birkhoff_average", "observable": wave},
        lambda data, T: data.digits < np.log10(T) + 0.5,
    ),
    "MEGNO": ({"analysis": "megno"}, lambda data, T: data.indicator > 2),
    "SALI": ({"analysis": "sali"}, lambda data, T: data.value < 1e-4 / T**2),
}


def main(report: Report) -> None:
    side = (np.arange(report.size(96, 24)) + 0.5) / report.size(96, 24) - 0.5
    lengths = report.size((100, 300, 1000, 3000), (3000,))

    def chart(**settings: Any) -> Any:
        over = {"x0[0]": side, "x0[1]": side}
        return jl.sweep(jl.systems.Standard(K=1.2), over=over, progress=False, **settings)

    regimes = chart(analysis="classify", steps=50_000, transient=0)
    is_chaotic = (regimes.regime == "chaotic").values
    is_decided = ~regimes.regime.isin(["undecided", "changing"]).values
    report.claim(
        "reference: classify at 5e4 steps, share decided",
        "over 0.9",
        is_decided.mean(),
        is_decided.mean() > 0.9,
    )
    figure, (left, right) = panels(1, 2)
    figure.set_figwidth(11)
    jl.plot.plane(regimes, ax=left).set(xlabel="x", ylabel="y")
    for (name, (settings, says_chaos)), colour in zip(INDICATORS.items(), COLOURS, strict=False):
        costs, disagreements = [], []
        for T in lengths:
            if not report.reduced:
                chart(steps=T, **settings)  # So that compiling is not timed.
            started = time.perf_counter()
            data = chart(steps=T, **settings)
            costs.append((time.perf_counter() - started) / is_chaotic.size * 1e6)
            disagreements.append(np.mean((says_chaos(data, T).values != is_chaotic)[is_decided]))
        right.loglog(costs, 100 * np.array(disagreements), "o-", color=colour, label=name)
        found = f"{100 - 100 * disagreements[-1]:.1f} % at {costs[-1]:.0f} µs an orbit"
        report.claim(f"{name}: agreement at T = 3000", "over 95 %", found, disagreements[-1] < 0.05)
    right.set(xlabel="cost (µs an orbit), T = 100 to 3000", ylabel="disagreement (%)")
    right.set_xticks([10, 30, 100], labels=[10, 30, 100])
    right.tick_params(which="minor", labelbottom=False)
    legend_beside(right)
    caption = (
        "Left: `classify` over starts of the standard map. Right: how often each indicator "
        "disagrees with it, against the cost of runs of four lengths."
    )
    report.save(figure, "indicators", caption)


if __name__ == "__main__":
    launch(main)

"""Regimes on charts.

Five planes of 20 × 20 points are classified, and then each point is run 30 times as long. The rules
of `classify` were developed on these same planes. The flows have `dt=2` and `tol=1e-6`.

A regime is *contradicted* if the longer run decides on another, and *withdrawn* if the longer run
is `undecided`. Where both runs give a period, they *disagree* if it differs by over 1e-3 of itself,
or if any count of peaks differs.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

from ..report import Report

GOLDEN = (5**0.5 - 1) / 2
_LONGER = 30
_MOST_UNDECIDED, _MOST_CHANGED = 10, 0.5
"""These are percentages: of all the points, and of those that both runs decide."""


def burster(t: Any, state: Any, p: dict[str, Any]) -> list[Any]:
    """Hindmarsh and Rose's model of a neuron."""
    x, y, z = state
    return [y - x**3 + p["b"] * x**2 - z + p["I"], 1 - 5 * x**2 - y, 0.01 * (4 * (x + 1.6) - z)]


def rossler(t: Any, x: Any, p: dict[str, Any]) -> list[Any]:
    return [-x[1] - x[2], x[0] + p["a"] * x[1], 0.2 + x[2] * (x[0] - p["c"])]


def pendulum(t: Any, x: Any, p: dict[str, Any]) -> list[Any]:
    return [x[1], -p["damping"] * x[1] - jnp.sin(x[0]) + p["drive"] * jnp.cos(2 * t / 3)]


def henon(x: Any, p: dict[str, Any]) -> list[Any]:
    return [1 - p["a"] * x[0] ** 2 + x[1], p["b"] * x[0]]


def forced_circle(state: Any, p: dict[str, Any]) -> list[Any]:
    x, phase = state
    bend, drive = jnp.sin(2 * jnp.pi * x) / (2 * jnp.pi), jnp.sin(2 * jnp.pi * phase)
    return [(x + p["omega"] + p["K"] * bend + p["drive"] * drive) % 1, (phase + GOLDEN) % 1]


class Plane(NamedTuple):
    f: Any
    x0: list[float]
    bounds: dict[str, tuple[float, float]]
    steps: int
    transient: int
    fixed: dict[str, float] | None = None

    def chart(self, side: int, times: int = 1) -> Any:
        """Classify `side` values of each parameter, over so many `times` the usual length."""
        over = {name: np.linspace(*ends, side) for name, ends in self.bounds.items()}
        params = dict.fromkeys(over, 1.0) | (self.fixed or {})
        lengths: Any = {"steps": times * self.steps, "transient": self.transient}
        return jl.sweep(
            self.f, self.x0, params, over=over, analysis="classify", k=2, progress=False, **lengths
        )


def planes() -> dict[str, Plane]:
    def loosely(field: Any, dt: float) -> jl.Flow:
        return jl.flow(field, dt, tol=1e-6)

    return {
        "burster": Plane(
            loosely(burster, 2), [-1, -5, 2], {"b": (2.6, 3.3), "I": (2, 4.5)}, 3500, 1000
        ),
        "Rössler": Plane(
            loosely(rossler, 2), [1, 1, 0], {"a": (0.1, 0.3), "c": (3, 12)}, 3500, 500
        ),
        "driven pendulum": Plane(
            loosely(pendulum, 2), [0, 0], {"damping": (0.3, 0.7), "drive": (0.9, 1.6)}, 5000, 1000
        ),
        "Hénon": Plane(henon, [0.1, 0.1], {"a": (0.2, 1.4), "b": (0.05, 0.35)}, 20_000, 1000),
        "forced circle map": Plane(
            forced_circle, [0.117, 0.3], {"omega": (0, 0.5), "K": (0.1, 1)}, 20_000, 1000,
            {"drive": 0.6},
        ),
    }  # fmt: skip


def shares(short: Any, long: Any) -> tuple[float, float]:
    """Return the percentages of points that are undecided, and that the longer run contradicts."""
    is_decided = (short.regime != "undecided").values
    is_compared = is_decided & (long.regime != "undecided").values
    differs = short.regime.values != long.regime.values
    return 100 * np.mean(~is_decided), 100 * np.mean(differs[is_compared])


def compare_periods(short: Any, long: Any) -> tuple[int, int]:
    """Count the points at which both runs give a period, and those at which they disagree."""
    have_periods = np.isfinite(short.period.values + long.period.values)
    periods_agree = np.isclose(short.period.values, long.period.values, rtol=1e-3)
    peaks_agree = (short.peaks.values == long.peaks.values).all(axis=-1)
    return int(have_periods.sum()), int((have_periods & ~(periods_agree & peaks_agree)).sum())


def main(report: Report) -> None:
    report.table("plane", "steps", "undecided", "contradicted", "withdrawn", "periods", "disagree")
    side = report.size(20, 8)
    for name, plane in list(planes().items())[report.size(0, -1) :]:
        short, long = plane.chart(side), plane.chart(side, _LONGER)
        undecided, changed = shares(short, long)
        withdrawn = 100 * ((short.regime != "undecided") & (long.regime == "undecided")).mean()
        periods, unlike = compare_periods(short, long)
        holds = undecided <= _MOST_UNDECIDED and changed <= _MOST_CHANGED
        found = f"{undecided:.2f} % | {changed:.2f} % | {withdrawn:.2f} % | {periods} | {unlike}"
        report.claim(name, str(plane.steps), found, holds and not unlike)

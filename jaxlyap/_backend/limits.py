"""This module refuses work that could never finish or fit. See docs/large-jobs.md."""

import math
from typing import Any

import jax
from jaxtyping import PyTree

from .device import memory
from .host import host_memory

MOST_STEPS = 10**15
"""One orbit may have this many steps. That takes months for the cheapest map, and is near the end
of float64's whole numbers."""
_MOST_STEPS_IN_A_SWEEP = 1e20
"""The orbits of a sweep may have this many steps in all."""
_YEAR = 365.25 * 86400
_SAMPLE = 0.5
"""The speed of a run is measured over this many seconds, to forecast its end."""
_SMALL = 1 << 26
"""A result of up to this many bytes is not checked, since that would outlast a short analysis."""


class TooLong(ValueError):
    """For a run whose own speed shows it."""


def bytes_in(shapes: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def is_out_of_memory(error: Exception) -> bool:
    """Say whether NumPy or XLA failed to allocate. XLA's error has more than one type."""
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)


def _check(needed: float, available: Any, what: str, remedy: str) -> None:
    if needed > _SMALL and needed > (limit := available()):
        raise MemoryError(
            f"{what} needs at least {needed / 1e9:,.1f} GB, and there are {limit / 1e9:.1f} GB. "
            f"{remedy}"
        )


def check_steps(steps: int) -> None:
    if steps >= MOST_STEPS:
        raise ValueError(
            f"`steps` + `transient` is {steps:.3g}, which would take about "
            f"{steps * 3e-8 / _YEAR:.2g} years for a small map. The limit is {MOST_STEPS:.0e}. Use "
            "fewer, or let `estimate` spread the work over many orbits."
        )


def check_sweep(points: int, steps: float) -> None:
    if points * steps > _MOST_STEPS_IN_A_SWEEP:
        raise ValueError(
            f"{points:,} points of {steps:.3g} steps would take years on ten thousand cores. The "
            f"limit is {_MOST_STEPS_IN_A_SWEEP:.0e} steps in all. Use fewer values or `steps`."
        )


def check_frame(n: int, k: int, itemsize: int, remedy: str = "") -> None:
    """A step holds the frame, its image, and the factors of that."""
    what = f"A frame of {k:,} tangent vectors for {n:,} coordinates"
    remedy = remedy or "Use a smaller `k`, which gives the largest exponents."
    _check(4 * n * k * itemsize, memory, what, remedy)


def bytes_per_step(chunk: PyTree) -> int:
    return sum(bytes_in(leaf) // leaf.shape[0] for leaf in jax.tree.leaves(chunk))


def check_series(steps: int, chunk: PyTree) -> None:
    """It is kept with room at each end, and then copied without."""
    remedy = "Use fewer `steps`, with `transient` to skip some, or an analysis that only averages."
    _check(2 * steps * bytes_per_step(chunk), memory, f"Keeping {steps:,} steps", remedy)


def check_batch(orbits: int, results: PyTree) -> None:
    _check(
        orbits * bytes_in(results), memory, "The result", "Use a smaller batch, or fewer `steps`."
    )


def check_grid(points: int, bytes_per_point: int = 18) -> None:
    """For the results and the file made of them. The default is the least for a spectrum."""
    what, remedy = f"The grid of {points:,} points", "Use fewer values, or sweep it in parts."
    _check(2 * points * bytes_per_point, host_memory, what, remedy)


class Forecast:
    """Looks once at a run's speed, early on, and refuses it if the rest would take over a year."""

    def __init__(self, unit: str, remedy: str = "Use fewer `steps`."):
        self._unit, self._remedy, self._has_looked = unit, remedy, False
        self._first: tuple[float, float] | None = None

    def check(self, done: float, total: float, seconds: float) -> None:
        if self._has_looked or not done:
            return
        self._first = self._first or (done, seconds)  # What came before was setting up.
        count, span = done - self._first[0], seconds - self._first[1]
        if count <= 0 or span < _SAMPLE:
            return
        self._has_looked = True
        if (years := (total - done) * span / count / _YEAR) > 1:
            raise TooLong(
                f"{total:.3g} {self._unit} would take about {years:,.1f} years here, at "
                f"{count / span:.3g} a second. The limit is one year. {self._remedy}"
            )

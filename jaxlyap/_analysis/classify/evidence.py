"""This module gathers what one orbit can tell about its own kind.

Beside the exponents, it averages sin(2πx + 1), sin(x + 1) and x for a few coordinates. On a torus
one of the three converges quickly, whether the coordinate wraps mod 1, mod 2π or not at all.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._base import xp
from ..._dynamics.problem import Problem
from ..._engine import loop
from ..._engine.accumulator import Accumulator, Sums, Total, accumulator_for
from ..._engine.blocks import Blocks
from ..._engine.series import state_of
from ..._engine.window import Window
from ..._error_bars.exponents import Exponents, read_exponents
from ..._error_bars.solution import solve
from ..._tracing.staged import numpy_or_jit
from ..averages import observe_stretches
from ..drift import timed_if_it_jumps
from .motion import Motion, Tracker, read_motion

_MOST_COORDINATES = 4
"""At most this many coordinates are averaged, spread evenly over the state."""


class Evidence(NamedTuple):
    exponents: Exponents
    """Under the smooth weight, then under the shear weight."""
    phase_error: Float[Array, " coordinate"]
    phase_spread: Float[Array, " coordinate"]
    """The error of the mean of a smooth function of each coordinate, and its standard deviation."""
    excursions: Float[Array, "2"]
    """The range of ln |first vector| over the first thirtieth of the run, and over all of it."""
    motion: Motion


class _Watcher(NamedTuple):
    """A sink that averages, and also follows the state and the length of the first vector."""

    accumulator: Accumulator
    tracker: Tracker

    def start(self, series: Any) -> PyTree:
        zero = np.zeros((), series[1].dtype)
        sums, track = self.accumulator.start(series[0]), self.tracker.start(series[2])
        return sums, (zero,) * 3, xp.zeros(2, zero.dtype), track

    def add(self, total: PyTree, series: Any, t: Int[Array, " chunk"]) -> PyTree:
        def follow(carry: tuple[Array, ...], stretch: Array) -> tuple[tuple[Array, ...], None]:
            length, low, high = carry
            return (length + stretch, xp.minimum(low, length), xp.maximum(high, length)), None

        sums, extremes, ranges, track = total
        extremes, _ = jax.lax.scan(follow, extremes, series[1])
        ranges = xp.where(
            t[0] < self.tracker.steps // np.array([30, 1]), extremes[2] - extremes[1], ranges
        )
        track = self.tracker.add(track, series[2], t)
        return self.accumulator.add(sums, series[0], t), extremes, ranges, track


def _waves(x: Float[Array, " n"]) -> Float[Array, "coordinate 3"]:
    """Three functions of each coordinate. One is smooth if it wraps mod 1, mod 2π or not at all."""
    u = x[:: -(-len(x) // _MOST_COORDINATES)]
    return xp.stack([xp.sin(2 * np.pi * u + 1), xp.sin(u + 1), u], axis=1)


def _observe(step: loop.Step) -> Any:
    waves = _waves(state_of(step))
    observed = observe_stretches(step)._replace(aside=xp.stack([waves, waves**2]))
    return observed, step.growth.logs[0], state_of(step)


@numpy_or_jit
def _read_phase(accumulator: Accumulator, total: Total) -> tuple[Array, ...]:
    """The error and the spread of each coordinate's smoothest function."""

    def read(window: Window, sums: Sums, _: Blocks) -> tuple[Array, Array]:
        moments = xp.moveaxis(sums.aside, 0, -1)
        (mean, square), (error, _) = solve(window, sums.probes).average(moments)
        return error, xp.sqrt(xp.maximum(square - mean**2, 0))

    error, spread = (part[0] for part in accumulator.finish(total, read))
    smoother = xp.argmin(error / (spread + np.finfo(error.dtype).eps ** 0.5), axis=1)[:, None]
    return tuple(xp.take_along_axis(part, smoother, 1)[:, 0] for part in (error, spread))


def gather_evidence(problem: Problem, weights: Any, steps: int, transient: int) -> Evidence:
    problem = timed_if_it_jumps(problem, steps)
    accumulator = accumulator_for(weights, steps, transient, problem.layout.dtype)
    tracker = Tracker(xp.asarray(steps))
    end = loop.run(problem, _observe, _Watcher(accumulator, tracker), steps, transient)
    total, _, excursions, track = end.total
    error, spread = _read_phase(accumulator, total)
    return Evidence(
        read_exponents(problem, accumulator, end._replace(total=total), transient + steps),
        error,
        spread,
        excursions,
        read_motion(problem.equations_only(), tracker, track),
    )

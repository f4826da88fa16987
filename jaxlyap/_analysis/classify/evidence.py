"""What one orbit can tell about its own kind."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._dynamics.problem import Problem
from ..._engine import loop
from ..._engine.accumulator import Accumulator, Sums
from ..._engine.blocks import Blocks
from ..._engine.series import state_of
from ..._engine.summing import Observed
from ..._engine.window import Window
from ..._error_bars.exponents import Exponents, read_exponents
from ..._error_bars.solution import solve
from .motion import Motion, Tracker

_MOST_COORDINATES = 4


class Evidence(NamedTuple):
    exponents: Exponents
    """Under the smooth weight, then under the shear weight."""
    phase_error: Float[Array, " coordinate"]
    phase_spread: Float[Array, " coordinate"]
    """The error of the mean of a smooth function of each coordinate, and its standard deviation."""
    excursions: Float[Array, "3"]
    """The range of ln |first vector| over the first 1/1000 of the run, the first 1/30, and all."""
    motion: Motion


class _Watcher(NamedTuple):
    """A sink that averages, and also follows the state and the length of the first vector."""

    accumulator: Accumulator
    tracker: Tracker
    checkpoints: Int[np.ndarray, "3"]

    def start(self, series: Any) -> PyTree:
        zero = jnp.zeros((), series[1].dtype)
        sums, track = self.accumulator.start(series[0]), self.tracker.start(series[2])
        return sums, (zero,) * 3, jnp.zeros(3, zero.dtype), track

    def add(self, total: PyTree, series: Any, t: Int[Array, " chunk"]) -> PyTree:
        def follow(carry: tuple[Array, ...], stretch: Array) -> tuple[tuple[Array, ...], None]:
            length, low, high = carry
            return (length + stretch, jnp.minimum(low, length), jnp.maximum(high, length)), None

        sums, extremes, ranges, track = total
        extremes, _ = jax.lax.scan(follow, extremes, series[1])
        ranges = jnp.where(t[0] < self.checkpoints, extremes[2] - extremes[1], ranges)
        track = self.tracker.add(track, series[2], t)
        return self.accumulator.add(sums, series[0], t), extremes, ranges, track


def _waves(x: Float[Array, " n"]) -> list[Array]:
    """Three functions of each coordinate. One is smooth if it wraps mod 1, mod 2π or not at all."""
    coordinates = x[:: -(-len(x) // _MOST_COORDINATES)]
    return [wave for u in coordinates for wave in (jnp.sin(2 * np.pi * u + 1), jnp.sin(u + 1), u)]


def gather_evidence(problem: Problem, weights: Any, steps: int, transient: int) -> Evidence:
    def observe(step: loop.Step) -> Any:
        waves, growth = _waves(state_of(step)), step.growth
        moments = [waves, [wave**2 for wave in waves]]
        return Observed(growth.logs, growth.noise, moments), growth.logs[0], state_of(step)

    def read_phase(window: Window, sums: Sums, blocks: Blocks) -> tuple[Array, Array]:
        moments = jnp.array(sums.aside).reshape(2, -1, 3, len(sums.probes[0]))
        average = jnp.vectorize(solve(window, sums.probes).average, signature="(r)->(),()")
        (mean, square), (error, _) = average(moments)
        return error, jnp.sqrt(jnp.maximum(square - mean**2, 0))

    accumulator = Accumulator(weights, steps, transient, problem.layout.dtype)
    watcher = _Watcher(accumulator, Tracker(steps), np.array([steps // 1000, steps // 30, steps]))
    end = loop.run(problem, observe, watcher, steps, transient)
    total, _, excursions, track = end.total
    error, spread = (part[0] for part in accumulator.finish(total, read_phase))
    smoother = jnp.argmin(error / (spread + jnp.finfo(error.dtype).eps ** 0.5), axis=1)[:, None]
    return Evidence(
        read_exponents(problem, accumulator, end._replace(total=total), transient + steps),
        jnp.take_along_axis(error, smoother, 1)[:, 0],
        jnp.take_along_axis(spread, smoother, 1)[:, 0],
        excursions,
        watcher.tracker.finish(track, problem),
    )

"""What one orbit can tell about its own kind."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._dynamics.problem import Problem
from .._engine import loop
from .._engine.accumulator import Accumulator, Observed, Sums
from .._engine.window import Window
from .._errors.exponents import Exponents, read_exponents
from .._errors.solution import solve
from .series import record, state_of

_MOST_COORDINATES = 4
_LONGEST_PERIOD = 1000


class Evidence(NamedTuple):
    exponents: Exponents
    """Under the smooth weight, then under the shear weight."""
    reciprocal_age: Float[Array, ""]
    """The exponent, per unit time, that growth like t appears to have."""
    phase_error: Float[Array, " coordinate"]
    phase_spread: Float[Array, " coordinate"]
    """The error of the mean of a smooth function of each coordinate, and its standard deviation."""
    excursions: Float[Array, "3"]
    """The range of ln |first vector| over the first 1/1000 of the run, the first 1/30, and all."""
    returns: Bool[Array, ""]
    """Whether the last state recurs."""


class _Watcher(NamedTuple):
    """A sink that averages, and also follows the length of the first tangent vector."""

    accumulator: Accumulator
    checkpoints: Int[np.ndarray, "3"]

    def start(self, series: Any) -> PyTree:
        zero = jnp.zeros((), series[1].dtype)
        return self.accumulator.start(series[0]), (zero,) * 3, jnp.zeros(3, zero.dtype)

    def add(self, total: PyTree, series: Any, t: Int[Array, " chunk"]) -> PyTree:
        def follow(carry: tuple[Array, ...], stretch: Array) -> tuple[tuple[Array, ...], None]:
            length, low, high = carry
            return (length + stretch, jnp.minimum(low, length), jnp.maximum(high, length)), None

        sums, extremes, ranges = total
        extremes, _ = jax.lax.scan(follow, extremes, series[1])
        ranges = jnp.where(t[0] < self.checkpoints, extremes[2] - extremes[1], ranges)
        return self.accumulator.add(sums, series[0], t), extremes, ranges


def _waves(x: Float[Array, " n"]) -> list[Array]:
    """Three functions of each coordinate. One is smooth if it wraps mod 1, mod 2π or not at all."""
    coordinates = x[:: -(-len(x) // _MOST_COORDINATES)]
    return [wave for u in coordinates for wave in (jnp.sin(2 * np.pi * u + 1), jnp.sin(u + 1), u)]


def _recurs(problem: Problem, end: loop.End, taken: int) -> Bool[Array, ""]:
    onward = dataclasses.replace(problem, x0=end.x, k=0, unit=None, start=problem.start + taken)
    states = record(onward, state_of, min(taken, _LONGEST_PERIOD) + 1, 0).values
    distances = jnp.max(abs(states[1:] - states[0]), axis=1)
    tolerance = jnp.finfo(states.dtype).eps ** 0.7 * jnp.max(abs(states))
    return jnp.min(distances) <= tolerance


def gather_evidence(problem: Problem, weights: Any, steps: int, transient: int) -> Evidence:
    def observe(step: loop.Step) -> Any:
        waves, growth = _waves(state_of(step)), step.growth
        return Observed(
            (growth.logs, (waves, [wave**2 for wave in waves])), growth.noise
        ), growth.logs[0]

    def read_phase(window: Window, sums: Sums) -> tuple[Array, Array, Array]:
        solution = solve(window, sums.probes)
        moments = jnp.moveaxis(jnp.array(sums.signal[1]), -1, 0).reshape(
            len(sums.probes[0]), 2, -1, 3
        )
        (mean, square), (error, _) = solution.averages(moments)
        return error, jnp.sqrt(jnp.maximum(square - mean**2, 0)), solution.reciprocal_age

    accumulator = Accumulator(weights, steps, transient, problem.layout.dtype)
    watcher = _Watcher(accumulator, np.array([steps // 1000, steps // 30, steps]))
    end = loop.run(problem, observe, watcher, steps, transient)
    total, _, excursions = end.total
    error, spread, reciprocal_age = (part[0] for part in accumulator.finish(total, read_phase))
    smoother = jnp.argmin(error / (spread + jnp.finfo(error.dtype).eps ** 0.5), axis=1)[:, None]
    return Evidence(
        read_exponents(
            problem, accumulator, end._replace(total=total), transient + steps, lambda s: s[0]
        ),
        reciprocal_age / problem.duration,
        jnp.take_along_axis(error, smoother, 1)[:, 0],
        jnp.take_along_axis(spread, smoother, 1)[:, 0],
        excursions,
        _recurs(problem, end, transient + steps),
    )

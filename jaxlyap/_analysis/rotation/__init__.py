"""Rotation vectors: the mean displacement, with any wrapping undone."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..._base import xp
from ..._base.checks import is_traced
from ..._base.help import with_shared_arguments
from ..._dynamics.posing import pose, run_length
from ..._dynamics.problem import Problem
from ..._dynamics.state import Layout
from ..._dynamics.timing import Timing
from ..._engine import loop
from ..._engine.compiled import answer, one_program
from ..._engine.series import record, state_of
from ..._tracing.staged import call_light, numpy_or_jit
from ..averages import Averages, average
from ..birkhoff_average import BirkhoffAverage
from ..drift import timed_if_differentiated
from ..weighting import WeightLike, read_weights
from .unwrapping import Wrapping, displacement, lift_of, telling_states, wrapping_of

_PILOT_STEPS = 4096
"""A first run of up to this many steps finds out which coordinates wrap."""


def _with_displacement(step: loop.Step) -> tuple[Array, Array]:
    return state_of(step), displacement(step)


def _move_of_flow(step: loop.Step) -> Float[Array, " n"]:
    """Return how far a flow moved in one step, less any whole turns that a reset made."""
    timing = step.growth.timing
    return displacement(step) if timing is None else timing.moments[0]


def _rotation_vector(
    problem: Problem, period: Float[Array, " n"], weight: Any, steps: int, transient: int
) -> BirkhoffAverage:
    settings = steps, period, weight, transient
    if not problem.traits.can_time_moves:
        return _mean_move(problem, *settings)
    return timed_if_differentiated(_mean_move, problem, Timing.of_moves(period), *settings)


@one_program
def _mean_move(
    problem: Problem, steps: int, period: Float[Array, " n"], weight: Any, transient: int
) -> BirkhoffAverage:
    if not problem.traits.is_map:
        if problem.follows_jumps:
            problem = dataclasses.replace(problem, timing=Timing.of_moves(period))
        found = average(problem, _move_of_flow, weight, steps, steps, transient)
        return _per_unit_time(found, problem.x0, problem.duration, problem.layout)
    pilot = record(problem, _with_displacement, min(steps, _PILOT_STEPS), transient)
    bare, (x, moves), period = xp.stop_gradient((problem.equations_only(), pilot.values, period))
    lift = xp.to_numpy(call_light(lift_of, bare, *telling_states(x, moves), period))
    wrapping = wrapping_of(x, moves, period, lift)
    found = average(problem, Partial(Wrapping.undo, wrapping), weight, steps, steps, transient)
    found = _unwrapped(found, wrapping.period)
    return _per_unit_time(found, problem.x0, problem.duration, problem.layout)


@numpy_or_jit
def _unwrapped(found: Averages, period: Array) -> Averages:
    (value, laps, doubts), (error, _, _) = found.value, found.error
    # A wrapped coordinate gives the rotation only up to whole turns; keep a libration at 0.
    whole_turns = xp.floor((value + 5 * error) / period + 1e3 * np.finfo(value.dtype).eps)
    value = value - xp.where(laps != 0, whole_turns * period, 0)
    unclear = doubts != 0
    value, error = (xp.where(unclear, np.nan, part) for part in (value, error))
    return Averages(value, error, found.x, found.status._or(ambiguous_wrap=xp.any(unclear)))


@numpy_or_jit
def _per_unit_time(found: Averages, x0: Array, duration: Array, layout: Layout) -> BirkhoffAverage:
    # A steady move is rounded the same way at every step, to the last bit of the coordinate.
    rounding = np.finfo(x0.dtype).eps / 2 * xp.stop_gradient(xp.maximum(abs(x0), abs(found.x)))
    error = found.error + xp.broadcast_to(rounding, found.error.shape)
    parts = found.value / duration, error / duration, found.x
    return BirkhoffAverage(*map(layout.unflatten, parts), status=found.status)  # type: ignore[call-arg]


def _read_period(period: Any, problem: Problem) -> Float[Array, " n"]:
    layout = problem.layout
    if any(layout.is_complex):
        raise TypeError("A rotation vector needs a real `x0`. Write the map in terms of angles.")
    if period is None:
        period = 1.0 if problem.traits.is_map else 0.0
    if not is_traced(period) and any(np.any(np.asarray(p) < 0) for p in jax.tree.leaves(period)):
        raise ValueError(f"`period` must be positive, or 0 for no wrapping, not {period!r}.")
    if isinstance(period, int | float) or getattr(period, "shape", None) == ():
        return xp.full(layout.size, period, layout.dtype)
    try:
        return xp.asarray(layout.flatten(period))
    except ValueError:
        raise ValueError("`period` must be one number, or shaped like `x0`.") from None


@with_shared_arguments
def rotation_vector(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    steps: float,
    transient: float = 0,
    weight: WeightLike | Sequence[WeightLike] = "wba",
    period: PyTree[ArrayLike] = None,
    inputs: PyTree = None,
    progress: bool | None = None,
) -> BirkhoffAverage:
    """The weighted mean of f(x) - x in each coordinate; per unit time for a flow.

    A map's coordinate that stays within one `period` may wrap, and its rotation is then given in
    [0, period). If its true displacement varies by nearly a whole period, the value is NaN and
    flagged. In a flow, a reset by whole periods does not count as a move.

    Under `solver=`, the derivative on a cycle is wrong if `dt` is near a simple fraction of its
    period.

    Args:
        period: One number, or shaped like `x0`, with 0 for no wrapping. It defaults to 1 for a map
            and 0 for a flow.

    Returns:
        A `BirkhoffAverage`, whose `.value`, `.error` and `.digits` are shaped like `x0`.

    Example:
        >>> print(f"{jl.rotation_vector(lambda x: (x + 0.7) % 1, 0.0, steps=1000).value:.6f}")
        0.700000
    """
    length, skipped = run_length(steps, transient)
    problem = pose(f, x0, params, length=length + skipped, inputs=inputs, tangents=False)
    weights = read_weights(weight, length, problem)
    period = _read_period(period, problem)
    return answer(_rotation_vector, problem, period, weights, length, skipped, progress=progress)

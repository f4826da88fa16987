"""Rotation vectors: the mean displacement, with a map's wrapping undone."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._base import xp
from .._base.checks import is_traced
from .._base.help import with_shared_arguments
from .._dynamics.problem import Problem, pose, run_length
from .._dynamics.state import Layout
from .._dynamics.stepper import Map
from .._engine import loop
from .._engine.compiled import analysis, one_program
from .._engine.series import record, state_of
from .._tracing.staged import numpy_or_jit
from .averages import Averages, average
from .birkhoff_average import BirkhoffAverage
from .weighting import WeightLike, read_weights

_PILOT_STEPS = 4096
_CLEARANCE = 0.05
"""The fraction of a period that displacements must keep from the branch cut."""


def _displacement(step: loop.Step) -> Float[Array, " n"]:
    return step.space.state(step.after) - step.space.state(step.before)


def _branch(
    x: Float[Array, " t"], moves: Float[Array, " t"], period: Float[Array, ""]
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """From a pilot run of one coordinate: its middle displacement in turns, and if it may wrap."""
    span = xp.ptp(xp.append(x, x[-1] + moves[-1]))
    wraps = (period > 0) & (span <= period * (1 + 1e-6))
    turns = moves / xp.where(wraps, period, 1)
    # Cut the circle in the widest gap between the displacements.
    around = xp.sort(turns % 1)
    gaps = xp.diff(around, append=around[:1] + 1)
    middle = around[xp.argmax(gaps)] + xp.max(gaps) / 2 + 0.5
    middle = middle + xp.round(turns[0] - middle)
    return middle, wraps


def _with_displacement(step: loop.Step) -> tuple[Array, Array]:
    return state_of(step), _displacement(step)


class _Wrapping(NamedTuple):
    """Of each coordinate, from a first look."""

    wraps: Bool[Array, " n"]
    period: Float[Array, " n"]
    middle: Float[Array, " n"]
    usual_move: Float[Array, " n"]
    longest_move: Float[Array, " n"]
    """From the usual one. A jump across its whole range shows a wrap with a longer period."""

    def undo(self, step: loop.Step) -> tuple[Array, Array, Array]:
        move = _displacement(step)
        offset = move / self.period - self.middle
        laps = xp.where(self.wraps, xp.round(offset), 0)
        near_cut = self.wraps & (abs(offset - laps) > 0.5 - _CLEARANCE)
        jumps = abs(move - self.usual_move) > self.longest_move
        return move - laps * self.period, abs(laps), (near_cut | jumps).astype(move.dtype)


@numpy_or_jit
def _wrapping(x: Float[Array, "t n"], moves: Float[Array, "t n"], period: Array) -> _Wrapping:
    middle, wraps = xp.vmap(_branch)(x.T, moves.T, period)
    longest = xp.where((period > 0) & ~wraps, 0.9 * xp.ptp(x, axis=0), np.inf)
    return _Wrapping(wraps, xp.where(wraps, period, 1), middle, moves[0], longest)


@analysis
@one_program
def _rotation_vector(
    problem: Problem, period: Float[Array, " n"], weight: Any, steps: int, transient: int
) -> BirkhoffAverage:
    pilot = record(problem, _with_displacement, min(steps, _PILOT_STEPS), transient)
    x, moves = xp.stop_gradient(pilot.values)
    wrapping = _wrapping(x, moves, period)
    found = average(problem, Partial(_Wrapping.undo, wrapping), weight, steps, steps, transient)
    return _read(found, wrapping.period, problem.duration, problem.layout)


@numpy_or_jit
def _read(found: Averages, period: Array, duration: Array, layout: Layout) -> BirkhoffAverage:
    (value, laps, doubts), (error, _, _) = found.value, found.error
    # A wrapped coordinate gives the rotation only up to whole turns; keep a libration at 0.
    whole_turns = xp.floor((value + 5 * error) / period + 1e3 * np.finfo(value.dtype).eps)
    value = value - xp.where(laps != 0, whole_turns * period, 0)
    unclear = doubts != 0
    status = found.status._or(ambiguous_wrap=xp.any(unclear))
    value, error = (xp.where(unclear, np.nan, part / duration) for part in (value, error))
    return BirkhoffAverage(*map(layout.unflatten, (value, error, found.x)), status=status)  # type: ignore[call-arg]


def _read_period(period: Any, problem: Problem) -> Float[Array, " n"]:
    layout = problem.layout
    if any(layout.is_complex):
        raise TypeError("A rotation vector needs a real `x0`. Write the map in terms of angles.")
    if period is None:
        period = 1.0 if isinstance(problem.stepper, Map) else 0.0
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

    A coordinate that stays within one `period` may wrap, and its rotation is then given in
    [0, period). That assumes that the true displacement varies by less than half a period; where
    the orbit shows otherwise, the value is NaN and flagged.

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
    return _rotation_vector(problem, period, weights, length, skipped, progress=progress)

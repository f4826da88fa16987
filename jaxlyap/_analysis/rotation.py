"""Rotation vectors: the mean displacement, with a map's wrapping undone."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._base.checks import is_traced
from .._base.help import with_shared_arguments
from .._base.labels import unless_failed
from .._dynamics.problem import Problem, pose, run_length
from .._dynamics.stepper import Map
from .._engine import loop
from .._engine.compiled import compiled
from .._engine.series import record, state_of
from .averages import average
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
    span = jnp.ptp(jnp.append(x, x[-1] + moves[-1]))
    wraps = (period > 0) & (span <= period * (1 + 1e-6))
    turns = moves / jnp.where(wraps, period, 1)
    # Cut the circle in the widest gap between the displacements.
    around = jnp.sort(turns % 1)
    gaps = jnp.diff(around, append=around[0] + 1)
    middle = around[jnp.argmax(gaps)] + jnp.max(gaps) / 2 + 0.5
    middle = middle + jnp.round(turns[0] - middle)
    return middle, wraps


@compiled
def _rotation_vector(
    problem: Problem, period: Float[Array, " n"], weight: Any, steps: int, transient: int
) -> BirkhoffAverage:
    pilot_steps = min(steps, _PILOT_STEPS)
    pilot = record(problem, lambda s: (state_of(s), _displacement(s)), pilot_steps, transient)
    x, moves = jax.lax.stop_gradient(pilot.values)
    middle, wraps = jax.vmap(_branch, (1, 1, 0))(x, moves, period)
    may_jump = (period > 0) & ~wraps
    period = jnp.where(wraps, period, 1)

    def observe(step: loop.Step) -> tuple[Array, Array, Array]:
        move = _displacement(step)
        offset = move / period - middle
        laps = jnp.where(wraps, jnp.round(offset), 0)
        near_cut = wraps & (abs(offset - laps) > 0.5 - _CLEARANCE)
        # A jump across its whole range shows a coordinate that wraps with a longer period.
        jumps = may_jump & (abs(move - moves[0]) > 0.9 * jnp.ptp(x, axis=0))
        return move - laps * period, abs(laps), (near_cut | jumps).astype(move.dtype)

    found = average(problem, observe, weight, steps, steps, transient)
    (value, laps, doubts), (error, _, _) = found.value, found.error
    # A wrapped coordinate gives the rotation only up to whole turns; keep a libration at 0.
    whole_turns = jnp.floor((value + 5 * error) / period + 1e3 * jnp.finfo(value.dtype).eps)
    value = value - jnp.where(laps != 0, whole_turns * period, 0)
    unclear = doubts != 0
    status = found.status._or(ambiguous_wrap=jnp.any(unclear))
    value, error = (jnp.where(unclear, jnp.nan, part / problem.duration) for part in (value, error))
    unflatten = problem.layout.unflatten
    state = unflatten(unless_failed(status, found.end.x))
    return BirkhoffAverage(unflatten(value), unflatten(error), state, status=status)


def _read_period(period: Any, problem: Problem) -> Float[Array, " n"]:
    layout = problem.layout
    if any(layout.is_complex):
        raise TypeError("A rotation vector needs a real `x0`. Write the map in terms of angles.")
    if period is None:
        period = 1.0 if isinstance(problem.stepper, Map) else 0.0
    if not is_traced(period) and any(np.any(np.asarray(p) < 0) for p in jax.tree.leaves(period)):
        raise ValueError(f"`period` must be positive, or 0 for no wrapping, not {period!r}.")
    if isinstance(period, int | float) or getattr(period, "shape", None) == ():
        return jnp.full(layout.size, period, layout.dtype)
    try:
        return jnp.asarray(layout.flatten(period))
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

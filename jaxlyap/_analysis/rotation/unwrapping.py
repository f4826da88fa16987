"""Undoing the modulus of a map, to learn how far each step really moved.

A wrapped step gives its displacement only up to whole turns. The true displacement is a continuous
function of the state, so the map is followed along paths between a few states of the orbit. That
shows whether it wraps at all, and which displacements belong together. The circle of displacements
is then cut where none of them lies.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base import xp
from ..._dynamics.problem import Problem
from ..._dynamics.state import Vector, less_whole_turns
from ..._engine import loop
from ..._tracing.staged import numpy_or_jit

_CLEARANCE = 0.05
"""The fraction of a period that displacements must keep from the cut."""
_FIRST_STATES, _COORDINATES = 8, 6
"""The paths go to so many consecutive states, and to two more for each of so many coordinates."""
_PIECES = 48
"""The map is read at the ends of this many pieces of each path."""
_LARGEST_CHANGE = 0.25
"""The turns by which a continuous displacement may change over one piece of a path."""


def displacement(step: loop.Step) -> Vector:
    return step.space.state(step.after) - step.space.state(step.before)


class Lift(NamedTuple):
    """What the paths show of each coordinate. Displacements are in turns, from the first one."""

    is_plain: Bool[Array, " n"]
    """Whether the displacement is continuous as the map gives it, so that no wrap was met."""
    least: Float[Array, " n"]
    most: Float[Array, " n"]
    """The range of the true displacements; from 0 to 0 if it could not be followed."""


@numpy_or_jit
def telling_states(
    x: Float[Array, "t n"], moves: Float[Array, "t n"]
) -> tuple[Float[Array, "path n"], Vector, Vector]:
    """Pick the states for `lift_of` to join, and give each coordinate's least and greatest value.

    Those states are the first few, and those with the extreme moves, at which any wrap must be.
    """
    first, seen = np.minimum(np.arange(_FIRST_STATES), len(x) - 1), moves[:, :_COORDINATES]
    places = xp.concatenate([first, xp.argmin(seen, axis=0), xp.argmax(seen, axis=0)])
    return xp.take(x, places), xp.min(x, axis=0), xp.max(x, axis=0)


def lift_of(
    problem: Problem, x: Float[Array, "path n"], low: Vector, high: Vector, period: Vector
) -> Lift:
    """Follow the map from the first of `x` to each other. Any input or noise is held fixed."""
    turn, is_bounded = jnp.where(period > 0, period, 1), (period > 0) & (high - low <= period)
    first, apart = x[0], x[1:] - x[0]

    def changes_along(path: Vector, is_round: Array) -> Float[Array, "piece n"]:
        points = first + jnp.linspace(0, 1, _PIECES + 1, dtype=x.dtype)[:, None] * path
        points -= is_round * is_bounded * turn * jnp.floor((points - low) / turn + 1e-9)
        moves = jax.lax.map(problem.local_rule, points) - points
        return jnp.diff(moves, axis=0) / turn

    # A path may go straight, or the short way round. Only the second suits a libration about 0.
    paths = jnp.concatenate([apart, less_whole_turns(apart, (is_bounded * turn)[None])])
    are_round = np.arange(len(paths)) >= len(apart)
    changes = jax.lax.map(lambda both: changes_along(*both), (paths, are_round))
    changes = changes.reshape(2, len(apart), _PIECES, len(first))
    lifted = changes - jnp.round(changes)
    is_continuous = jnp.all(abs(lifted) < _LARGEST_CHANGE, axis=(1, 2))
    is_plain = jnp.all(abs(changes[0]) < _LARGEST_CHANGE, axis=(0, 1))
    is_plain &= np.arange(len(first)) < _COORDINATES
    straight, short = jnp.where(is_continuous[:, None], lifted.sum(axis=2), 0)
    ends = jnp.where(is_continuous[1] & ~is_plain, short, straight)
    return Lift(is_plain, ends.min(axis=0, initial=0), ends.max(axis=0, initial=0))


def _branch(
    x: Float[Array, " t"], moves: Float[Array, " t"], period: Float[Array, ""], lift: Lift
) -> tuple[Float[Array, ""], Bool[Array, ""], Bool[Array, ""]]:
    """Find one coordinate's middle displacement in turns, whether it wraps, and if a cut fits."""
    span = xp.ptp(xp.append(x, x[-1] + moves[-1]))
    is_bounded = (period > 0) & (span <= period * (1 + 1e-6))
    turns = moves / xp.where(is_bounded, period, 1)
    # The cut goes in the widest gap between displacements that the true ones do not span.
    around = xp.sort((turns - turns[0]) % 1)
    gaps = xp.diff(around, append=around[:1] + 1)
    cuts = around + gaps / 2
    gaps = xp.where((cuts > lift.most) & (cuts - 1 < lift.least), gaps, 0)
    middle = turns[0] + cuts[xp.argmax(gaps)] - 0.5
    # Wide swings leave no room for a cut, and need none if the map was never seen to wrap.
    swings = lift.is_plain & (lift.most - lift.least > 0.5)
    wraps = is_bounded & ~swings
    return middle, wraps, ~wraps | (xp.max(gaps) > 0)


class Wrapping(NamedTuple):
    """How to unwrap each coordinate, from a first look at the orbit."""

    wraps: Bool[Array, " n"]
    period: Float[Array, " n"]
    middle: Float[Array, " n"]
    """The displacement, in turns, that lies opposite the cut."""
    has_cut: Bool[Array, " n"]
    """False if the true displacements go all the way round, so that no cut separates them."""
    usual_move: Float[Array, " n"]
    longest_move: Float[Array, " n"]
    """From the usual one. A jump across its whole range shows a wrap with a longer period."""

    def undo(self, step: loop.Step) -> tuple[Array, Array, Array]:
        """Return the true displacement, the turns that were undone, and 1 if those are in doubt."""
        move = displacement(step)
        offset = move / self.period - self.middle
        laps = xp.where(self.wraps, xp.round(offset), 0)
        near_cut = self.wraps & (abs(offset - laps) > 0.5 - _CLEARANCE)
        jumps = abs(move - self.usual_move) > self.longest_move
        is_in_doubt = near_cut | jumps | ~self.has_cut
        return move - laps * self.period, abs(laps), is_in_doubt.astype(move.dtype)


@numpy_or_jit
def wrapping_of(
    x: Float[Array, "t n"], moves: Float[Array, "t n"], period: Vector, lift: Lift
) -> Wrapping:
    middle, wraps, has_cut = xp.vmap(_branch)(x.T, moves.T, period, lift)
    spread = xp.ptp(x, axis=0)
    longest = xp.where((period > 0) & (spread > period) & ~lift.is_plain, 0.9 * spread, np.inf)
    return Wrapping(wraps, xp.where(wraps, period, 1), middle, has_cut, moves[0], longest)

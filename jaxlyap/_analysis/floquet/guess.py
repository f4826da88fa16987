"""A guess of a cycle, with the coordinates in which to measure how far it is from closing."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._base import xp
from ..._dynamics.angles import turns_of
from ..._dynamics.problem import Problem
from ..._dynamics.state import Vector, scale_of

States = Float[Array, "piece n"]

_FAR_OFF = 10
"""A coordinate over so many times the cycle's length is measured from the first state, not zero."""
_DEEP = 1e-3
"""A coordinate that falls below this share of its scale, and comes back, is in a *trough*."""


class Guess(NamedTuple):
    states: States
    """The start of each piece."""
    origin: Vector
    scale: States
    """A length for each coordinate of each start."""
    turns: Vector
    """The period of each coordinate that is an angle, and else 0."""
    time: Float[Array, ""]


def _in_troughs(states: States, moves: States, scale: Vector) -> States:
    """Shrink the scale where a coordinate is tiny and keeps its sign, as a crashed population does.

    When it recovers depends on its size in proportion, so that must be resolved. `moves` says how
    far each coordinate would go in one piece at its present speed.
    """
    keeps_its_sign = jnp.all(states > 0, axis=0) | jnp.all(states < 0, axis=0)
    comes_back = jnp.any(moves * states > 0, axis=0) & jnp.any(moves * states < 0, axis=0)
    own = abs(states) + abs(moves)
    has_a_trough = keeps_its_sign & comes_back & (jnp.min(own, axis=0) < _DEEP * scale)
    return jnp.where(has_a_trough[None], jnp.minimum(own, scale[None]), scale[None])


def guess_from(problem: Problem, states: States, last: Vector, time: Array, is_free: bool) -> Guess:
    """Make the first guess of a cycle from the `states` that begin its pieces.

    The last piece ends at `last`. The period `is_free` if the flow is autonomous.
    """
    reach = jnp.max(abs(xp.finite(jnp.vstack([states, last]))), axis=0)
    origin, scale = 0 * reach, scale_of(reach)
    scales = jnp.broadcast_to(scale, states.shape)
    if is_free:
        moves = xp.finite(lax.map(problem.local_rule, states)) * time / len(states)
        length = _FAR_OFF * len(states) * jnp.max(abs(moves))
        is_far_off = (length < reach) & (length > np.finfo(reach.dtype).eps ** 0.6 * reach)
        origin = jnp.where(is_far_off, states[0], 0)
        scale = scale_of(jnp.where(is_far_off, length / _FAR_OFF, reach))
        scales = _in_troughs(states, moves, scale)
    return Guess(states, origin, scales, turns_of(problem, states[0], scale), time)

"""Which coordinates are angles, as the equations themselves show."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.leaves import scattered
from .problem import Problem
from .state import Vector

_MOST_SINGLY = 4096
"""The coordinates of a larger state are all shifted at once, and so are all angles or none."""


def turns_of(problem: Problem, x: Vector, scale: Vector) -> Float[Array, " n"]:
    """Return the period, 1 or 2π, of each coordinate that is an angle, and 0 for the others.

    The equations are tried a little way from `x`, whose coordinates have the sizes `scale`.
    """
    traits, x = problem.traits, x + 0.01 * scale * scattered(len(x)).astype(x.dtype)
    if not (traits.is_map or (traits.is_ode and not traits.has_events)):
        return 0 * x
    here, shifts = problem.local_rule(x), np.array([1, 2 * np.pi, 0.37], x.dtype)

    def turn(axis: Array) -> Array:
        moves = shifts[:, None] * axis
        changes = lax.map(lambda move: problem.local_rule(x + move), moves) - here
        # A map may leave its angles unwrapped.
        changes = jnp.stack([changes, changes - moves][: 1 + traits.is_map])
        is_same = jnp.all(abs(changes) <= np.finfo(x.dtype).eps ** 0.6 * (abs(here) + scale), -1)
        fits = jnp.any(is_same[:, :2] & ~is_same[:, 2:], axis=0)
        return jnp.where(fits[0], shifts[0], fits[1] * shifts[1])

    if len(x) > _MOST_SINGLY:
        return jnp.full_like(x, turn(jnp.ones_like(x)))
    return lax.map(lambda i: turn(jax.nn.one_hot(i, len(x), dtype=x.dtype)), np.arange(len(x)))

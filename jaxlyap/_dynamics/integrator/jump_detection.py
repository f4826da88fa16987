"""Noticing a jump in a field whose switches are not followed.

Between two points, a smooth field changes by the trapezoid rule on its derivative, up to a *defect*
that shrinks as the points approach. The defect of a jump does not. Nor, for a while, does that of a
rise which is far steeper than a fixed step can follow, and which its tangents miss just the same.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._base.internals import unvmap_any
from ..._base.labels import Status
from ..._base.leaves import uneven
from ..._base.xp import choose, finite
from ..points import Growth
from ..state import Vector
from .switches import Switches, Time

_STEEP_HALVINGS, _STEEP_SHARE, _STEEP_SIZE = 4, 0.7, 1e-2
"""A rise is too steep if so many halvings each keep this share of a defect, and this size."""


class JumpDetector:
    """It is needed at every step if the trace shows a jump, and else only when the witness asks."""

    def __init__(self, field: Callable[[Time, Vector], Any], x: Vector, is_watched: bool):
        switches = Switches(lambda t, x: (field(t, x), []), x, most_kinks=0)
        self._field = switches.as_written
        self.is_needed = switches.found.has_switches or is_watched

    def _jumps(self, are_fixed: bool, ends: tuple[Float[Array, "2"], Float[Array, "2 n"]]) -> Array:
        """Whether halving the line between two points, toward the larger defect, leaves one."""
        (t, x), (dt, dx) = (end[0] for end in ends), (end[1] - end[0] for end in ends)
        precision, eps = jnp.finfo(x.dtype), float(jnp.finfo(x.dtype).eps)

        def change(share: Array, by_t: Array, by_x: Array) -> tuple[Array, Array]:
            value, rate = jax.jvp(self._field, (t + share * dt, x + share * dx), (by_t, by_x))
            return value, finite(rate)

        def defect(low: Any, high: Any) -> Array:
            (start, a, rate_a), (stop, b, rate_b) = low, high
            return jnp.max(abs(b - a - (stop - start) * (rate_a + rate_b) / 2) / harmless)

        def halve(carry: Any) -> Any:
            count, is_steep, low, high = carry
            share = (low[0] + high[0]) / 2
            middle = (share, *change(share, dt, dx))
            early, late = defect(low, middle), defect(middle, high)
            left = jnp.maximum(early, late)
            stays = left > jnp.maximum(_STEEP_SHARE * defect(low, high), _STEEP_SIZE / least)
            is_steep &= stays | (count >= _STEEP_HALVINGS)
            return count + 1, is_steep, *choose(early > late, (low, middle), (middle, high))

        def is_open(carry: Any) -> Array:
            return (carry[0] < precision.nmant - 2) & unvmap_any(defect(*carry[2:]) > 1)

        # The two ends; and what rounding, or an inner iteration's tolerance, may do to the field.
        blur = x * (eps**0.5 * uneven(len(x))).astype(x.dtype)
        shares = jnp.array([0, 1, 0], x.dtype)
        values, rates = jax.vmap(change)(
            shares, jnp.stack([dt, dt, 16 * eps * t]), jnp.stack([dx, dx, blur])
        )
        size = jnp.sum(abs(values[:2]) + abs(rates[:2]), axis=0)
        least = eps ** (1 / 3)
        harmless = least * size + abs(rates[2]) + precision.tiny / eps  # Underflow is a jump too.
        low, high = ((shares[i], values[i], rates[i]) for i in (0, 1))
        count, is_steep, low, high = lax.while_loop(is_open, halve, (0, are_fixed, low, high))
        return (defect(low, high) > 1) | (is_steep & (count >= _STEEP_HALVINGS))

    def failure(
        self, t: Float[Array, " t"], x: Float[Array, "t n"], are_fixed: bool = True
    ) -> Int[Array, ""]:
        """A status code for a piece of an orbit. `are_fixed` if its points are fixed steps."""
        t, x = lax.stop_gradient((t, x))
        pairs = tuple(jnp.stack([part[:-1], part[1:]], axis=1) for part in (t, x))
        jumps = lax.map(functools.partial(self._jumps, are_fixed), pairs)
        return Status._first("ok", unfollowed_jump=jnp.any(jumps)).code

    def over_step(self, growth: Growth, t: Float[Array, "2"], a: Vector, b: Vector) -> Growth:
        """`growth`, failing if the field jumps between `a` and `b`. A smooth one pays nothing."""
        return growth.failing(self.failure(t, jnp.stack([a, b]))) if self.is_needed else growth

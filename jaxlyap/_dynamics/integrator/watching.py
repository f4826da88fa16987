"""Noticing a jump in a field whose switches are not followed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Float, Int

from ..._base.labels import Status
from ..stepper import Growth
from .switches import Switches, Time, Vector


class Watch:
    def __init__(self, field: Callable[[Time, Vector], Any], x: Vector):
        self._switches = Switches(lambda t, x: (field(t, x), []), x, most_kinks=0, opens_rules=True)
        self.is_needed = self._switches.are_in_field

    def _jumps(self, ends: tuple[Float[Array, "2"], Float[Array, "2 n"]]) -> Array:
        """Whether the field has two values where a mode changes on the line between two points."""

        def at(share: Any) -> tuple[Vector, Array]:
            return self._switches.natural(*(end[0] + share * (end[1] - end[0]) for end in ends))

        def halve(_: int, bounds: Array) -> Array:
            is_before = jnp.all(at(bounds.mean())[1] == modes[0])
            return bounds.at[1 - is_before.astype(int)].set(bounds.mean())

        def look() -> Array:
            bounds = lax.fori_loop(0, precision.nmant - 2, halve, whole)
            sides = jax.vmap(at)(bounds)[0]
            scale = jnp.sum(abs(sides) + abs(slopes), axis=0)
            return differ & jnp.any(abs(sides[1] - sides[0]) > precision.eps ** (1 / 3) * scale)

        whole, precision = jnp.array([0, 1], ends[1].dtype), jnp.finfo(ends[1].dtype)
        slopes, modes = jax.vmap(self._switches.natural)(*ends)
        differ = jnp.any(modes[0] != modes[1])
        return lax.cond(unvmap_any(differ), look, lambda: jnp.array(False))

    def failure(self, t: Float[Array, " t"], x: Float[Array, "t n"]) -> Int[Array, ""]:
        """A status code for a piece of an orbit."""
        t, x = lax.stop_gradient((t, x))
        pairs = tuple(jnp.stack([part[:-1], part[1:]], axis=1) for part in (t, x))
        return Status._first("ok", unfollowed_jump=jnp.any(lax.map(self._jumps, pairs))).code

    def over_step(self, growth: Growth, t: Float[Array, "2"], a: Vector, b: Vector) -> Growth:
        """`growth`, failing if the field jumps between `a` and `b`. A smooth one pays nothing."""
        return growth.failing(self.failure(t, jnp.stack([a, b]))) if self.is_needed else growth

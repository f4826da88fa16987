"""A scale for each coordinate, from where the orbit has been."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import xp
from ..state import Vector, scale_of
from .differences import largest

_SETTLED = 1e-4
"""A state that moves by under this share of its size in a step is not dying away."""
_ABOVE_TOLERANCES = 2e-5
"""A smaller state that keeps moving may be a solver's jitter, within its absolute tolerance."""


class Range(NamedTuple):
    """Where each coordinate has been."""

    low: Vector
    high: Vector
    recent: Float[Array, "2 n"]
    """Each coordinate's largest size between the last two choices, and since the last one."""
    least: Float[Array, ""]
    """The least scale: the size of the whole state, or 1 if that is dying away or too large."""

    def including(self, x: Vector) -> "Range":
        x = jnp.where(jnp.isfinite(x), x, self.low)
        recent = jnp.stack([self.recent[0], jnp.maximum(self.recent[1], abs(x))])
        return Range(jnp.minimum(self.low, x), jnp.maximum(self.high, x), recent, self.least)

    def at_a_choice(self, x: Vector, image: Vector) -> "Range":
        size, eps = largest(x), np.finfo(x.dtype).eps
        has_settled = (largest(image - x) < _SETTLED * size) & (size > eps**0.6)
        recent = jnp.stack([self.recent[1], abs(xp.finite(image))])
        is_own_size = has_settled | (recent.max() > _ABOVE_TOLERANCES)
        least = jnp.where(is_own_size, jnp.minimum(recent.max(), 1), 1)
        return self._replace(recent=recent, least=least)

    @property
    def wide_scale(self) -> Vector:
        """Return the largest size that each coordinate has ever had."""
        return scale_of(jnp.maximum(-self.low, self.high))

    @property
    def present_scale(self) -> Vector:
        """Return the size of each coordinate's recent motion, less any distant start or offset.

        It does not follow a coordinate that dies away, down to where a solver's tolerance or the
        rounding of the other coordinates would hide the slope. It stops at their scale or `least`.
        """
        own = jnp.minimum(self.recent.max(axis=0), self.high - self.low)
        return jnp.maximum(own, jnp.minimum(self.wide_scale, jnp.maximum(own.max(), self.least)))

    def inward(self, x: Vector, reach: Vector) -> Vector:
        """1 or -1 for a coordinate within `reach` of its lowest or highest value, and else 0."""
        to_middle = jnp.sign((self.high - x) - (x - self.low))
        way = jnp.where(self.high > self.low, to_middle, jnp.where(x > 0, -1, 1))
        return way * (jnp.minimum(self.high - x, x - self.low) <= reach)

"""This module keeps equal the coordinates that the equations keep equal, as in synchrony.

The compiler may round two copies of one formula differently, and if the state is unstable that
difference grows. So a coordinate is set equal to its *partner* whenever only rounding parts them,
which means by under 3e-13 of their size, or 3e-6 in float32.
"""

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._base import xp
from .._base.checks import is_traced

_MOST_COORDINATES = 1024
"""A larger state is not searched for partners, because the search compares every pair."""


def may_have_partners(x0: Float[ArrayLike, " n"]) -> bool:
    if np.size(x0) > _MOST_COORDINATES:
        return False
    return is_traced(x0) or np.unique(np.asarray(x0)).size < np.size(x0)


def _are_close(a: Array, b: Array, power: float) -> Array:
    return abs(a - b) <= float(np.finfo(a.dtype).eps) ** power * abs(a)


def partners(x0: Float[Array, " n"], later: Float[Array, " n"]) -> Int[Array, " n"]:
    """Return, for each coordinate, the first one that equals it in `x0` and nearly does `later`."""
    are_alike = (x0[:, None] == x0) & _are_close(later[:, None], later, 0.5)
    return xp.argmax(are_alike | np.eye(len(x0), dtype=bool), axis=1)


def rejoined(x: Float[Array, "*n"], partner: Float[Array, "*n"]) -> Float[Array, "*n"]:
    return x + xp.stop_gradient(xp.where(_are_close(x, partner, 0.8), partner - x, 0))

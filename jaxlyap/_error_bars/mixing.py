"""This module widens the error of an orbit that mixes slowly.

An orbit that sticks has a memory as long as the run, and the contrasts miss that.
"""

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._backend.linalg import dot
from .._base import xp
from .._engine.blocks import Blocks

_WAVES = 32
"""Up to this many of the slowest Fourier modes of the block means measure the noise again."""
_SUPERCONVERGENT = 5
"""If the contrasts are this many times below the blocks' own noise, the orbit is regular, and its
error is left alone."""
_MOST_GROWTH, _MOST_FOR_SKEW = 8, 3
"""The error grows by at most `_MOST_GROWTH` for slow modes that are stronger than the fast ones,
and by at most `_MOST_FOR_SKEW` more for skewed block means."""
_USUAL_SKEW = 0.4
"""Block means have a skewness of up to this in ordinary chaos, so only the excess counts."""


def slow_mixing(
    blocks: Blocks, noise: Float[Array, " entry"], side: Float[ArrayLike, " entry"] | None = None
) -> Float[Array, " entry"]:
    """Return the factor, at least 1, by which to widen an error for slow mixing.

    The error rests on `noise`, the standard deviation of one step. Long waves through the block
    means measure that again, with more degrees of freedom. In ordinary chaos they are no stronger
    than short waves, and the means are not skewed. Sticking skews them toward the sign `side`, or
    either way if that is None.
    """
    if blocks.tell is False:
        return xp.ones_like(noise)
    dtype, is_used = blocks.means.dtype, blocks.is_used
    count = xp.maximum(blocks.used, 3).astype(dtype)
    waves, order = xp.minimum(count // 3, _WAVES), np.arange(1, _WAVES + 1, dtype=dtype)[:, None]
    phases = np.pi * order * (np.arange(len(blocks.means), dtype=dtype) + 0.5) / count
    cosines = xp.cos(phases) * (order <= waves) * xp.sqrt(2 / count / waves)

    means = blocks.means.T
    apart = xp.where(is_used, means - (dot(means, is_used) / count)[:, None], 0)
    slow = xp.norm(dot(apart, cosines.T), axis=1)
    changes = xp.where(is_used, apart - xp.roll(apart, 1, axis=1), 0)
    fast, square, cube = (
        dot(xp.stack([changes**2 / 2, apart**2, apart**2 * apart]), is_used) / count
    )
    growth, skew = slow / xp.sqrt(fast), cube / square / xp.sqrt(square)
    skew = abs(skew) if side is None else skew * side
    again = slow * xp.sqrt(blocks.length).astype(dtype) / noise
    # Where short waves prevail, the ends of the blocks make most of the noise, and prove nothing.
    trust = xp.minimum(growth, 1)
    factor = (
        xp.maximum(again * trust, 1)
        * xp.clip(growth / (1 + 1 / xp.sqrt(2 * waves)), 1, _MOST_GROWTH)
        * xp.clip(1 + skew * trust**2 - _USUAL_SKEW - 2 * xp.sqrt(6 / count), 1, _MOST_FOR_SKEW)
    )
    applies = (again < _SUPERCONVERGENT) & blocks.tell & (factor < np.inf)
    return xp.where(applies, factor, 1)

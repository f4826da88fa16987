"""This module finds out whether the state comes back exactly, by Brent's method.

The state is marked after 0, 1, 2, 4, 8 ... chunks, and every step compares it with the last mark.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from .._base.xp import choose


class Mark(NamedTuple):
    x: PyTree
    t: Int[Array, ""]

    def renewed(self, x: PyTree, t: Int[Array, ""]) -> "Mark":
        return choose(t >= 2 * self.t, Mark(lax.stop_gradient(x), t), self)

    def period(self, known: Int[Array, ""], x: PyTree, t: Int[Array, ""]) -> Int[Array, ""]:
        """Return the `known` period, or the one that `x` shows by equalling the mark, or else 0."""
        pairs = zip(jax.tree.leaves(x), jax.tree.leaves(self.x), strict=True)
        is_back = functools.reduce(operator.and_, (jnp.all(a == b) for a, b in pairs))
        return jnp.where(is_back & (known == 0), t - self.t, known)


def dithered(before: PyTree, after: PyTree, clock: Int[Array, ""]) -> PyTree:
    """Return `after`, pulled toward `before` by a few roundings, so that no cycle can close.

    The amount varies with the `clock`. A point between two states stays inside any convex domain or
    invariant subspace that holds both.
    """
    # The draw turns by the golden mean at each step, and so spreads evenly.
    draw = clock.astype(jnp.uint32) * np.uint32(2654435769)

    def pulled(old: Array, new: Array) -> Array:
        share = draw.astype(new.dtype) * (3 * float(jnp.finfo(new.dtype).eps) / 2**32)
        return new + share * (old - new)

    return jax.tree.map(pulled, before, after)

"""An orbit's *health* is one number that remembers the first thing to go wrong.

It is the size of the state while all is well. After that it stays at inf for an escape, NaN for a
NaN, or minus the code of a step's own failure.
"""

import functools
import operator

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._base import xp
from .._base.labels import Status

Health = Float[Array, ""]
MUST_REPEAT = -1000
"""An orbit has this health until the end of a chunk that had too few of Cholesky's passes."""


def initial(x: PyTree) -> Health:
    sizes = (xp.sum(abs(leaf)) for leaf in jax.tree.leaves(x))
    return xp.stop_gradient(functools.reduce(operator.add, sizes))


def is_well(health: Health) -> Array:
    return (health >= 0) & (health < np.inf)


def update(health: Health, x: PyTree, failure: Int[ArrayLike, ""]) -> Health:
    size = initial(x)
    size = xp.where(failure != 0, -xp.asarray(failure, size.dtype), size)
    # An overflow often shows first as inf - inf, so trouble from a huge state is an escape too.
    was_huge = health > 1 / np.finfo(size.dtype).eps
    size = xp.where(was_huge & (xp.isnan(size) | (size < 0)), np.inf, size)
    return xp.where(is_well(health), size, health)


def status(health: Health) -> Status:
    own_failure = Status(xp.where(health < 0, -health, 0).astype(np.int8))
    return Status._first(own_failure, escaped=xp.isposinf(health), nan=xp.isnan(health))

"""One number, carried along the orbit, that remembers the first thing to go wrong.

It is the size of the state while all is well. After that it stays at inf for an escape, NaN for a
NaN, or minus the code of a step's own failure.
"""

import functools
import operator

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._base.labels import Status

Health = Float[Array, ""]


def initial(x: PyTree) -> Health:
    sizes = (jnp.sum(abs(leaf)) for leaf in jax.tree.leaves(x))
    return jax.lax.stop_gradient(functools.reduce(operator.add, sizes))


def is_well(health: Health) -> Array:
    return (health >= 0) & (health < jnp.inf)


def update(health: Health, x: PyTree, failure: Int[ArrayLike, ""]) -> Health:
    size = initial(x)
    size = jnp.where(failure != 0, -jnp.asarray(failure, size.dtype), size)
    # An overflow often shows first as inf - inf, so trouble from a huge state is an escape too.
    was_huge = health > 1 / jnp.finfo(size.dtype).eps
    size = jnp.where(was_huge & (jnp.isnan(size) | (size < 0)), jnp.inf, size)
    return jnp.where(is_well(health), size, health)


def status(health: Health) -> Status:
    own_failure = Status(jnp.where(health < 0, -health, 0).astype(jnp.int8))
    return Status._first(own_failure, escaped=jnp.isposinf(health), nan=jnp.isnan(health))

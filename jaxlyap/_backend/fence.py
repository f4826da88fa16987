"""Keeping XLA from copying arithmetic into each of its consumers."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._base.internals import unvmap_any
from .device import is_cpu

State = TypeVar("State")


def fenced(function: Callable[[State], State], y: State, matters: Bool[Array, ""]) -> State:
    """`function(y)`, with `y` and the result each computed once.

    `matters` is shared by a batch, and may be false only if `function` would change nothing. XLA
    does not fuse across a branch; jax 0.10 drops `optimization_barrier` before it fuses.
    """
    return lax.cond(matters, function, lambda same: same, y) if is_cpu() else function(y)


def computed_once(function: Callable[..., State], *arrays: Array) -> State:
    """`function(*arrays)`, behind a branch that is always taken, which XLA cannot know."""

    def never(*arrays: Array) -> State:
        return jax.tree.map(jnp.zeros_like, function(*arrays))

    return lax.cond(unvmap_any(abs(arrays[-1].ravel()[0]) != -1), function, never, *arrays)

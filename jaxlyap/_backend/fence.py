"""Keeping XLA from copying arithmetic into each of its consumers."""

from collections.abc import Callable
from typing import TypeVar

from jax import lax
from jaxtyping import Array, Bool

from .device import is_cpu

State = TypeVar("State")


def fenced(function: Callable[[State], State], y: State, matters: Bool[Array, ""]) -> State:
    """`function(y)`, with `y` and the result each computed once.

    `matters` is shared by a batch, and may be false only if `function` would change nothing. XLA
    does not fuse across a branch; jax 0.10 drops `optimization_barrier` before it fuses.
    """
    return lax.cond(matters, function, lambda same: same, y) if is_cpu() else function(y)

"""Keeping XLA from fusing the stages of a Runge-Kutta step into each other."""

from collections.abc import Callable
from typing import TypeVar

from jax import lax
from jaxtyping import Array, Int

from .device import is_cpu

State = TypeVar("State")


def fenced(function: Callable[[State], State], y: State, count: Int[Array, ""]) -> State:
    """`function(y)`, with `y` and the result each computed once. `count` is any loop counter.

    XLA copies cheap arithmetic into every consumer, which over 13 stages costs several times the
    work. It cannot do so across a branch; jax 0.10 drops `optimization_barrier` before it fuses.
    """
    return lax.cond(count >= 0, function, lambda same: same, y) if is_cpu() else function(y)

"""The classical fourth-order Runge-Kutta step, on any pytree."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import ArrayLike

State = TypeVar("State")


def rk4(slope: Callable[[float, State], State], y: State, h: ArrayLike) -> State:
    """One step of length `h`. `slope` is given the fraction of the step, 0, 1/2 or 1."""

    def towards(k: State, fraction: float) -> State:
        return jax.tree.map(lambda value, rate: value + (fraction * h) * rate, y, k)

    k1 = slope(0.0, y)
    k2 = slope(0.5, towards(k1, 0.5))
    k3 = slope(0.5, towards(k2, 0.5))
    k4 = slope(1.0, towards(k3, 1.0))
    return towards(jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4), 1 / 6)

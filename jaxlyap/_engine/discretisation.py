"""How much a fixed-step integrator biases the stretches."""

from jaxtyping import Array, ArrayLike, Float

from .._dynamics.problem import Problem
from .loop import End


def discretisation_error(problem: Problem, end: End, taken: ArrayLike) -> Float[Array, " k"] | float:
    return 0.0

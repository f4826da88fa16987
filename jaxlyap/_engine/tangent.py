"""This module makes the first state with its frame, and takes the step from each to the next."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._dynamics.points import Call, Growth, Point
from .._dynamics.problem import Problem
from .cholesky import straightened
from .qr import Factors
from .recurrence import dithered
from .spaces import ArraySpace, generic_frame, noting_haste


def factored(problem: Problem, space: ArraySpace, point: Point) -> tuple[Point, Factors | None]:
    return (point, None) if problem.traits.factors_its_frame else space.factor(point)


def tangent_step(
    problem: Problem, space: ArraySpace, point: Point, t: ArrayLike, inputs: PyTree
) -> tuple[Point, Growth, Factors | None]:
    """Take Benettin's step: x' = f(x), and Q'R = Df(x) Q. The ln R_jj average to the exponents."""

    def advance(carry: tuple[Point, Growth], item: Any) -> tuple[tuple[Point, Growth], None]:
        clock = problem.start + t * problem.every + item[0]
        call = Call(space, problem.layout, problem.params, item[1], clock, problem.is_watched)
        point, growth = carry
        if growth.timing is not None and problem.every > 1:
            growth = growth._replace(timing=growth.timing.one_step_later())
        return problem.stepper._advance(point, growth, call), None

    carry = (point, space.no_growth())
    if problem.every == 1:
        carry, _ = advance(carry, (0, jax.tree.map(lambda leaf: leaf[0], inputs)))
    else:
        carry, _ = space.scan(advance, carry, (jnp.arange(problem.every), inputs))
    after, factors = factored(problem, space, carry[0])
    if problem.is_dithered:
        after = after._replace(x=dithered(point.x, after.x, problem.start + t))
    return after, noting_haste(carry[1], factors), factors


def first_point(problem: Problem, space: ArraySpace) -> Point:
    frame, unit = problem.frame, space.units()
    if frame is None:
        point = space.pack(problem.x0, generic_frame(space.n, space.k).astype(space.dtype) * unit)
    elif isinstance(frame, np.ndarray) and not isinstance(unit, jax.Array):
        point = space.pack(problem.x0, straightened(frame.T / unit) * unit)
    else:
        point = space.factor(space.pack(problem.x0, frame.T))[0]
    return point._replace(memory=problem.stepper._first_memory(point.x))

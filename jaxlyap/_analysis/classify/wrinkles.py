"""Telling a strange nonchaotic attractor from a torus that is merely wrinkled.

Along one orbit the two look alike for as long as the wrinkles are finer than the run can see. But a
torus has a steepest slope, and a strange attractor has none. So a short chord of the attractor is
cut into pieces, and the piece whose ends later part the most is cut again. On a torus the ends soon
stay together. On a strange attractor they still part when they begin a few roundings apart.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._dynamics.points import Point
from ..._dynamics.problem import Problem
from ..._dynamics.state import Vector, apart_on_any_circle, scale_of
from ..._engine.form import choose_form
from ..._engine.spaces import space_for

SETTLING = 25
"""A chord is taken to lie on the attractor once distances across that have shrunk by e^25."""
_PIECES = 4
_SHORTEST, _PARTED = 1e-12, 1e-2
"""Ends that begin the first of these shares of the attractor apart must part by the second."""
_WATCHED = 4000
"""In so many steps a chord between two close returns visits every phase of the drive."""


def has_no_steepest_slope(
    problem: Problem,
    x: Vector,
    chord: Vector,
    ranges: Vector,
    settling: Int[Array, ""],
    is_wanted: Bool[Array, ""],
) -> Bool[Array, ""]:
    """Search the `chord` from `x` for two points that part however close they begin.

    The chord lies on the attractor after `settling` steps, and only later parting counts.
    """
    problem = dataclasses.replace(problem, stepper=problem.stepper._at_full_accuracy())
    space = space_for(problem, choose_form(problem, is_brief=True))
    scale = scale_of(jnp.minimum(ranges, 2 * np.pi + abs(chord) / _PARTED), 1e-3)
    cuts = np.linspace(0, 1, _PIECES + 1, dtype=x.dtype)[:, None]

    def advance(t: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
        call = problem.call(problem.start + t)._replace(space=space)
        step = jax.vmap(lambda point: problem.stepper._advance(point, space.no_growth(), call)[0])
        points = step(carry[0])
        gaps = jnp.max(apart_on_any_circle(points.x[1:], points.x[:-1]) / scale[None], axis=1)
        return points, jnp.where(t < settling, 0, jnp.maximum(carry[1], gaps))

    def narrowed(search: tuple[Array, ...]) -> tuple[Array, ...]:
        start, chord, _, steps = search
        first = jax.vmap(lambda x: Point(x, (), problem.stepper._first_memory(x)))
        carry = first(start[None] + cuts * chord[None]), jnp.zeros(_PIECES, x.dtype)
        gaps = lax.fori_loop(0, steps, advance, carry)[1]
        piece, place = chord / _PIECES, jnp.argmax(gaps).astype(x.dtype)
        # Closer ends need longer to part.
        return start + place * piece, piece, jnp.max(gaps), steps + settling // 8 + 1

    def length(search: tuple[Array, ...]) -> Float[Array, ""]:
        return jnp.max(abs(search[1]) / scale)

    def goes_on(search: tuple[Array, ...]) -> Array:
        return is_wanted & (search[2] > _PARTED) & (length(search) > _SHORTEST)

    end = lax.while_loop(goes_on, narrowed, (x, chord, jnp.ones((), x.dtype), settling + _WATCHED))
    return is_wanted & (end[2] > _PARTED) & (end[3] > settling + _WATCHED)

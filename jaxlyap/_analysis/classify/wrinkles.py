"""This module tells a strange nonchaotic attractor from a torus that is merely wrinkled.

Along one orbit the two look alike for as long as the wrinkles are finer than the run can see. But a
torus has a steepest slope, and a strange attractor has none. So a short chord of the attractor is
cut into pieces, and the piece whose ends later part the most is cut again. On a torus the ends soon
stay together. On a strange attractor they still part when they begin a few roundings apart.
"""

import dataclasses
from typing import NamedTuple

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
"""A chord is cut into this many pieces at a time."""
_SHORTEST, _PARTED = 1e-12, 1e-2
"""Ends that begin 1e-12 of the attractor's size apart must part to 1e-2 of it."""
_WATCHED = 4000
"""In so many steps a chord between two close returns visits every phase of the drive."""


class _Piece(NamedTuple):
    start: Vector
    chord: Vector
    parting: Float[Array, ""]
    """How far its two ends came apart."""
    steps: Int[Array, ""]
    """How many steps its own pieces are to be followed for."""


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

    def narrowed(piece: _Piece) -> _Piece:
        start, chord, _, steps = piece
        first = jax.vmap(lambda x: Point(x, (), problem.stepper._first_memory(x)))
        carry = first(start[None] + cuts * chord[None]), jnp.zeros(_PIECES, x.dtype)
        gaps = lax.fori_loop(0, steps, advance, carry)[1]
        part, place = chord / _PIECES, jnp.argmax(gaps).astype(x.dtype)
        # Closer ends need longer to part.
        return _Piece(start + place * part, part, jnp.max(gaps), steps + settling // 8 + 1)

    def goes_on(piece: _Piece) -> Array:
        length = jnp.max(abs(piece.chord) / scale)
        return is_wanted & (piece.parting > _PARTED) & (length > _SHORTEST)

    first = _Piece(x, chord, jnp.ones((), x.dtype), settling + _WATCHED)
    last = lax.while_loop(goes_on, narrowed, first)
    return is_wanted & (last.parting > _PARTED) & (last.steps > first.steps)

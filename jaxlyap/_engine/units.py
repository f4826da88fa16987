"""This module finds units for the coordinates in which the Jacobian has no needlessly large entry.

Exponents do not depend on units, but the rounding of a QR does. A coordinate gets a larger unit if
it changes far faster than tangent vectors grow, which is what balancing a matrix does. Only
analyses that average exponents are rescaled, since the others are defined by the user's own
lengths.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._backend.linalg import householder_qr, matmul
from .._base import xp
from .._dynamics.problem import Problem
from .._dynamics.state import Vector
from .probing import Push, probing

_ROUNDS = 16
"""The units are improved this many times, by products with the Jacobian from `x0` on."""
_SLACK = 4
"""An entry of the Jacobian may exceed the rate of growth by this factor."""
_HARMLESS = 100
"""If the units differ by less than this factor, they are left as the user gave them."""


@probing()
def balance(push: Push, problem: Problem, x0: Vector) -> tuple[Vector, Vector]:
    """Return the unit of each coordinate, and roughly the state a few steps after `x0`."""
    n, dtype, is_flow = problem.layout.size, problem.layout.dtype, problem.traits.has_velocity
    time = problem.duration if is_flow else 1

    def improve(carry: Any, index: Any) -> tuple[Any, Array]:
        x, growing, growth, unit = carry
        # Scattered signs keep the entries of a row from cancelling.
        signs = 4 * ((index * 0.618034 + 0.414214) * np.arange(1, n + 1).astype(dtype) % 1) - 2
        images, sizes = xp.vmap(lambda v: push(x, v * signs * time))(xp.stack([growing, unit]))
        growing = growing + abs(sizes[0])
        factor = xp.max(growing)
        growth = xp.sqrt(growth * factor)
        needed = xp.maximum(abs(sizes[1]) / (_SLACK * growth), xp.maximum(unit / 8, 1))
        x = x + images[0] * time / (_SLACK * xp.maximum(growth, factor)) if is_flow else images[0]
        new = (x, growing / factor, growth, xp.sqrt(unit) * xp.sqrt(needed))
        return xp.choose(xp.isfinite(factor + xp.sum(needed)), new, carry), x

    ones = xp.ones_like(x0)
    first, rounds = (x0, ones, ones[0], ones), np.arange(_ROUNDS, dtype=dtype)
    (*_, unit), states = xp.scan(improve, first, rounds)
    return xp.where(xp.max(unit) > _HARMLESS * xp.min(unit), unit, 1), states[3]


def in_users_units(
    unit: Float[Array, " n"] | None, frame: Float[Array, "n k"]
) -> Float[Array, "n k"]:
    """Return a frame with the same spans as `frame` that is orthonormal in the user's units."""
    # A step of low rank leaves spare vectors in the frame, which are not yet perpendicular.
    skew = abs(matmul(frame.T, frame) - np.eye(frame.shape[1], dtype=frame.dtype))
    is_due = xp.max(skew) > np.finfo(frame.dtype).eps ** 0.75
    is_due = is_due if unit is None else is_due | xp.any(unit != 1)
    # Householder's method, since the vectors may be parallel to within rounding.
    return xp.if_any_orbit(is_due, lambda: xp.where(is_due, householder_qr(frame)[0], frame), frame)

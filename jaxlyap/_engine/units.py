"""Units for the coordinates, in which the Jacobian has no needlessly large entry.

Exponents do not depend on units, but the rounding of a QR does. A coordinate gets a larger unit if
it changes far faster than tangent vectors grow, which is what balancing a matrix does. Only a few
products with the Jacobian are needed.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._backend.linalg import householder_qr
from .._base import xp
from .._base.xp import choose
from .._dynamics.problem import Problem

_ROUNDS = 16
_SLACK = 4
"""An entry may exceed the rate of growth by this factor."""
_HARMLESS = 100
"""Units that differ by less are left as the user gave them."""


def balance(problem: Problem, x0: Float[Array, " n"]) -> tuple[Float[Array, " n"], ...]:
    """The unit of each coordinate, and roughly the state a few steps after `x0`."""
    stepper, n, dtype = problem.stepper, problem.layout.size, problem.layout.dtype
    call = problem.call()

    def local_step(x: Array) -> tuple[Array, Array]:
        slope = stepper._slope(x, call)
        if slope is None:
            return stepper._equations(x, call), jnp.array(False)
        return slope * stepper._duration, jnp.array(True)

    def improve(carry: Any, index: Any) -> tuple[Any, Array]:
        x, growing, growth, unit = carry
        # Scattered signs keep the entries of a row from cancelling.
        signs = 4 * ((index * 0.618034 + 0.414214) * np.arange(1, n + 1).astype(dtype) % 1) - 2
        push = jax.vmap(lambda v: jax.jvp(local_step, (x,), (v * signs,), has_aux=True))
        images, sizes, is_flow = push(jnp.stack([growing, unit]))
        growing = growing + abs(sizes[0])
        factor = jnp.max(growing)
        growth = jnp.sqrt(growth * factor)
        needed = jnp.maximum(abs(sizes[1]) / (_SLACK * growth), jnp.maximum(unit / 8, 1))
        x = jnp.where(is_flow[0], x + images[0] / (_SLACK * jnp.maximum(growth, factor)), images[0])
        new = (x, growing / factor, growth, jnp.sqrt(unit) * jnp.sqrt(needed))
        return choose(jnp.isfinite(factor + jnp.sum(needed)), new, carry), x

    ones = jnp.ones(n, dtype)
    first, rounds = (x0, ones, ones[0], ones), np.arange(_ROUNDS, dtype=dtype)
    (*_, unit), states = lax.scan(improve, first, rounds)
    return jnp.where(jnp.max(unit) > _HARMLESS * jnp.min(unit), unit, 1), states[3]


def in_users_units(
    unit: Float[Array, " n"] | None, frame: Float[Array, "n k"]
) -> Float[Array, "n k"]:
    """An orthonormal frame with the same spans."""
    if unit is None:
        return frame
    is_scaled = xp.any(unit != 1)
    # Householder's method, since the vectors may be parallel to within rounding.
    return xp.if_any_orbit(
        is_scaled, lambda: xp.where(is_scaled, householder_qr(frame)[0], frame), frame
    )

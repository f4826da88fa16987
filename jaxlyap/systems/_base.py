"""What the systems of the catalogue share."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Scalar = Float[ArrayLike, ""]
GOLDEN = (math.sqrt(5) - 1) / 2
TURN = 2 * math.pi


def parameter(default: float) -> Any:
    """A real field. An int becomes a float, so that it too is traced and never recompiles."""
    return eqx.field(default=default, converter=lambda v: float(v) if type(v) is int else v)


def with_fresh_digits(x: Float[Array, ""], seed: Float[Array, ""]) -> Float[Array, ""]:
    """`x` in [0, 1], changed in its last few bits; the derivative is untouched.

    A slope of 2 shifts one bit out of a float at each step and shifts none in, so every orbit
    would reach 0 within 53 steps. This supplies the bits that a typical real number has.
    """
    eps = jnp.finfo(x.dtype).eps
    jitter = 16 * eps * (jax.lax.stop_gradient(seed) * (1e3 * GOLDEN) % 1 - 0.5)
    moved = jax.lax.stop_gradient(x) + jitter
    return x + jnp.where((moved > 0) & (moved < 1), jitter, -jitter)

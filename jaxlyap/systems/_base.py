"""What the systems of the catalogue share."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._base.checks import count
from .._dynamics.flow import Flow, flow

Scalar = Float[ArrayLike, ""]
GOLDEN = (math.sqrt(5) - 1) / 2
TURN = 2 * math.pi


def parameter(default: float) -> Any:
    """A real field. An int becomes a float, so that it too is traced and never recompiles."""
    return eqx.field(default=default, converter=lambda v: float(v) if type(v) is int else v)


def size(default: int, least: int) -> Any:
    return eqx.field(default=default, static=True, converter=lambda n: count("n", n, least))


class VectorField(eqx.Module):
    """Pass one to `jaxlyap.flow` to choose the step and the solver. Given straight to an analysis,
    it runs with its own `dt` and RK4 `substeps`, which suit parameters near the defaults."""

    dt: ClassVar[float]
    substeps: ClassVar[int]

    def _as_stepper(self) -> Flow:
        return flow(self, self.dt, substeps=self.substeps)  # type: ignore[arg-type]


def with_fresh_digits(x: Float[Array, ""], seed: Float[Array, ""]) -> Float[Array, ""]:
    """`x` in [0, 1], changed in its last few bits; the derivative is untouched.

    A slope of 2 shifts one bit out of a float at each step and shifts none in, so every orbit
    would reach 0 within 53 steps. This supplies the bits that a typical real number has.
    """
    integer = jnp.dtype(f"uint{jnp.finfo(x.dtype).bits}")
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(seed).astype(x.dtype), integer)
    half, odd = jnp.iinfo(integer).bits // 2, integer.type(int(GOLDEN * jnp.iinfo(integer).max) | 1)
    for _ in range(2):  # A hash, so that the new bits owe nothing to the old ones.
        bits = (bits ^ (bits >> half)) * odd
    jitter = 8 * jnp.finfo(x.dtype).eps * ((bits >> half).astype(x.dtype) / 2.0**half - 0.5)
    moved = jax.lax.stop_gradient(x) + jitter
    return x + jnp.where((moved > 0) & (moved < 1), jitter, -jitter)

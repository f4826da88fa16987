"""This is a float64 logarithm that vectorises.

Before jax 0.12, XLA calls libm for each element, and a batch of maps then ran 1.5 times slower.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._base import internals

# Bit patterns of float64 numbers.
_ONE, _ROOT_HALF, _TWO_TO_52 = 0x3FF0000000000000, 0x3FE6A09E667F3BCD, 0x4330000000000000


def _series_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    # x = 2^e m with m in [1/sqrt 2, sqrt 2), and ln m = 2 artanh s with |s| < 0.172.
    bits = lax.bitcast_convert_type(x, jnp.int64)
    biased = lax.shift_right_logical(bits + (_ONE - _ROOT_HALF), 52)
    m = lax.bitcast_convert_type(bits - (biased << 52) + _ONE, jnp.float64)
    # Placing e in a mantissa converts it; most CPUs have no vector instruction for that.
    e = lax.bitcast_convert_type(biased | _TWO_TO_52, jnp.float64) - (2.0**52 + 1023)
    s = (m - 1) / (m + 1)
    square, series = s * s, 2 / 19
    for odd in range(17, 1, -2):
        series = series * square + 2 / odd  # type: ignore[assignment]
    value = e * math.log(2) + (2 * s + s * square * series)
    # The CPU backend treats subnormals as zero, here as in jnp.log.
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, special)


def _on_cpu(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    is_slow = x.dtype == jnp.float64 and jax.__version_info__ < (0, 12)
    return _series_log(x) if is_slow else jnp.log(x)


def _jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x,), (dot,) = primals, tangents
    return log(x), dot / jnp.where(x == 0, jnp.inf, x)


# As a primitive it leaves a batch axis where it is. Spelt out, `vmap` would transpose its input.
_log = internals.primitive("log", jnp.log, on_cpu=_on_cpu, jvp=_jvp)


def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """ln x. Its slope at 0 is taken as 0, so that masking the -inf leaves a finite gradient."""
    return _log.bind(x)

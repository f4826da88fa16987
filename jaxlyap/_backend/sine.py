"""This is a float64 sine for batches.

Before jax 0.12, XLA calls libm for each element, and a batch of the standard map then ran 3.6 times
slower.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._base import internals
from .device import is_cpu
from .lanes import FEWEST_LANES

_LARGEST = 1e6
"""An angle up to this has under 2^20 quarter turns, whose product with 33 bits is exact."""
_QUARTER = Fraction("1.57079632679489661923132169163975144209858469968755291")
_FIRST = Fraction(round(_QUARTER * 2**32), 2**32)
_SECOND = Fraction(round((_QUARTER - _FIRST) * 2**65), 2**65)
_PIECES = tuple(map(float, (_FIRST, _SECOND, _QUARTER - _FIRST - _SECOND)))


def _tail(square: Array, first: int) -> Array:
    """Of Taylor's series, from the term with the factorial of `first`, over that term's power."""
    series: Any = 0.0
    for order in range(first + 14, first - 1, -2):
        series = 1 / math.factorial(order) - square * series
    return series


def _by_series(x: Float[Array, "*shape"], quarters: int) -> Float[Array, "*shape"]:
    rest = abs(x)
    turns = jnp.floor(rest * (2 / math.pi) + 0.5)
    for piece in _PIECES:
        rest = rest - turns * piece
    square, turns = rest * rest, turns + quarters % 2
    quadrant = turns - 4 * jnp.floor(turns * 0.25)
    sine, cosine = rest - rest * square * _tail(square, 3), 1 - square * _tail(square, 2)
    value = jnp.where((quadrant == 0) | (quadrant == 2), sine, cosine)
    is_negative = (quadrant >= 2) ^ ((x < 0) & (quarters % 2 == 0)) ^ (quarters >= 2)
    return jnp.where(is_negative, -value, value)


def _by_library(x: Array, quarters: int, is_batch: bool = False) -> Array:
    value = lax.cos(x) if quarters % 2 else lax.sin(x)
    return -value if quarters >= 2 else value


def _on_cpu(x: Array, quarters: int, is_batch: bool) -> Array:
    if not is_batch:
        return _by_library(x, quarters)

    def mended(value: Array) -> Array:
        return jnp.where(abs(x) > _LARGEST, _by_library(x, quarters), value)

    return lax.cond(jnp.any(abs(x) > _LARGEST), mended, lambda same: same, _by_series(x, quarters))


def _batched(arrays: Sequence[Array], axes: Sequence[Any], quarters: int, is_batch: bool) -> Any:
    is_batch |= arrays[0].shape[axes[0]] >= FEWEST_LANES
    return _sine.bind(*arrays, quarters=quarters, is_batch=is_batch), axes[0]


def _jvp(primals: Any, tangents: Any, quarters: int, is_batch: bool) -> tuple[Array, Array]:
    value, slope = (
        _sine.bind(*primals, quarters=q % 4, is_batch=is_batch) for q in (quarters, quarters + 1)
    )
    return value, tangents[0] * slope


# The sine of x plus some quarter turns.
_sine = internals.primitive("sine", _by_library, on_cpu=_on_cpu, batched=_batched, jvp=_jvp)


def faster(eqn: internals.Operation, operands: list[Any]) -> list[Array] | None:
    """The result of a sine or cosine that XLA would not vectorise; else None."""
    quarters = {"sin": 0, "cos": 1}.get(eqn.primitive.name)
    if quarters is None or jax.__version_info__ >= (0, 12) or not is_cpu():
        return None
    x = jnp.asarray(operands[0])
    return [_sine.bind(x, quarters=quarters, is_batch=False)] if x.dtype == jnp.float64 else None

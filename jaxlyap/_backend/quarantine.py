"""Derivatives in which a failed orbit spoils itself and no other.

Reverse mode multiplies a failed orbit's zero cotangent by its NaNs and adds that to the gradient
of whatever the batch shares. So the failed orbit is cut off at its inputs, and reports NaN by a
separate path only when something asks for its derivative.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import internals
from .._base.checks import is_traced
from . import rules
from .batching import batch_size, pinned
from .modes import default_promotion
from .tiles import FlatFunction


def _nan_or_zero(tangent: Array, failed: Array) -> Array:
    # A NaN cotangent comes from the failed value itself, in a loss such as nansum((x - 1) ** 2).
    return jnp.where(failed & (abs(tangent) > 0), jnp.nan, jnp.zeros_like(tangent))


def _batched(arguments: Sequence[Array], axes: Sequence[Any]) -> tuple[Array, int]:
    size = batch_size(arguments, axes)
    in_front = (
        internals.batch_in_front(a, axis, size) for a, axis in zip(arguments, axes, strict=True)
    )
    return _spoil.bind(*jnp.broadcast_arrays(*in_front)), 0


def _transposed(cotangent: Any, _: Any, failed: Array) -> tuple[Any, None]:
    return (None if isinstance(cotangent, internals.Zero) else _spoil.bind(cotangent, failed)), None


def _jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    return _spoil.bind(*primals), _spoil.bind(tangents[0], primals[1])


# Zero goes to zero and all else to NaN. That is its own transpose, which only a primitive can say.
_spoil = internals.primitive(
    "spoil", _nan_or_zero, batched=_batched, jvp=_jvp, transposed=_transposed
)


def quarantined(fast: FlatFunction, plain: FlatFunction) -> Callable[..., list[Array]]:
    """`fast`, differentiated as `plain` is. Their last output says whether the orbit failed."""
    wrapped = jax.custom_jvp(lambda *primals: pinned(fast(*primals), primals))

    @default_promotion()
    def rule(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Any]]:
        moving = rules.moving(tangents)

        def of_moving(*values: Array) -> list[Array]:
            changed = dict(zip(moving, values, strict=True))
            return plain(*(changed.get(i, primal) for i, primal in enumerate(primals)))

        outputs, linear = jax.linearize(of_moving, *(primals[i] for i in moving))
        failed = outputs[-1]
        slopes = linear(*(jnp.where(failed, 0, tangents[i]) for i in moving))
        # The sines keep a sum of tangents from cancelling by chance, as (1, -1) would.
        asked = sum(
            jnp.sum(tangents[i].real * _generic(tangents[i], i), dtype=tangents[i].real.dtype)
            for i in moving
        )

        def report(output: Array, slope: Any) -> Any:
            if not jnp.issubdtype(output.dtype, jnp.inexact):
                return slope
            wide = (jnp.broadcast_to(leaf, output.shape) for leaf in (asked, failed))
            return jnp.where(failed, 0, slope) + _spoil.bind(*wide).astype(output.dtype)

        return pinned(outputs, primals), list(map(report, outputs, slopes))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _generic(like: Array, offset: int) -> Array:
    index = jnp.arange(like.size, dtype=like.real.dtype).reshape(np.shape(like))
    return 2 + jnp.sin(index + offset * 0.37)


def without_derivative(value: Array, source: Array) -> Array:
    """`value`, whose derivative is NaN wherever `source` has one."""
    return _nan_with(value, source) if is_traced(source) else value


_nan_with = jax.custom_jvp(lambda value, source: value)
_nan_with.defjvps(None, lambda tangent, *_: tangent * jnp.nan)


def without_derivative_where(condition: Array, value: Array) -> Array:
    """`value`. Where `condition` holds its derivative is NaN, which spoils no other entry's."""
    return _nan_where(condition, value) if is_traced(value) else value


def nan_if_asked(condition: Array, tangent: Array) -> Array:
    """`tangent`; but NaN where `condition` holds, unless it is zero."""
    return tangent + _spoil.bind(tangent, jnp.broadcast_to(condition, tangent.shape))


_nan_where = jax.custom_jvp(lambda condition, value: value)
_nan_where.defjvps(None, lambda tangent, _, condition, value: nan_if_asked(condition, tangent))

"""This module keeps XLA from copying arithmetic into each of its consumers.

Without it, a batch of adaptive steps runs several times slower.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jaxtyping import Array, Bool

from .._base import internals
from .device import is_cpu

State = TypeVar("State")


def _over_one(x: Array) -> Array:
    """Divide by a 1 that XLA cannot see but LLVM can, so that the division is never carried out.

    XLA never copies a division into its consumers. An `optimization_barrier` would not do, since
    before jax 0.12 it is dropped too early.
    """
    bits = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
    return x / ((bits | 1) & 1).astype(x.dtype)


def _again(tangent: Any) -> Any:
    return tangent if isinstance(tangent, internals.Zero) else _once.bind(tangent)


_once: Any = internals.primitive(
    "once",
    lambda x: x,
    on_cpu=_over_one,
    jvp=lambda primals, tangents: (_once.bind(*primals), _again(*tangents)),
    transposed=lambda cotangent, _: [_again(cotangent)],
)


def once(tree: State) -> State:
    """Return the real arrays in `tree`, marked so that a CPU computes each of them only once."""
    return jax.tree.map(_once.bind, tree) if is_cpu() else tree


def _rsqrt_along(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value = rsqrt(*primals)
    return value, -0.5 * value**3 * tangents[0]


_rsqrt: Any = internals.primitive(
    "rsqrt",
    lax.rsqrt,
    on_cpu=lambda x: 1 / _over_one(lax.sqrt(x)),
    jvp=_rsqrt_along,
)


def rsqrt(x: Array) -> Array:
    """Return 1 / sqrt(x), but not by XLA's `rsqrt`, which is four times slower without AVX-512."""
    return _rsqrt.bind(x)


def only_if(matters: Bool[Array, ""], function: Callable[[State], State], y: State) -> State:
    """Return `function(y)`, which a CPU skips unless it `matters`.

    `matters` is shared by a batch, and may be false only if `function` would change nothing.
    """
    return lax.cond(matters, function, lambda same: same, y) if is_cpu() else function(y)

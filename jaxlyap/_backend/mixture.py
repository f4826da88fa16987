"""A mixture is a short weighted sum of arrays, such as the slopes of a Runge-Kutta step.

The sum is written out term by term, so that XLA fuses it. It is a primitive because JAX would
transpose each `terms[i]` into an array of zeros as large as all the terms.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base import internals

_CHAINS = 3
_total = functools.partial(functools.reduce, operator.add)


def _run(factors: Array, terms: Array) -> Array:
    """Add the products in a few separate chains, which a CPU runs side by side."""
    products = list(map(operator.mul, factors, terms))
    chains = (products[first::_CHAINS] for first in range(min(_CHAINS, len(products))))
    return _total(map(_total, chains))


def _types(factors: Any, terms: Any) -> Any:
    return terms.update(shape=terms.shape[1:])


def _batched(arrays: Sequence[Array], axes: Sequence[Any]) -> tuple[Array, int]:
    if axes[0] is not None:
        return jax.vmap(_run, tuple(axes))(*arrays), 0
    axis = max(axes[1], 1)
    return mixture(arrays[0], jnp.moveaxis(arrays[1], axes[1], axis)), axis - 1


def _jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    return mixture(*primals), mixture(primals[0], internals.instantiated(tangents[1]))


def _transposed(cotangent: Any, factors: Array, _: Any) -> tuple[None, Array]:
    cotangent = internals.instantiated(cotangent)
    return None, factors.reshape(-1, *[1] * cotangent.ndim) * cotangent[None]


_mixture = internals.primitive(
    "mixture", _run, _types, batched=_batched, jvp=_jvp, transposed=_transposed
)


def mixture(factors: Float[Array, " term"], terms: Float[Array, "term ..."]) -> Array:
    """Return the sum of `factors[i] * terms[i]`. The factors are constants, with no derivative."""
    return _mixture.bind(jnp.asarray(factors, terms.dtype), terms)

"""This module computes rows @ series in a form that keeps the CPU's loop in one kernel.

With XLA's own sums, a batch of small maps ran 1.1 to 2.4 times slower.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._base.internals import SymbolicZero
from .batching import pinned
from .device import is_cpu
from .linalg import dot
from .xla import vectorises_small_products

_TERMS_AT_ONCE = 8


def _row_by_row(rows: Float[Array, "row t"], series: Inexact[Array, "t ..."]) -> Array:
    if series.ndim == 1 or len(rows) == 1:
        return dot(rows, series)
    # XLA would hand a matrix product to a thread pool, at twice the cost of the whole loop.
    return jax.lax.map(lambda row: dot(row, series), rows)


def _term_by_term(rows: Float[Array, "row t"], series: Inexact[Array, "t ..."]) -> Array:
    """Compute rows @ series by elementwise sums, which XLA vectorises along the last axis."""
    count = math.gcd(len(series), _TERMS_AT_ONCE)
    factors = rows.reshape(rows.shape + (1,) * (series.ndim - 1))
    take = functools.partial(jax.lax.dynamic_slice_in_dim, allow_negative_indices=False)

    def add(turn: Array, total: Array) -> Array:
        some, terms = take(factors, turn * count, count, 1), take(series, turn * count, count, 0)
        return sum((some[:, i] * terms[i] for i in range(count)), total)

    zeros = jnp.zeros((len(rows), *series.shape[1:]), jnp.result_type(rows, series))
    return jax.lax.fori_loop(0, len(series) // count, add, zeros)


def _batch_last(_: int, is_batched: list[bool], rows: Array, series: Array) -> tuple[Array, bool]:
    """The loop writes a batch along the last axis; `vmap` of `lax.map` would transpose it all."""
    if is_batched[0]:
        return jax.vmap(dot, (0, 0 if is_batched[1] else None))(rows, series), True
    product = _row_by_row if vectorises_small_products() else _term_by_term
    return jnp.moveaxis(product(rows, jnp.moveaxis(series, 0, -1)), -1, 0), True


def _derivative(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """A custom batching rule cannot be transposed, so derivatives go without it."""
    (rows, series), (rows_dot, series_dot) = primals, tangents
    pairs = ((rows_dot, series), (rows, series_dot))
    terms = [dot(*pair) for pair in pairs if not any(isinstance(p, SymbolicZero) for p in pair)]
    return pinned(_row_by_row(rows, series), primals), sum(terms[1:], terms[0])


_batched = jax.custom_batching.custom_vmap(_row_by_row)
_batched.def_vmap(_batch_last)
_on_cpu = jax.custom_jvp(lambda rows, series: _batched(rows, series))
_on_cpu.defjvp(_derivative, symbolic_zeros=True)


def weighted_sums(rows: Float[Array, "*row t"], series: Inexact[Array, "t ..."]) -> Array:
    flat = (_on_cpu if is_cpu() else dot)(rows.reshape(-1, len(series)), series)
    return flat.reshape(rows.shape[:-1] + series.shape[1:])

"""rows @ series, in the form that keeps the CPU's loop in one kernel."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from . import tuning

_dot = functools.partial(jnp.tensordot, axes=1, precision=jax.lax.Precision.HIGHEST)


@jax.custom_batching.custom_vmap
def _row_by_row(rows: Float[Array, "row t"], series: Inexact[Array, "t ..."]) -> Array:
    if series.ndim == 1 or len(rows) == 1:
        return _dot(rows, series)
    # XLA would hand a matrix product to a thread pool, at twice the cost of the whole loop.
    return jax.lax.map(lambda row: _dot(row, series), rows)


@_row_by_row.def_vmap
def _batch_last(_: int, is_batched: list[bool], rows: Array, series: Array) -> tuple[Array, bool]:
    """The loop writes a batch along the last axis; `vmap` of `lax.map` would transpose it all."""
    if is_batched[0]:
        return jax.vmap(_dot, (0, 0 if is_batched[1] else None))(rows, series), True
    return jnp.moveaxis(_row_by_row(rows, jnp.moveaxis(series, 0, -1)), -1, 0), True


@jax.custom_jvp
def _on_cpu(rows: Float[Array, "row t"], series: Inexact[Array, "t ..."]) -> Array:
    return _row_by_row(rows, series)


_on_cpu.defjvps(
    lambda dot, _, rows, series: _dot(dot, series), lambda dot, _, rows, series: _dot(rows, dot)
)


def weighted_sums(rows: Float[Array, "*row t"], series: Inexact[Array, "t ..."]) -> Array:
    flat = (_on_cpu if tuning.is_on_cpu() else _dot)(rows.reshape(-1, len(series)), series)
    return flat.reshape(rows.shape[:-1] + series.shape[1:])

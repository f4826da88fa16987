"""Linear algebra that behaves on a GPU as it does on a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._base import xp
from .device import is_cpu

# Without this, a GPU rounds float32 factors to ten bits.
_FULL = lax.Precision.HIGHEST


def dot(a: ArrayLike, b: ArrayLike) -> Array:
    """Over the last axis of `a` and the first of `b`."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.tensordot(a, b, 1) if b.ndim > 2 else a @ b  # type: ignore[return-value]
    return jnp.tensordot(a, b, 1, precision=_FULL)


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b  # type: ignore[return-value]
    return jnp.matmul(a, b, precision=_FULL)


def overlaps(a: Float[Array, "*batch i n"], b: Float[Array, "*batch j n"]) -> Array:
    """Return a bᵀ with no transposed copy of `b`, which reverse mode would store at every step."""
    batch, last = tuple(range(a.ndim - 2)), (a.ndim - 1,)
    return lax.dot_general(a, b, ((last, last), (batch, batch)), _FULL)


def _reflected(A: Float[Array, "n k"], normal: Float[Array, " n"]) -> Float[Array, "n k"]:
    return A - 2 * normal[:, None] * jnp.sum(normal[:, None] * A, axis=0)


def _length(v: Float[Array, " n"]) -> Float[Array, ""]:
    """Safe from overflow; and 1 for a zero vector."""
    size = lax.stop_gradient(jnp.max(abs(v)))
    scale = jnp.where(size == 0, 1, size)
    return scale * jnp.sqrt(jnp.sum((v / scale) ** 2) + (size == 0))


@functools.partial(jnp.vectorize, signature="(n,k)->(n,k),(k,k)")
def _by_reflections(A: Float[Array, "n k"]) -> tuple[Array, Array]:
    n, k = A.shape

    def clear_column(R: Array, j: Array) -> tuple[Array, Array]:
        below, is_pivot = jnp.where(jnp.arange(n) >= j, R[:, j], 0), jnp.arange(n) == j
        normal = below + is_pivot * jnp.where(below[j] < 0, -1, 1) * _length(below)
        normal /= _length(normal)
        return _reflected(R, normal), normal

    R, normals = lax.scan(clear_column, A, jnp.arange(k))
    axes = jnp.eye(n, k, dtype=A.dtype)
    Q, _ = lax.scan(lambda Q, normal: (_reflected(Q, normal), None), axes, normals, reverse=True)
    return Q, jnp.triu(R[:k])


def householder_qr(A: Float[Array, "*batch n k"]) -> tuple[Array, Array]:
    """For k <= n. On a GPU, jaxlib would call its library once for each matrix of a batch."""
    if isinstance(A, np.ndarray):
        return np.linalg.qr(A)
    return jnp.linalg.qr(A) if is_cpu() else _by_reflections(A)


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a call to LAPACK that needs no derivative: under `vmap` it runs in a loop.

    jaxlib shares a batch out over the CPU's threads, and blocks one of them to wait. So as many
    batches at once as there are cores hang for ever.
    """
    return (
        jax.custom_batching.sequential_vmap(function)
        if is_cpu() and not xp.is_on_host()
        else function
    )


def each_matrix(function: Callable[[Array], Array], A: Float[Array, "*batch n k"]) -> Array:
    """One number for each. A CPU takes them in turn, for the same reason; derivatives pass."""
    flat = A.reshape(-1, *A.shape[-2:])
    return (lax.map(function, flat) if is_cpu() else jax.vmap(function)(flat)).reshape(A.shape[:-2])

"""Lower triangles, in blocks too small for OpenBLAS to share out among its threads.

Those spin while they wait. Beside XLA's threads that halves the speed of a step, and on busy cores,
as in a sweep, it can take fifteen times as long. None of these has a derivative.
"""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .device import is_cpu
from .linalg import matmul, one_at_a_time

Square = Float[Array, "k k"]

_LARGEST_SOLVE, _LARGEST_FACTOR = 31, 63
"""OpenBLAS keeps to one thread for a solve and a factorisation of up to these sizes."""


def solved(L: Square, B: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """L⁻¹ B, in one call. Taken as its transpose, B lies in memory as the library wants it."""
    solve = functools.partial(lax.linalg.triangular_solve, lower=True, transpose_a=True)
    return one_at_a_time(solve)(L, B.T).T


def _joined(first: Square, corner: Array, last: Square) -> Square:
    return jnp.block([[first, jnp.zeros_like(corner.T)], [corner, last]])


def inverse(L: Square) -> Square:
    if len(L) <= _LARGEST_SOLVE or not is_cpu():
        return solved(L, jnp.eye(len(L), dtype=L.dtype))
    half = len(L) // 2
    first, last = inverse(L[:half, :half]), inverse(L[half:, half:])
    return _joined(first, -matmul(last, matmul(L[half:, :half], first)), last)


def cholesky(gram: Square) -> Square:
    if len(gram) <= _LARGEST_FACTOR or not is_cpu():
        return one_at_a_time(functools.partial(lax.linalg.cholesky, symmetrize_input=False))(gram)
    half = len(gram) // 2
    first, below = cholesky(gram[:half, :half]), gram[half:, :half]
    undo = inverse(first).T
    corner = matmul(below, undo)
    # One correction makes that as accurate as a solve, which keeps the rest positive definite.
    corner += matmul(below - matmul(corner, first.T), undo)
    return _joined(first, corner, cholesky(gram[half:, half:] - matmul(corner, corner.T)))

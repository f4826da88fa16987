"""The singular values of a long product of matrices, each to full relative accuracy.

The product is held as unit rows times the exponentials of their `scales`, so it cannot overflow
and its small directions are not lost beside the large ones.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._backend.linalg import dot
from ..triangles import product

_SWEEPS = 10
"""Jacobi's method goes through all the pairs of vectors this many times."""


class Graded(NamedTuple):
    scales: Float[Array, " n"]
    rows: Float[Array, "n n"]


def _normalised(scales: Array, rows: Array) -> Graded:
    lengths = jnp.sqrt(jnp.sum(rows * rows, axis=-1))
    return Graded(scales + jnp.log(lengths), rows / lengths[..., None])


def times(matrix: Graded, R: Float[Array, "n n"]) -> Graded:
    """R @ matrix."""
    largest = jax.lax.stop_gradient(jnp.max(jnp.log(abs(R)) + matrix.scales, axis=1))
    # The bound only acts beside a zero of R.
    factors = jnp.exp(
        jnp.minimum(matrix.scales - largest[:, None], np.log(jnp.finfo(R.dtype).max) - 1)
    )
    return _normalised(largest, product(R * factors, matrix.rows))


def log_singular_values(matrix: Graded) -> Float[Array, " n"]:
    """One-sided Jacobi: rotate pairs of rows until all are orthogonal."""

    def rotate(matrix: Graded, pair: Any) -> tuple[Graded, None]:
        pair = jnp.where(matrix.scales[pair[0]] >= matrix.scales[pair[1]], pair, pair[::-1])
        scales, (long, short) = matrix.scales[pair], matrix.rows[pair]
        ratio, overlap = jnp.exp(2 * (scales[1] - scales[0])), dot(long, short)
        spread = (1 - ratio) ** 2 + 4 * ratio * overlap**2 + jnp.finfo(ratio.dtype).eps ** 2
        share = 2 * overlap / (1 - ratio + jnp.sqrt(spread))  # tan(angle) / sqrt(ratio)
        rows = jnp.stack([long + share * ratio * short, short - share * long])
        new = _normalised(scales, rows / jnp.sqrt(1 + share**2 * ratio))
        return jax.tree.map(lambda old, part: old.at[pair].set(part), matrix, new), None

    n = len(matrix.scales)
    pairs = np.tile(np.transpose(np.triu_indices(n, 1)), (1 if n == 2 else _SWEEPS, 1))
    return -jnp.sort(-(jax.lax.scan(rotate, matrix, pairs)[0] if n > 1 else matrix).scales)

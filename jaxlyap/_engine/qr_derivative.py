"""The derivative of a QR factorisation, by a few matrix products.

Autodiff through the loop that found the factors would be several times slower. With the vectors as
rows, the factorisation is P = L Q. Let D = L⁻¹ dP and M = D Qᵀ, and let G be the lower triangle
with G + Gᵀ = M + Mᵀ. Then dL = L G, dQ = D - G Q, and d ln L_jj = M_jj.

A vector that was lost is left out of L⁻¹, so it has no derivative and spoils no other's.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._backend.batching import batch_size
from .._backend.linalg import matmul
from .._base import internals

Rows = Float[Array, "k n"]
Triangle = Float[Array, "k k"]


class Factored(NamedTuple):
    """The factors of P = L Q."""

    Q: Rows
    L: Triangle
    inverses: Float[Array, " k"]
    """1 / L_jj, or 0 for a vector that had to be replaced."""


def lower_half(symmetric: Triangle) -> Triangle:
    """Return the lower triangle that adds up to `symmetric` with its own transpose."""
    k = symmetric.shape[-1]
    half = (np.tri(k) - np.eye(k) / 2).astype(symmetric.dtype)
    return symmetric * half[(None,) * (symmetric.ndim - 2)]


def _slopes(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Array]]:
    """Use products alone, since LAPACK must not meet a batch of tangents."""
    Q, L, inverses, undo = found = _following.bind(*primals)
    is_kept, dP = primals[1], internals.instantiated(tangents[0])
    rows, columns = is_kept[..., :, None], is_kept[..., None, :]
    D = matmul(undo, dP)
    M = matmul(D, Q.mT)
    G = rows * columns * lower_half(M + M.mT)
    dQ, along = D - matmul(G, Q), jnp.sum(D * Q, axis=-1)
    # A lost vector still has its overlaps with the earlier ones.
    of_lost = (1 - rows) * columns * jnp.tril(matmul(dP, Q.mT) - matmul(L, M), -1)
    return found, [dQ, matmul(L, G) + of_lost, -inverses * along, -matmul(G, undo)]


def _batched(arrays: Sequence[Array], axes: Sequence[Any]) -> tuple[list[Array], list[int]]:
    size, pairs = batch_size(arrays, axes), zip(arrays, axes, strict=True)
    return _following.bind(*(internals.batch_in_front(*pair, size) for pair in pairs)), [0] * 4


# It gives back its last four operands, as the factors of its first. Within a loop JAX drops a
# `custom_jvp` after one derivative, so only a primitive can have a second.
_following = internals.primitive(
    "following",
    lambda P, is_kept, *factors: list(factors),
    lambda P, is_kept, *factors: (list(factors), frozenset()),
    batched=_batched,
    jvp=_slopes,
    has_many=True,
)


def with_slopes(
    P: Rows,
    dP: Rows,
    factored: Factored,
    is_kept: Bool[Array, " k"],
    invert: Callable[[Triangle], Triangle],
) -> tuple[Factored, Factored]:
    """Return the factors of `P` and their change along `dP`, as a `custom_jvp` rule must.

    The factors that are given must have no derivative. `invert` inverts a lower triangle.
    """
    both_are_kept, L = is_kept[:, None] & is_kept[None], factored.L
    undo = invert(jnp.where(both_are_kept, L, np.eye(len(L), dtype=L.dtype)))
    operands = P, is_kept.astype(L.dtype), *factored, jnp.where(both_are_kept, undo, 0)
    values, slopes = _slopes(operands, [dP])
    return Factored(*values[:3]), Factored(*slopes[:3])

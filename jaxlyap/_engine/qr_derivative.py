"""This module differentiates a QR factorisation by a few matrix products.

Autodiff through the loop that found the factors would be several times slower. With the vectors as
rows, the factorisation is P = L Q. Let D = L⁻¹ dP and M = D Qᵀ, and let G be the lower triangle
with G + Gᵀ = M + Mᵀ. Then dQ = D - G Q, and d ln L_jj = M_jj. The rest of L is P Qᵀ.

A vector that was lost is left out of Q and of L⁻¹, so it has no derivative and spoils no other's.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._backend.batching import batch_size
from .._backend.linalg import matmul, overlaps
from .._base import internals

Rows = Float[Array, "k n"]
Triangle = Float[Array, "k k"]


class Factored(NamedTuple):
    """These are the factors of P = L Q."""

    Q: Rows
    """The rows are orthonormal. One with no direction left is zero, or for Cholesky's method a
    spare."""
    L: Triangle | None
    """The triangular factor is None if it was not asked for."""
    inverses: Float[Array, " k"]
    """These are 1 / L_jj, or 0 for a vector with no direction left."""


def lower_half(symmetric: Triangle) -> Triangle:
    """Return the lower triangle that adds up to `symmetric` with its own transpose."""
    k = symmetric.shape[-1]
    half = (np.tri(k) - np.eye(k) / 2).astype(symmetric.dtype)
    return symmetric * half[(None,) * (symmetric.ndim - 2)]


def _slopes(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Array]]:
    """Return the factors and their changes, by the formulas at the top of this file.

    It uses matrix products alone, because LAPACK must not be handed a batch of tangents.
    """
    Q, inverses, undo = found = _following.bind(*primals)
    D = matmul(undo, internals.instantiated(tangents[0]))
    M = overlaps(D, Q)
    minus_G = -lower_half(M + M.mT)
    along = jnp.sum(M * np.eye(M.shape[-1], dtype=M.dtype)[(None,) * (M.ndim - 2)], axis=-1)
    return found, [D + matmul(minus_G, Q), inverses * -along, matmul(minus_G, undo)]


def _batched(arrays: Sequence[Array], axes: Sequence[Any]) -> tuple[list[Array], list[int]]:
    size, pairs = batch_size(arrays, axes), zip(arrays, axes, strict=True)
    return _following.bind(*(internals.batch_in_front(*pair, size) for pair in pairs)), [0] * 3


# It gives back its last three operands, as the factors of its first. Within a loop JAX drops a
# `custom_jvp` after one derivative, so only a primitive can have a second.
_following = internals.primitive(
    "following",
    lambda P, *factors: list(factors),
    lambda P, *factors: (list(factors), frozenset()),
    batched=_batched,
    jvp=_slopes,
    has_many=True,
)


def _triangle(P: Rows, Q: Rows, inverses: Array) -> Triangle:
    """Return L by a formula that autodiff can follow. A lost vector keeps its overlaps."""
    diagonal = 1 / jnp.where(inverses == 0, jnp.inf, inverses)
    return jnp.tril(overlaps(P, Q), -1) + jnp.diag(diagonal)


def with_slopes(P: Rows, dP: Rows, factored: Factored, undo: Triangle) -> tuple[Factored, Factored]:
    """Return the factors of `P` and their change along `dP`, as a `custom_jvp` rule must.

    The factors and `undo`, which is L⁻¹ with zeros for a lost vector, must have no derivative.
    """
    (Q, inverses, _), (dQ, of_inverses, _) = _slopes([P, factored.Q, factored.inverses, undo], [dP])
    if factored.L is None:
        return Factored(Q, None, inverses), Factored(dQ, None, of_inverses)
    L, dL = jax.jvp(_triangle, (P, Q, inverses), (dP, dQ, of_inverses))
    L = factored.L + (L - lax.stop_gradient(L))
    return Factored(Q, L, inverses), Factored(dQ, dL, of_inverses)

"""A large frame factored by matrix products: L Lᵀ = P Pᵀ, and Q = L⁻¹ P.

That squares the condition number, so Q is only nearly orthonormal. But P = L Q holds to rounding
and L is triangular, so whatever one step's stretches gain by that, the next one's lose.

The diagonal of P Pᵀ is raised by its own rounding, so that L always exists. An ill-conditioned P
then gives a Q that is far from orthonormal, but much better than P; and that is factored again.

For the same reason any triangular factor will do. A *lazy* step takes only the diagonal of L, and
so saves a product, for as long as the frame stays well conditioned.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._backend import tuning
from .._backend.batching import batch_size
from .._backend.linalg import matmul
from .._backend.triangular import cholesky, inverse, solved
from .._base import internals
from .qr import Factors, factors_of, is_rounding

Rows = Float[Array, "k n"]
Triangle = Float[Array, "k k"]

_MOST_SKEW = 0.4
"""As a power of the share that the diagonal is raised by: about 1e-5 in float64."""
_MOST_CONDITION = 10
"""That a lazy step leaves in the frame."""


class _Factored(NamedTuple):
    Q: Rows
    L: Triangle
    diagonal: Float[Array, " k"]
    """Of L, kept apart since as a rule no more of it is needed. It is 0 for a spare."""
    squares: Float[Array, " k"]
    """Of the lengths in P."""


def _diagonal(A: Triangle) -> Float[Array, " k"]:
    """As a slice, which XLA fuses."""
    return lax.slice(A.ravel(), (0,), (A.size,), (len(A) + 1,))


def _lower_half(symmetric: Triangle) -> Triangle:
    """The lower triangle that adds up to it with its own transpose."""
    k = symmetric.shape[-1]
    half = (np.tri(k) - np.eye(k) / 2).astype(symmetric.dtype)
    return symmetric * half[(None,) * (symmetric.ndim - 2)]


def _one_pass(P: Rows, is_lazy: bool = False) -> tuple[_Factored, Bool[Array, " k"]]:
    """With the vectors that are still skew, which shows in how short the raising leaves them."""
    (k, n), precision = P.shape, np.finfo(P.dtype)
    share = float(precision.eps) * (4 * k + 2 * (n * k) ** 0.5)
    gram = matmul(P, P.T)
    eye, squares = np.eye(k, dtype=P.dtype), _diagonal(gram)
    L = cholesky(gram + eye * (share * gram + precision.tiny))
    by_inverse = tuning.prefers_inverse()
    if by_inverse:
        rows = inverse(L)
        shortfall = jnp.sum((rows * jnp.sqrt(share * squares + precision.tiny)[None]) ** 2, axis=1)
    else:
        rows = solved(L, P)
        shortfall = 1 - jnp.sum(rows**2, axis=1)
    is_skew = shortfall > share**_MOST_SKEW
    lengths = jnp.sqrt(jnp.where(is_skew, 1, 1 - shortfall))
    rows = rows / lengths[:, None]
    if is_lazy:
        is_due = internals.unvmap_any(jnp.any(shortfall > share * _MOST_CONDITION**2))
        Q = lax.cond(is_due, matmul, lambda rows, P: _diagonal(rows)[:, None] * P, rows, P)
    else:
        Q = matmul(rows, P) if by_inverse else rows
    return _Factored(Q, L * lengths[None], _diagonal(L) * lengths, squares), is_skew


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _factored(is_lazy: bool, P: Rows, spare: Rows) -> _Factored:
    def again(carry: tuple[_Factored, Array]) -> tuple[_Factored, Array]:
        old = carry[0]
        new, is_skew = _one_pass(old.Q)
        diagonal = old.diagonal * new.diagonal
        is_lost = is_skew & is_rounding(diagonal**2, old.squares)
        Q, diagonal = jnp.where(is_lost[:, None], spare, new.Q), jnp.where(is_lost, 0, diagonal)
        # A spare gets one pass, to make it perpendicular to the others.
        goes_on = is_skew & (old.diagonal > 0)
        return _Factored(Q, matmul(old.L, new.L), diagonal, old.squares), goes_on

    if tuning.copies_in_loops():
        first = _one_pass(P, is_lazy)
    else:
        squares = jnp.sum(P**2, axis=1)
        ones = 1 + 0 * squares  # A constant would cost a GPU kernels of its own.
        first = _Factored(P, jnp.eye(len(P), dtype=P.dtype), ones, squares), ones > 0
    # Each pass settles a vector or shrinks it a great deal. A failed orbit has none that is skew.
    return lax.while_loop(lambda now: internals.unvmap_any(jnp.any(now[1])), again, first)[0]


def _slopes(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Array]]:
    """By products alone, since LAPACK must not meet a batch of tangents."""
    Q, L, undo, diagonal = found = _following.bind(*primals)
    moved = matmul(undo, internals.instantiated(tangents[0]))
    overlaps = matmul(moved, Q.mT)
    growth = primals[1] * _lower_half(overlaps + overlaps.mT)
    along = diagonal * jnp.diagonal(growth, axis1=-2, axis2=-1)
    return found, [moved - matmul(growth, Q), matmul(L, growth), -matmul(growth, undo), along]


def _batched(arrays: Sequence[Array], axes: Sequence[Any]) -> tuple[list[Array], list[int]]:
    size, pairs = batch_size(arrays, axes), zip(arrays, axes, strict=True)
    return _following.bind(*(internals.batch_in_front(*pair, size) for pair in pairs)), [0] * 4


# Gives its last four operands, as the factors of its first. Within a loop JAX drops a `custom_jvp`
# after one derivative, so only a primitive can have a second.
_following = internals.primitive(
    "following",
    lambda P, are_kept, *factors: list(factors),
    lambda P, are_kept, *factors: (list(factors), frozenset()),
    batched=_batched,
    jvp=_slopes,
    has_many=True,
)


@_factored.defjvp
def _factored_along(is_lazy: bool, primals: Any, tangents: Any) -> tuple[_Factored, _Factored]:
    Q, L, diagonal, squares = _factored.fun(False, *lax.stop_gradient(primals))
    is_kept = ~is_rounding(diagonal**2, squares)
    are_kept = is_kept[:, None] & is_kept[None]
    undo = inverse(jnp.where(are_kept, L, np.eye(len(L), dtype=L.dtype)))
    operands = primals[0], are_kept.astype(L.dtype), Q, L, jnp.where(are_kept, undo, 0), diagonal
    (Q, L, _, diagonal), (dQ, dL, _, along) = _slopes(operands, tangents)
    return _Factored(Q, L, diagonal, squares), _Factored(dQ, dL, along, jnp.zeros_like(squares))


def by_cholesky(P: Rows, spare: Rows, is_lazy: bool = False) -> tuple[Rows, Factors]:
    """If it is lazy, only the diagonal of R means anything."""
    Q, L, diagonal, squares = _factored(is_lazy, P, jnp.asarray(spare))
    return Q, factors_of(P, L.T, diagonal, squares)


lazily_by_cholesky = functools.partial(by_cholesky, is_lazy=True)


def straightened(Q: Float[ArrayLike, "k n"]) -> Any:
    """A well-conditioned frame made orthonormal to the last digits, with the same spans."""
    if isinstance(Q, np.ndarray):
        columns, R = np.linalg.qr(Q.T)
        return np.where(np.diagonal(R) < 0, -columns, columns).T
    Q = _factored(False, Q, Q).Q
    return Q - matmul(_lower_half(matmul(Q, Q.T) - np.eye(len(Q), dtype=Q.dtype)), Q)

"""This module factors a large frame by matrix products: L Lᵀ = P Pᵀ, and Q = L⁻¹ P.

That squares the condition number, so Q is only nearly orthonormal. But P = L Q holds to rounding
and L is triangular, so whatever one step's stretches gain by that, the next one's lose. Analyses
that read single steps do not use this method.

The diagonal of P Pᵀ is raised by its own rounding, so that L always exists. An ill-conditioned P
then gives a Q that is far from orthonormal, but much better than P. That Q is factored again, in
another *pass*. A step at the limit of float64 takes three passes.

Since the errors cancel, any triangular factor will do. A *lazy* step takes only the diagonal of L,
and so saves a product, for as long as the frame stays well conditioned.

A CPU inverts L and multiplies the frame by that, which for long vectors is up to three times as
fast as a solve. A GPU goes *by solves* with the whole frame.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._backend.linalg import matmul
from .._backend.triangular import cholesky, inverse, solved
from .._base import internals
from .qr import Factors, array_rounding, inverse_length, is_rounding
from .qr_derivative import Factored, Rows, Triangle, lower_half, with_slopes

_MOST_SKEW = 0.4
"""Raising the diagonal leaves an ill-conditioned vector of Q too short. The vector is *skew*, and
needs another pass, if it is short by the raise to this power: about 1e-5 in float64."""
_MOST_CONDITION = 10
"""A step is lazy only while the frame's condition number is under about this."""


class _Way(NamedTuple):
    """These are the choices that `by_cholesky` describes."""

    keeps_R: bool = False
    by_solves: bool = False
    is_lazy: bool = False
    passes: int = 0


class _Passes(NamedTuple):
    """These are the factors after one or more passes."""

    Q: Rows
    L: Triangle
    diagonal: Float[Array, " k"]
    """The diagonal of L is kept apart, since as a rule no more is needed. It is 0 for a spare."""
    squares: Float[Array, " k"]
    """These are the squared lengths of the vectors in P."""


def _diagonal(A: Triangle) -> Float[Array, " k"]:
    """Take the diagonal as a slice, which XLA fuses."""
    return lax.slice(A.ravel(), (0,), (A.size,), (len(A) + 1,))


def _one_pass(P: Rows, by_solves: bool, is_lazy: bool = False) -> tuple[_Passes, Bool[Array, " k"]]:
    """Factor once, and say which vectors are still skew: the raised diagonal leaves them short."""
    (k, n), precision = P.shape, np.finfo(P.dtype)
    share = float(precision.eps) * (4 * k + 2 * (n * k) ** 0.5)
    gram = matmul(P, P.T)
    eye, squares = np.eye(k, dtype=P.dtype), _diagonal(gram)
    L = cholesky(gram + eye * (share * gram + precision.tiny))
    if not by_solves:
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
        Q = rows if by_solves else matmul(rows, P)
    return _Passes(Q, L * lengths[None], _diagonal(L) * lengths, squares), is_skew


def _passes(P: Rows, spare: Rows, way: _Way) -> tuple[_Passes, Float[Array, " k"]]:
    """Return the factors, and 1 for each vector that needs more passes than it was allowed."""

    def again(carry: tuple[_Passes, Array]) -> tuple[_Passes, Array]:
        old = carry[0]
        new, is_skew = _one_pass(old.Q, way.by_solves)
        diagonal = old.diagonal * new.diagonal
        is_lost = is_skew & is_rounding(diagonal**2, old.squares)
        Q, diagonal = jnp.where(is_lost[:, None], spare, new.Q), jnp.where(is_lost, 0, diagonal)
        # A spare gets one pass, to make it perpendicular to the others.
        goes_on = is_skew & (old.diagonal > 0)
        return _Passes(Q, matmul(old.L, new.L), diagonal, old.squares), goes_on

    if not way.by_solves:  # A CPU's loop would copy the frame, so the first pass stands outside it.
        now = _one_pass(P, way.by_solves, way.is_lazy)
    else:
        squares = jnp.sum(P**2, axis=1)
        ones = 1 + 0 * squares  # A constant would cost a GPU kernels of its own.
        now = _Passes(P, jnp.eye(len(P), dtype=P.dtype), ones, squares), ones > 0
    for _ in range(way.passes):
        # The barrier and the layout keep the solver's order of axes out of the user's step.
        found, goes_on = again(lax.optimization_barrier(now))
        now = found._replace(Q=internals.stored_by_rows(found.Q)), goes_on
    # Each pass settles a vector or shrinks it a great deal. A failed orbit has none that is skew.
    if not way.passes:
        now = lax.while_loop(lambda now: internals.unvmap_any(jnp.any(now[1])), again, now)
    return now[0], now[1].astype(P.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _factored(way: _Way, P: Rows, spare: Rows) -> Any:
    """Return the factors with any spares, the vectors' squared lengths, and which are unsettled."""
    (Q, L, diagonal, squares), unsettled = _passes(P, spare, way)
    return Factored(Q, L if way.keeps_R else None, inverse_length(diagonal)), squares, unsettled


@_factored.defjvp
def _factored_along(way: _Way, primals: Any, tangents: Any) -> Any:
    P, spare = lax.stop_gradient(primals)
    (Q, L, diagonal, squares), unsettled = _passes(P, spare, way._replace(is_lazy=False))
    is_kept, zeros = ~is_rounding(diagonal**2, squares), jnp.zeros_like(squares)
    both_are_kept, kept = is_kept[:, None] & is_kept[None], jnp.where(is_kept[:, None], Q, 0)
    undo = inverse(jnp.where(both_are_kept, L, np.eye(len(L), dtype=L.dtype)))
    inverses = inverse_length(jnp.where(is_kept, diagonal, 0))
    found = Factored(kept, L if way.keeps_R else None, inverses)
    found, slopes = with_slopes(primals[0], tangents[0], found, jnp.where(both_are_kept, undo, 0))
    return (found._replace(Q=found.Q + (Q - kept)), squares, unsettled), (slopes, zeros, zeros)


def by_cholesky(
    P: Rows,
    spare: Rows,
    keeps_R: bool = True,
    by_solves: bool = False,
    is_lazy: bool = False,
    passes: int = 0,
) -> tuple[Rows, Factors]:
    """Factor `P`. After a lazy step, only the diagonal of R means anything.

    It takes as many passes as are needed, unless it goes `by_solves` and is given their number.
    """
    way = _Way(keeps_R, by_solves, is_lazy, passes)
    (Q, L, inverses), squares, unsettled = _factored(way, P, jnp.asarray(spare))
    R, is_unsettled = L if L is None else L.T, jnp.any(unsettled > 0) if passes else None
    return Q, Factors(R, inverses, array_rounding(P, squares), is_unsettled)


def straightened(Q: Float[ArrayLike, "k n"]) -> Any:
    """Make a well-conditioned frame orthonormal to the last digits, with the same spans."""
    if isinstance(Q, np.ndarray):
        columns, R = np.linalg.qr(Q.T)
        return np.where(np.diagonal(R) < 0, -columns, columns).T
    Q = _factored(_Way(), Q, Q)[0].Q
    return Q - matmul(lower_half(matmul(Q, Q.T) - np.eye(len(Q), dtype=Q.dtype)), Q)

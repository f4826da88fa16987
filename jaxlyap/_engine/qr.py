"""This module factors k vectors as P = QR, and estimates the rounding in the diagonal of R.

Vectors are rows here. The *noise* of a stretch is the error that rounding may have put in it. A
vector that the step has crushed below rounding is *lost*, and its noise is set to a large mark. If
it has no direction left at all, a *spare* takes its place in the frame. The spare is the vector
that a run starts with by default.

Lengths are squared on the way. So in two or more dimensions, one step must stretch by between
1e-154 and 1e154, or 1e-19 and 1e19 in float32.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._backend.batching import pinned
from .._backend.fence import once, rsqrt
from .._backend.linalg import dot
from .._backend.log import log
from .._base import xp
from .qr_derivative import Factored, Rows, with_slopes

Vector = tuple[Float[Array, ""], ...]

_UNRESOLVED, _SINGULAR = 1e12, 1e25
"""These mark the noise of a vector that was lost to a Jacobian of lower rank, and to one that is
exactly singular. They are so far apart that a sum over any run still tells them from each other and
from ordinary noise."""
_DOUBTFUL = 18.0
"""This marks the noise of a vector that was lost by chance, to a huge Jacobian or in float32. Its
stretch is kept, and may be off by about this much."""
_MOST_NOISE = 0.1
"""A vector is lost if rounding may have changed its length by a larger share than this."""
_LONG_VECTOR = 2000
"""For longer vectors, the loop carries the next one separately, so that XLA does not copy the
frame."""
_BLOCK, _MOST_BLOCKS = 12, 4
"""Gram-Schmidt has a loop for each `_BLOCK` vectors, but no more than `_MOST_BLOCKS` loops."""

_PROJECTIONS_PER_PASS = 2
"""A vector on lanes is stored once in this many projections. Repeating one costs less than a
store."""


class Factors(NamedTuple):
    """This holds everything that a factorisation gives, apart from Q."""

    R: Float[Array, "k k"] | None
    """The triangular factor may be None if it was not asked for."""
    inverses: PyTree
    """These are 1 / |R_jj|, or 0 for a vector that was replaced, as an array or a tuple."""
    rounding: Float[Array, ""]
    """This is the absolute error to expect in R. It is not positive if the step is exactly
    singular."""
    is_unsettled: Bool[Array, ""] | None = None
    """This is true if a fixed number of Cholesky's passes was too few, and None if it was not
    fixed."""


def is_lost(noise: PyTree, stretch: PyTree) -> Bool[Array, " k"]:
    """Say which vectors were lost in one step.

    The threshold grows with the `stretch`, because a solver's own noise is a share of that.
    """
    return xp.asarray(noise) >= _DOUBTFUL / 2 + 1e-3 * abs(xp.asarray(stretch))


def is_unresolved(
    total: Float[Array, " k"], steps: Array | int, value: Float[Array, " k"]
) -> Array:
    """Say which exponents a run has failed to resolve, given the `total` of their noise.

    An exponent is unresolved if its vector ever vanished, or was lost in over 1 % of the steps.
    """
    return has_vanished(total) | is_lost(50 * total / steps, 50 * value)


def has_vanished(noise: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Say whether a vector was lost so completely that its stretch cannot even be guessed."""
    return noise >= _UNRESOLVED / 2


def is_singular(noise: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Say whether a vector was lost to a Jacobian with a zero row, so that -inf is exact."""
    return noise >= _SINGULAR / 2


# XLA copies cheap arithmetic into every consumer, but computes a division or a root only once.
# So `_rounding`, `_inverse_root` and `inverse_length` each end in one, and all else is derived from
# their results.


def _rounding(size: Array, terms: int, has_zero_row: Array) -> Float[Array, ""]:
    """Return the absolute error to expect in R, given the total length of `terms` vectors.

    It is negative or zero if the Jacobian is singular by having a zero row, and not by
    cancellation.
    """
    scale = terms / float(jnp.finfo(size.dtype).eps)
    return lax.stop_gradient(size / jnp.where(has_zero_row, -scale, scale))


def _unless_below(value: Array, floor: Array | float) -> Array:
    """Return `value`, but inf if it is under the `floor`, and NaN if it overflowed."""
    is_under = value < floor + jnp.finfo(value.dtype).tiny
    return jnp.where(is_under, jnp.inf, jnp.where(value < jnp.inf, value, jnp.nan))


def _least_square(before: Array) -> Array:
    """Return the squared length that rounding alone may leave of one that was `before`."""
    return before * (jnp.finfo(before.dtype).eps / _MOST_NOISE) ** 2


def is_rounding(square: Array, before: Array) -> Bool[Array, "..."]:
    return square < _least_square(before) + 4 * jnp.finfo(square.dtype).tiny


@jax.custom_jvp
def _inverse_root(square: Array, before: Array) -> Array:
    """Return 1 / sqrt(square), or 0 if projection left only rounding of what was `before`."""
    return rsqrt(_unless_below(square, _least_square(before)))


@jax.custom_jvp
def inverse_length(length: Array) -> Array:
    """Return 1 / length, or 0 if the length is 0."""
    return 1 / _unless_below(length, 0.0)


_inverse_root.defjvps(lambda dot, out, *_: -0.5 * out * (out * (out * dot)), None)
inverse_length.defjvps(lambda dot, out, _: -out * (out * dot))


def grade(factors: Factors) -> tuple[PyTree, PyTree]:
    """Return the stretches ln |R_jj| and their noise. A lost vector gets a finite guess."""
    inverses, rounding = factors.inverses, factors.rounding
    eps = float(jnp.finfo(rounding.dtype).eps)
    lost = jax.tree.map(lambda i: (i == 0) | (abs(rounding) * i > _MOST_NOISE), inverses)
    rest_lost: PyTree
    if isinstance(lost, tuple):
        rest_lost = tuple(functools.reduce(operator.and_, lost[j:]) for j in range(len(lost)))
    else:
        rest_lost = jnp.arange(len(lost)) > jnp.max(jnp.where(lost, -1, jnp.arange(len(lost))))

    def noise(inverse: Array, lost: Array, rest_lost: Array) -> Array:
        # Only trailing vectors belong to -inf; an earlier one is lost because it had aligned.
        is_exact = (rounding <= 0) & rest_lost
        # In float64 only a huge Jacobian loses a vector by chance. Else it has a lower rank.
        is_chance = (abs(rounding) > eps**0.75) | ((eps > 1e-10) & (inverse > 0))
        mark = jnp.where(is_exact, _SINGULAR, jnp.where(is_chance, _DOUBTFUL, _UNRESOLVED))
        return lax.stop_gradient(
            jnp.where(lost, mark.astype(inverse.dtype), abs(rounding) * inverse)
        )

    def stretch(inverse: Array) -> Array:
        """Return ln R_jj. A vector with no direction left counts as long as the rounding."""
        most = jnp.maximum(abs(rounding), jnp.finfo(inverse.dtype).tiny)
        return jnp.where(inverse == 0, 1, -1) * log(jnp.where(inverse == 0, most, inverse))

    return jax.tree.map(stretch, inverses), jax.tree.map(noise, inverses, lost, rest_lost)


def with_collapse(logs: PyTree, noise: PyTree, may_collapse: Array) -> PyTree:
    """Return the noise, with vanished vectors marked as exactly singular if they `may_collapse`.

    A reset, or sticking to a surface, really does remove a direction.
    """
    least = 0.75 * np.log(jnp.finfo(logs[0].dtype).eps) + jnp.maximum(logs[0], 0)

    def marked(stretch: Array, noise: Array) -> Array:
        return jnp.where(
            may_collapse & ((stretch < least) | is_lost(noise, stretch)), _SINGULAR, noise
        )

    return jax.tree.map(marked, logs, noise)


def with_blur(logs: Array, noise: Array, blur: Array) -> Array:
    """Return the noise if each R_jj may also be off by `blur`, as it is with finite differences.

    No vector then counts as exactly lost.
    """
    # A later vector is measured against the earlier ones, and so is no better than they are.
    noise = lax.cummax(lax.stop_gradient(noise + blur * jnp.exp(-logs)))
    return jnp.where(noise < 3 * _MOST_NOISE, noise, _DOUBTFUL)


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _dot(a: Iterable[Array], b: Iterable[Array]) -> Array:
    return _total(map(operator.mul, a, b))


def complete(Q: Sequence[Vector]) -> Vector:
    """Return the last vector of an orthonormal basis in two or three dimensions."""
    if len(Q) == 1:
        return (-Q[0][1], Q[0][0])
    a, b = Q
    return (a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0])


def scalar_gram_schmidt(P: Sequence[Vector], spare: Sequence[Vector]) -> tuple[PyTree, Factors]:
    """Factor by modified Gram-Schmidt on scalars, so that `vmap` fills the vector lanes."""
    k, n, zero = len(P), len(P[0]), jnp.zeros((), P[0][0].dtype)
    rows = [_total(abs(p[i]) for p in P) for i in range(n)]
    has_zero_row = functools.reduce(operator.or_, (row == 0 for row in rows))
    rounding = _rounding(_total(rows), k, has_zero_row)
    Q: list[Vector] = []
    R, inverses = [[zero] * k for _ in P], []
    for j, z in enumerate(P):
        if j == n - 1 and n <= 3:
            # The others fix the last direction, which saves a root.
            Q.append(complete(Q) if Q else (zero + 1,))
            for i, q in enumerate(Q):
                R[i][j] = _dot(q, z)
            inverses.append(inverse_length(abs(R[j][j])))
            continue
        for i, q in enumerate(Q):
            R[i][j] = jnp.where(inverses[i] == 0, 0, _dot(q, z))
            z = tuple(a - R[i][j] * b for a, b in zip(z, q, strict=True))
        square = _dot(z, z)
        inverse = _inverse_root(square, _total([zero, *(R[i][j] ** 2 for i in range(j))]))
        R[j][j] = square * inverse
        pairs = zip(spare[j], z, strict=True)
        Q.append(tuple(jnp.where(inverse == 0, a, b * inverse) for a, b in pairs))
        inverses.append(inverse)
    return tuple(Q), Factors(jnp.array(R), tuple(inverses), rounding)


def array_rounding(P: Float[Array, "k n"], squares: Float[Array, " k"]) -> Float[Array, ""]:
    # With fewer vectors than coordinates, one zero row does not lower the rank.
    has_zero_row = jnp.any(jnp.all(P == 0, 0)) if len(P) == P.shape[1] else jnp.all(P[0] == 0)
    return _rounding(jnp.sqrt(jnp.sum(squares)), 1, has_zero_row)


def _project_out(Z: Array, squares: Array, count: int, n: int, keeps_R: bool) -> tuple[Any, ...]:
    """Take each of the first `count` vectors out of all later ones; give R's rows and 1 / R_jj.

    The vectors are the first `n` columns of `Z`. Any other columns undergo the same subtractions.
    """
    entry = functools.partial(
        lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
    )
    put = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
    width, places = Z.shape[1], np.arange(len(Z), dtype=np.int32)
    is_long = width > _LONG_VECTOR

    def one(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        j, Z, ahead, R, inverses = carry
        z = ahead if is_long else entry(Z, j)
        overlaps = dot(Z, z if width == n else z * (np.arange(width) < n).astype(z.dtype))
        square = entry(overlaps, j)
        inverse = _inverse_root(square, entry(squares, j))
        shares = jnp.where(places > j, overlaps, 0) / jnp.where(inverse == 0, jnp.inf, square)
        Z = Z - shares[:, None] * z[None]
        # Carrying the next vector apart lets XLA update Z in place.
        ahead = entry(Z, j + 1) if is_long else None
        R = put(R, overlaps * inverse, j) if keeps_R else None
        return j + 1, Z, ahead, R, jnp.where(places[:count] == j, inverse, inverses)

    R = jnp.zeros((count, len(Z)), Z.dtype) if keeps_R else None
    first = np.int32(0), Z, Z[0] if is_long else None, R, squares[:count]
    # Under a derivative, JAX would split a `scan` in two, and compile both.
    _, Z, _, R, inverses = lax.while_loop(lambda carry: carry[0] < count, one, first)
    return Z, R, inverses


def _orthonormalised(Z: Array, squares: Array, n: int, keeps_R: bool) -> tuple[Factored, Array]:
    """Return the factors of the first `n` columns of `Z`, and L⁻¹ times any further columns."""
    k, finished, rows, inverses = len(Z), [], [], []
    # A loop cannot shrink its array, so a large frame sheds its finished vectors between loops.
    for block in np.array_split(np.arange(k), min(-(-k // _BLOCK), _MOST_BLOCKS)):
        first, count = block[0], len(block)
        Z, R, found = _project_out(Z, squares[first:], count, n, keeps_R)
        finished.append(Z[:count] * found[:, None])
        inverses.append(found)
        rows += [jnp.pad(R, ((0, 0), (first, 0)))] if keeps_R else []
        Z = Z[count:]
    Z, L = jnp.concatenate(finished), jnp.triu(jnp.concatenate(rows)).T if keeps_R else None
    return Factored(Z[:, :n], L, jnp.concatenate(inverses)), Z[:, n:]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gram_schmidt(keeps_R: bool, P: Rows, squares: Float[Array, " k"]) -> Factored:
    return pinned(_orthonormalised(P, squares, P.shape[1], keeps_R)[0], P)


@_gram_schmidt.defjvp
def _gram_schmidt_along(keeps_R: bool, primals: Any, tangents: Any) -> tuple[Factored, Factored]:
    P, squares = lax.stop_gradient(primals)
    widened = jnp.hstack([P, np.eye(len(P), dtype=P.dtype)])
    found = _orthonormalised(widened, squares, P.shape[1], keeps_R)
    return with_slopes(primals[0], tangents[0], *found)


def array_gram_schmidt(P: Rows, spare: Rows, keeps_R: bool = True) -> tuple[Rows, Factors]:
    """Factor by modified Gram-Schmidt, as loops over vectors that stay inside XLA's one kernel."""
    fixed = lax.stop_gradient(P)
    squares = jnp.sum(fixed**2, axis=1)
    Q, L, inverses = _gram_schmidt(keeps_R, P, squares)
    Q += jnp.where(inverses[:, None] == 0, spare, 0)
    return Q, Factors(L if L is None else L.T, inverses, array_rounding(fixed, squares))


def lane_gram_schmidt(P: Sequence[Float[Array, "n lane"]], spare: Any) -> tuple[PyTree, Factors]:
    """Factor a batch that lies along the last axis, by modified Gram-Schmidt.

    Each vector is an array of its own, and sums over its coordinates are written out. An overlap
    reads the vector entry by entry, so that XLA fuses the projection before it into the sum.
    """
    k, n, zero = len(P), len(P[0]), jnp.zeros_like(P[0][0])
    Q: list[Array] = []
    inverses: list[Array] = []
    R = [[zero] * k for _ in P]
    for j, z in enumerate(P):
        entries = list(z)
        for i, q in enumerate(Q):
            R[i][j] = once(jnp.where(inverses[i] == 0, 0, _dot(q, entries)))
            z = z - R[i][j] * q
            entries = [a - R[i][j] * b for a, b in zip(entries, q, strict=True)]
            if (j - 1 - i) % _PROJECTIONS_PER_PASS == 0:
                z = once(z)
                entries = list(z)
        square, removed = _dot(z, z), _total([zero, *(R[i][j] ** 2 for i in range(j))])
        inverse = _inverse_root(square, removed)
        R[j][j] = square * inverse
        Q.append(once(jnp.where(inverse == 0, spare[j, :, None], z * inverse)))
        inverses.append(inverse)
    rows = [_total(abs(p[i]) for p in P) for i in range(n)]
    sizes = rows if k == n else [_total(map(abs, P[0]))]
    rounding = _rounding(_total(rows), k, functools.reduce(jnp.minimum, sizes) == 0)
    return tuple(Q), Factors(jnp.array(R), tuple(inverses), rounding)


def householder(P: Rows, spare: Rows, keeps_R: bool = True) -> tuple[Array, Factors]:
    """Factor by LAPACK's QR. Its Q is orthonormal whatever is lost, so it needs no spare."""
    Q, R = jnp.linalg.qr(P.T)
    rounding = array_rounding(P, jnp.sum(R * R, axis=0))
    return Q.T, Factors(R, inverse_length(abs(jnp.diagonal(R))), rounding)

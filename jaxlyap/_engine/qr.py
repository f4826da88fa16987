"""Three ways to factor k vectors as P = QR, and what rounding does to the diagonal of R.

Vectors are rows here. A vector that the step has crushed below rounding is *lost*: it has no
direction left, so a spare vector takes its place and the later ones are not disturbed.
"""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .log import log

Vector = tuple[Float[Array, ""], ...]

# A lost vector is recorded as a huge noise. The marks are so far apart that a sum over any run
# still tells honest noise, an unresolved step and an exactly singular one from each other.
UNRESOLVED, SINGULAR = 1e12, 1e25
_MOST_NOISE = 0.1


class Factors(NamedTuple):
    Q: PyTree
    R: Float[Array, "k k"]
    logs: PyTree
    noise: PyTree


# XLA copies cheap arithmetic into every consumer, but computes a division or a root only once.
# So the next three functions each end in one, and all else is derived from their results.


def _rounding(size: Array, terms: float, has_zero_row: Array) -> Float[Array, ""]:
    """The absolute error to expect in R, given the sum of |P| over about `terms` lengths.

    It is negative, or zero, if the Jacobian is singular by its form and not by cancellation.
    """
    scale = terms / float(jnp.finfo(size.dtype).eps)
    return lax.stop_gradient(size / jnp.where(has_zero_row, -scale, scale))


def _unless_below(value: Array, floor: Array) -> Array:
    """inf for a value that is lost, and NaN for one that overflowed."""
    is_lost = value < floor + jnp.finfo(value.dtype).tiny
    return jnp.where(is_lost, jnp.inf, jnp.where(value < jnp.inf, value, jnp.nan))


@jax.custom_jvp
def _inverse_root(square: Array, rounding: Array) -> Array:
    """1 / sqrt(square), or 0 for a lost vector."""
    return lax.rsqrt(_unless_below(square, (rounding * (1 / _MOST_NOISE)) ** 2))


@jax.custom_jvp
def _inverse(length: Array, rounding: Array) -> Array:
    """1 / length, or 0 for a lost vector."""
    return 1 / _unless_below(length, abs(rounding) * (1 / _MOST_NOISE))


_inverse_root.defjvps(lambda dot, out, *_: -0.5 * out * (out * (out * dot)), None)
_inverse.defjvps(lambda dot, out, *_: -out * (out * dot), None)


def _grade(inverse: Array, rounding: Array, later: Array) -> tuple[Array, Array]:
    """The log of a length (0 if lost) and its noise. `later` sums the later inverses."""
    # Only trailing vectors belong to -inf; an earlier one is lost because it had aligned.
    mark = jnp.where((rounding <= 0) & (later == 0), SINGULAR, UNRESOLVED).astype(inverse.dtype)
    noise = jnp.where(inverse == 0, mark, abs(rounding) * inverse)
    return -log(jnp.where(inverse == 0, 1, inverse)), lax.stop_gradient(noise)


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _dot(a: Vector, b: Vector) -> Array:
    return _total(map(operator.mul, a, b))


def _complete(Q: Sequence[Vector]) -> Vector:
    """The last vector of an orthonormal basis in two or three dimensions."""
    if len(Q) == 1:
        return (-Q[0][1], Q[0][0])
    a, b = Q
    return (a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0])


def scalar_gram_schmidt(P: Sequence[Vector], spare: Sequence[Vector]) -> Factors:
    """Modified Gram-Schmidt written out over scalars, so that `vmap` fills the vector lanes."""
    k, n, zero = len(P), len(P[0]), jnp.zeros((), P[0][0].dtype)
    rows = [_total(abs(p[i]) for p in P) for i in range(n)]
    has_zero_row = functools.reduce(operator.or_, (row == 0 for row in rows))
    rounding = _rounding(_total(rows), k, has_zero_row)
    Q: list[Vector] = []
    R, inverses = [[zero] * k for _ in P], []
    for j, z in enumerate(P):
        if j == n - 1 and n <= 3:
            # The others fix the last direction, which saves a root.
            Q.append(_complete(Q) if Q else (zero + 1,))
            for i, q in enumerate(Q):
                R[i][j] = _dot(q, z)
            inverses.append(_inverse(abs(R[j][j]), rounding))
            continue
        for i, q in enumerate(Q):
            R[i][j] = jnp.where(inverses[i] == 0, 0, _dot(q, z))
            z = tuple(a - R[i][j] * b for a, b in zip(z, q, strict=True))
        square = _dot(z, z)
        inverse = _inverse_root(square, rounding)
        R[j][j] = square * inverse
        pairs = zip(spare[j], z, strict=True)
        Q.append(tuple(jnp.where(inverse == 0, a, b * inverse) for a, b in pairs))
        inverses.append(inverse)
    grades = (_grade(inverses[j], rounding, _total([zero, *inverses[j + 1 :]])) for j in range(k))
    logs, noise = zip(*grades, strict=True)
    return Factors(tuple(Q), jnp.array(R), logs, noise)


def _array_rounding(P: Float[Array, "k n"]) -> Float[Array, ""]:
    rows = jnp.sum(abs(P), axis=0)
    return _rounding(jnp.sum(rows), math.sqrt(P.size), jnp.any(rows == 0))


def _graded(Q: Array, R: Array, inverses: Array, rounding: Array) -> Factors:
    later = jnp.triu(jnp.ones_like(R), 1) @ inverses
    return Factors(Q, R, *_grade(inverses, rounding, later))


def array_gram_schmidt(P: Float[Array, "k n"], spare: Float[Array, "k n"]) -> Factors:
    """Modified Gram-Schmidt as a loop over vectors, which stays inside XLA's one kernel."""
    rounding, index = _array_rounding(P), jnp.arange(len(P))

    def project_out(Z: Array, j: Array) -> tuple[Array, Any]:
        z = Z[j]
        overlaps = jnp.dot(Z, z, precision=lax.Precision.HIGHEST)
        inverse = _inverse_root(overlaps[j], rounding)
        share = jnp.where(index > j, overlaps * inverse * inverse, 0)
        return Z - share[:, None] * z, (overlaps * inverse, inverse)

    Z, (R, inverses) = lax.scan(project_out, P, index)
    Q = jnp.where(inverses[:, None] == 0, spare, Z * inverses[:, None])
    return _graded(Q, jnp.triu(R), inverses, rounding)


def householder(P: Float[Array, "k n"], spare: Float[Array, "k n"]) -> Factors:
    """LAPACK's QR, or the GPU's. Its Q is orthonormal whatever is lost, so it needs no spare."""
    rounding = _array_rounding(P)
    Q, R = jnp.linalg.qr(P.T)
    return _graded(Q.T, R, _inverse(abs(jnp.diagonal(R)), rounding), rounding)

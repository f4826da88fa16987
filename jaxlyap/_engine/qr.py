"""Three ways to factor k vectors as P = QR, and what rounding does to the diagonal of R.

Vectors are rows here. A vector that the step has crushed below rounding is *lost*: it has no
direction left, so a spare vector takes its place and the later ones are not disturbed.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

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


class _Resolution(NamedTuple):
    rounding: Float[Array, ""]
    """The absolute rounding error to expect in any entry of R."""
    has_zero_row: Bool[Array, ""]
    """Whether the Jacobian is singular by its form, and not by cancellation."""

    def is_lost(self, squared_length: Array) -> Array:
        tiny = jnp.finfo(squared_length.dtype).tiny
        return squared_length < (self.rounding / _MOST_NOISE) ** 2 + tiny

    def grade(
        self, length: Array, inverse: Array, lost: Array, rest_lost: Array
    ) -> tuple[Array, Array]:
        """The log of a length (1 if lost) and the noise of that log."""
        # Only trailing vectors belong to -inf; an earlier one is lost because it had aligned.
        mark = jnp.where(self.has_zero_row & rest_lost, SINGULAR, UNRESOLVED).astype(length.dtype)
        return log(length), jnp.where(lost, mark, lax.stop_gradient(self.rounding * inverse))


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _dot(a: Vector, b: Vector) -> Array:
    return _total(map(operator.mul, a, b))


def _resolution(P: Float[Array, "k n"]) -> _Resolution:
    P = lax.stop_gradient(P)
    squares = jnp.sum(P * P, axis=0)
    rounding = jnp.finfo(P.dtype).eps * jnp.sqrt(jnp.sum(squares))
    return _Resolution(rounding, jnp.any(jnp.all(P == 0, axis=0)))


def _complete(Q: Sequence[Vector]) -> Vector:
    """The last vector of an orthonormal basis in two or three dimensions."""
    if len(Q) == 1:
        return (-Q[0][1], Q[0][0])
    a, b = Q
    return (a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0])


def scalar_gram_schmidt(P: Sequence[Vector], spare: Sequence[Vector]) -> Factors:
    """Modified Gram-Schmidt written out over scalars, so that `vmap` fills the vector lanes."""
    k, n, dtype = len(P), len(P[0]), P[0][0].dtype
    rows = [_total(abs(lax.stop_gradient(p[i])) for p in P) for i in range(n)]
    resolution = _Resolution(
        _total(rows) * (jnp.finfo(dtype).eps / k),
        functools.reduce(operator.or_, (row == 0 for row in rows)),
    )
    Q: list[Vector] = []
    kept: list[Vector] = []
    R = [[jnp.zeros((), dtype)] * k for _ in P]
    diagonal = []
    for j, z in enumerate(P):
        if j == n - 1 and n <= 3:
            # The others fix the last direction, which saves a root.
            q = _complete(Q) if Q else (jnp.ones((), dtype),)
            for i, earlier in enumerate([*Q, q]):
                R[i][j] = _dot(earlier, z)
            lost = R[j][j] == 0 if n == 1 else resolution.is_lost(R[j][j] ** 2)
            length = jnp.where(lost, 1, abs(R[j][j]))
            inverse = 1 / length
        else:
            for i, earlier in enumerate(kept):
                R[i][j] = _dot(earlier, z)
                z = tuple(a - R[i][j] * b for a, b in zip(z, earlier, strict=True))
            square = _dot(z, z)
            lost = resolution.is_lost(square)
            square = jnp.where(lost, 1, square)
            inverse = lax.rsqrt(square)
            length = square * inverse
            R[j][j] = jnp.where(lost, 0, length)
            kept.append(tuple(a * jnp.where(lost, 0, inverse) for a in z))
            q = tuple(jnp.where(lost, a, b * inverse) for a, b in zip(spare[j], z, strict=True))
        Q.append(q)
        diagonal.append((length, inverse, lost))
    grades = [
        resolution.grade(*entry, functools.reduce(operator.and_, (e[2] for e in diagonal[j:])))
        for j, entry in enumerate(diagonal)
    ]
    logs, noise = zip(*grades, strict=True)
    return Factors(tuple(Q), jnp.array(R), logs, noise)


def _graded(Q: Array, R: Array, lost: Array, resolution: _Resolution) -> Factors:
    length = jnp.where(lost, 1, abs(jnp.diagonal(R)))
    index = jnp.arange(len(lost))
    rest_lost = index > jnp.max(jnp.where(lost, -1, index))
    return Factors(Q, R, *resolution.grade(length, 1 / length, lost, rest_lost))


def array_gram_schmidt(P: Float[Array, "k n"], spare: Float[Array, "k n"]) -> Factors:
    """Modified Gram-Schmidt as a loop over vectors, which stays inside XLA's one kernel."""
    resolution = _resolution(P)
    index = jnp.arange(len(P))

    def project_out(Z: Array, j: Array) -> tuple[Array, Array]:
        z = Z[j]
        overlaps = Z @ z
        lost = resolution.is_lost(overlaps[j])
        share = jnp.where((index > j) & ~lost, overlaps / jnp.where(lost, 1, overlaps[j]), 0)
        return Z - share[:, None] * z, overlaps

    Z, overlaps = lax.scan(project_out, P, index)
    squares = jnp.diagonal(overlaps)
    lost = resolution.is_lost(squares)
    inverse = lax.rsqrt(jnp.where(lost, 1, squares))[:, None]
    Q = jnp.where(lost[:, None], spare, Z * inverse)
    return _graded(Q, jnp.triu(overlaps * inverse), lost, resolution)


def householder(P: Float[Array, "k n"], spare: Float[Array, "k n"]) -> Factors:
    """LAPACK's QR, or the GPU's. Its Q is orthonormal whatever is lost, so it needs no spare."""
    resolution = _resolution(P)
    Q, R = jnp.linalg.qr(P.T)
    return _graded(Q.T, R, resolution.is_lost(jnp.diagonal(R) ** 2), resolution)

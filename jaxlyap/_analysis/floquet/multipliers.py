"""The eigenvalues of a product of matrices, each to its own relative accuracy.

The product is never formed, since its small eigenvalues would drown. A frame goes round and round
it instead, and settles wherever two neighbours differ much in size. What is left unsettled are
*clusters* of like size, whose small blocks have harmless eigenvalue problems.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from ..._backend.linalg import dot, householder_qr
from ..._engine.spaces import generic_frame

_LAPS = 16
"""The frame goes round the cycle this many times, which separates multipliers of different size."""


class Multipliers(NamedTuple):
    logs: Float[Array, " n"]
    """Of their sizes, descending."""
    phases: Complex[Array, " n"]
    doubt: Float[Array, ""]
    """How far the sum of the logs is from that of the determinants."""


def least(dtype: np.dtype) -> float:
    """A factor that shrinks a vector to this is taken to be singular."""
    return float(np.finfo(dtype).tiny) ** 0.7


def _factored(Y: Float[Array, "n n"]) -> tuple[Array, Array]:
    """Householder's method keeps the digits of small rows only if they come last."""
    sizes = jnp.max(abs(Y), axis=1)
    spare = least(Y.dtype) / 10 * generic_frame(len(Y), len(Y)).astype(Y.dtype)
    order = jnp.argsort(-sizes)
    Q, R = householder_qr(jnp.where(sizes[:, None] == 0, spare, Y)[order])
    signs = jnp.where(jnp.diagonal(R) < 0, -1, 1).astype(Y.dtype)
    return (Q * signs)[jnp.argsort(order)], R * signs[:, None]


def _lap(factors: Float[Array, "m n n"], Q: Array) -> tuple[Array, Array, Array, Array]:
    """The product takes Q to Q' diag(exp(logs)) N. Also which vectors vanished on the way."""
    floor = least(Q.dtype)

    def through(carry: tuple[Array, ...], A: Array) -> tuple[tuple[Array, ...], None]:
        Q, logs, N, has_vanished = carry
        Q, R = _factored(dot(A, Q))
        lengths = jnp.maximum(jnp.diagonal(R), floor)
        gains = jnp.exp(jnp.triu(jnp.minimum(logs - logs[:, None], -np.log(floor))))
        N = dot(jnp.fill_diagonal(R / lengths[:, None], 1, inplace=False) * gains, N)
        return (Q, logs + jnp.log(lengths), N, has_vanished | (lengths <= floor)), None

    first: Any = Q, 0 * Q[0], jnp.eye(len(Q), dtype=Q.dtype), jnp.zeros(len(Q), bool)
    return lax.scan(through, first, factors)[0]  # type: ignore[return-value]


def multipliers(factors: Float[Array, "m n n"]) -> Multipliers:
    """Of the product in which the first factor acts first."""
    n, dtype = factors.shape[-1], factors.dtype

    def once_round(Q: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        after, *rest = _lap(factors, Q)
        return after, (dot(Q.T, after), *rest)

    laps = lax.scan(once_round, jnp.asarray(generic_frame(n, n).T, dtype), length=_LAPS)[1]
    U, logs, N, has_vanished = (part[-1] for part in laps)
    # What the vectors before each place still leak into those from it on.
    below_left = lax.cummax(lax.cummax(lax.stop_gradient(abs(U)), 1), 0, reverse=True)
    leaks = jnp.pad(jnp.diagonal(below_left, -1), (1, 0))
    places = np.arange(n)
    first = lax.cummax(jnp.where(leaks < np.finfo(dtype).eps ** 0.9, places, 0))

    def at(place: Array) -> tuple[Array, Array]:
        is_in = first == first[place]
        top, block = jnp.max(jnp.where(is_in, logs, -np.inf)), is_in & is_in[:, None]
        scaled = jnp.exp(jnp.where(is_in, logs - top, 0))[:, None] * jnp.where(block, N, 0)
        values = jnp.linalg.eigvals(dot(jnp.where(block, U, 0), scaled))
        value = values[jnp.argsort(-abs(values))[place - first[place]]]
        size = abs(value)
        return top + jnp.log(size), lax.complex(value.real / size, value.imag / size)

    found, phases = lax.map(at, places)
    doubt = abs(jnp.sum(jnp.where(has_vanished, 0, found - logs)))
    found = jnp.where(has_vanished, -np.inf, found)
    order = jnp.argsort(-found)
    return Multipliers(found[order], jnp.where(has_vanished, 1, phases)[order], doubt)

"""When, within one step of a flow, the tangent vectors grew or the state moved.

A weighted average normally gives all that happens in a step the weight of that step. If the flow
has jumps, that loses digits, and it hides from autodiff how the jumps drift when a parameter
changes the period. So a timed step also keeps a few moments in time of what it measures. From
those, a weight that is a cubic within the step can be applied at each instant.
"""

import functools
import operator
from collections.abc import Sequence
from math import comb
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

_POWERS = 4
"""A timed step keeps this many moments, which is enough for a cubic weight."""
_ROOTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(_POWERS)
NODES, NODE_SHARES = (_ROOTS + 1) / 2, _GAUSS_WEIGHTS / 2
"""The places within a step, from 0 to 1, at which a weight is read; and the share of each."""

Change = Float[Array, " entry"]
"""An amount of what is timed: one entry for each tangent vector, or for each coordinate."""
Moments = Float[Array, "power entry"]


class Timing(NamedTuple):
    """The integrals of u^j dy for j = 0 to 3, where y is what is timed.

    The time u is in units of `dt`. It runs from 0 to 1 over the latest step.
    """

    moments: Moments
    turns: Float[Array, " n"] | None
    """None if y is the logarithm of each vector's length. Otherwise y is the state, and this is the
    period of each coordinate, or 0. A reset by whole periods does not count as a move."""

    @classmethod
    def of_stretches(cls, k: int, dtype: np.dtype) -> "Timing":
        return cls(np.zeros((_POWERS, k), dtype), None)  # type: ignore[arg-type]

    @classmethod
    def of_moves(cls, turns: Float[Array, " n"]) -> "Timing":
        return cls(np.zeros((_POWERS, len(turns)), turns.dtype), turns)  # type: ignore[arg-type]

    def plus(self, moments: Moments) -> "Timing":
        return self._replace(moments=self.moments + moments)

    def with_piece(
        self, start: Any, end: Any, change: Change, lag: Moments | None = None
    ) -> "Timing":
        """Add a piece of a step. With no `lag`, y is taken to change at a steady rate."""
        lag = steady_lag(start, end - start, change) if lag is None else lag
        return self.plus(by_powers(end, change) - lag)

    def one_step_later(self) -> "Timing":
        """Return the same moments, with u counted from the end of the latest step."""
        powers = range(_POWERS)
        shift = np.array([[comb(j, i) * (-1) ** (j + i) for i in powers] for j in powers])
        return self._replace(moments=_mixed(shift, self.moments))

    def unevenness(self, steps: int) -> Float[Array, "node entry"]:
        """Return how much more of the change falls to each node than would at a steady rate.

        The nodes lie within the last `steps` steps together. The entries of a column sum to zero.
        """
        nodes = NODES * steps - (steps - 1)
        to_nodes = np.linalg.inv(np.vander(nodes, increasing=True).T)
        to_nodes[:, 0] -= NODE_SHARES
        return _mixed(to_nodes, self.moments)


def _mixed(matrix: np.ndarray, moments: Moments) -> Moments:
    """Their product, written out, since a call of a library would end the loop's one kernel."""
    columns = matrix.T.astype(moments.dtype)
    terms = (column[:, None] * row[None] for column, row in zip(columns, moments, strict=True))
    return functools.reduce(operator.add, terms)


def by_powers(u: Any, change: Change) -> Moments:
    """Return the moments of a change that comes all at the time `u`."""
    return jnp.stack([u**power * change for power in range(_POWERS)])


def quadrature_rows(nodes: Sequence[float], weights: Sequence[float]) -> list[np.ndarray]:
    """Return the rows that take y at the nodes of a quadrature to the `means` of `lag_of`."""
    return [np.multiply(weights, np.power(nodes, power)) for power in range(_POWERS - 1)]


def lag_of(start: ArrayLike, length: ArrayLike, means: Sequence[Change]) -> Moments:
    """Return how far a piece's moments fall short of those of a change that came all at its end.

    That is the integral of y d(u^j), with y counted from the start of the piece. `means` are those
    of y, s y and s² y, where s runs from 0 to 1 over the piece.
    """
    y, sy, ssy = (mean * length ** (power + 1) for power, mean in enumerate(means))
    return jnp.stack([0 * y, y, 2 * (start * y + sy), 3 * (start**2 * y + 2 * start * sy + ssy)])


def steady_lag(start: ArrayLike, length: ArrayLike, change: Change) -> Moments:
    """Return the lag of a piece over which y changes at a steady rate."""
    return lag_of(start, length, [change / 2, change / 3, change / 4])

"""This module describes one lap of a periodic orbit, and finds it in the last states of a map."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._base import xp

_SETTLED = 6
"""A cycle attracts, as far as a run can tell, if it has shrunk distances by e to this power."""
_NEAR = 10
"""A return counts if it misses by no more than so many times the distance left to the cycle."""

RIVAL_RETURN = 1000
"""An orbit may converge to its cycle from alternate sides, and so seem to have twice the period.
An earlier return is suspected of that if its miss is under this many times the later one's."""


class Lap(NamedTuple):
    """A lap is one period of an orbit. Its fields are NaN if the orbit was not seen to return."""

    period: Float[Array, ""]
    peaks: Float[Array, " n"]
    """How many local maxima each coordinate has within the period."""

    @property
    def is_found(self) -> Bool[Array, ""]:
        return ~xp.isnan(self.period)

    def only_if(self, condition: Array) -> "Lap":
        return Lap(*(xp.where(condition, part, np.nan) for part in self))


class Approach(NamedTuple):
    """An approach says how fast an orbit nears its cycle, which decides what is a return."""

    rate: Float[Array, ""]
    """The exponent across the cycle if that is clearly negative, and otherwise 0."""
    span: Float[Array, ""]
    """The time that the run took."""

    @property
    def attracts(self) -> Bool[Array, ""]:
        return self.rate * self.span < -_SETTLED

    @property
    def slack(self) -> Float[Array, ""]:
        """Return a generous bound on the share of its first distance that the orbit has left."""
        return xp.where(self.attracts, xp.exp(self.rate * self.span / 2), 0)

    def distance_left(self, miss: Array, time: ArrayLike) -> Array:
        """Bound the distance to the cycle, for a return that has this `miss` after this `time`."""
        return miss / xp.maximum(-xp.expm1(self.rate * time), np.finfo(miss.dtype).eps)


def _peaks(moves: Float[Array, "step n"], lag: Array, noise: Array) -> Float[Array, " n"]:
    """Count where a rise is followed by a fall, in a cycle that repeats the last `lag` moves."""
    steps = np.arange(2 * len(moves))
    repeated = xp.take(moves, len(moves) - lag + steps % lag)
    signs = xp.where(abs(repeated) > noise, xp.sign(repeated), 0)
    trends = xp.take_along_axis(signs, xp.cummax(xp.where(signs != 0, steps[:, None], 0)), 0)
    is_in_second_lap = (steps[1:] >= lag) & (steps[1:] < 2 * lag)
    is_peak = (trends[:-1] > 0) & (signs[1:] < 0) & is_in_second_lap[:, None]
    return xp.sum(is_peak, axis=0).astype(moves.dtype)


def lap_of_a_map(
    states: Float[Array, "step n"],
    misses: Float[Array, " lag"],
    noise: Float[Array, ""],
    extent: Float[Array, ""],
    approach: Approach,
) -> Lap:
    """Find the least number of steps after which the last of the `states` recurs.

    `misses` holds the distances from that state to those 1, 2, ... steps before it. A distance
    under `noise` is nothing, and `extent` is the size of the whole orbit.
    """
    lags = np.arange(1, len(misses) + 1)
    left = xp.min(approach.distance_left(misses, lags.astype(misses.dtype)))
    allowed = noise + xp.where(left < approach.slack * extent, _NEAR * left, 0)
    is_back = misses <= allowed
    first = xp.argmax(is_back)
    lag, miss = xp.take(lags, first), xp.take(misses, first)
    is_halfway = (2 * lags == lag) & (misses <= RIVAL_RETURN * miss) & (miss <= noise)
    lag = xp.where(xp.any(is_halfway), lag // 2, lag)
    peaks = _peaks(xp.diff(states, axis=0), lag, xp.maximum(allowed, xp.take(misses, lag - 1)))
    return Lap(lag.astype(states.dtype), peaks).only_if(xp.any(is_back))

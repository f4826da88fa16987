"""The rotation number of a quasiperiodic series, from its closest returns.

No centre or projection is needed, so the circle may loop. An orbit may also visit several circles
in turn; the angle then advances once in each round of them.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..._base import xp
from ..._engine.basis import envelope, open_windows
from ..._engine.window import Window
from ...weights import Bump

BUMP = Bump(0.5)
"""Narrower than the default, which pays where ten digits are wanted."""
_DELAYS = (0, 1, 2, 3, 5, 8, 13, 21, 34)
"""Values this many steps apart stand in for the state."""


def bump_window(length: Any) -> Window:
    return jax.tree.map(lambda leaf: leaf[0], open_windows([BUMP], length, length))


class Returns(NamedTuple):
    """Two successive denominators of the rotation number's continued fraction, in steps."""

    closest: Int[Array, ""]
    previous: Int[Array, ""]
    distance: Float[Array, ""]
    """Of the closest, as a share of the typical one."""

    @property
    def circles(self) -> Int[Array, ""]:
        return xp.gcd(self.closest, self.previous)


def smoothed(logs: Float[Array, " t"]) -> Float[Array, " t"]:
    """A bounded function of R², which is smooth where ln R is not."""
    return xp.tanh(xp.exp(2 * (logs - xp.stop_gradient(xp.mean(logs)))) / 8)


def closest_returns(series: Float[Array, " t"], stop: Int[Array, ""] | int) -> Returns:
    """To the last value before `stop`, from within an eighth of that many steps."""
    lags = np.arange(1, len(series) // 8)
    gaps = (
        xp.take(series, stop - 1 - delay - lags) - xp.take(series, stop - 1 - delay)
        for delay in _DELAYS
    )
    squares = xp.where(lags < stop // 8, sum(gap**2 for gap in gaps), np.nan)
    closest = xp.argmin(xp.where(xp.isnan(squares), np.inf, squares))
    previous = xp.argmin(xp.where(lags <= closest, squares, np.inf))
    distance = xp.sqrt(
        xp.take(squares, closest) / (xp.nansum(squares) / xp.sum(~xp.isnan(squares)))
    )
    return Returns(closest + 1, previous + 1, distance)


class Rotation(NamedTuple):
    """Each round of the circles adds `numerator / denominator + excess` to the angle, in turns.

    The fraction is kept in integers, so that rounding does not grow with time.
    """

    numerator: Int[Array, ""]
    denominator: Int[Array, ""]
    excess: Float[Array, ""]
    circles: Int[Array, ""]

    def angle(self, t: Int[Array, "*t"]) -> Float[Array, "*t"]:
        rounds = t // self.circles
        return rounds * self.numerator % self.denominator / self.denominator + rounds * self.excess


def rotation_of(series: Float[Array, " t"], steps: Int[Array, ""], returns: Returns) -> Rotation:
    """From the first `steps` of a smooth series. It may be mirrored, which changes no average."""
    circles, t = returns.circles, xp.arange(len(series))
    denominator, previous = returns.closest // circles, returns.previous // circles
    # Successive fractions p' / q' and p / q have q' p - p' q = ±1.
    numerator = xp.argmax(t[: len(t) // 8] * previous % denominator == 1)
    fraction = Rotation(numerator, denominator, xp.zeros(()), circles)
    # What the fraction leaves out turns the first harmonic between two halves of the series.
    half = steps // 2 // circles * circles
    weights = envelope(BUMP, (t % half) * 1.0, half * 1.0) * (t % circles == 0)
    turned = weights * xp.exp(-2j * np.pi * xp.stop_gradient(fraction.angle(t)))
    waves = turned * xp.stack([series, series**2])
    early, late = (xp.sum(waves * (t // half == part), axis=1) for part in (0, 1))
    turn = xp.vdot(early, late)
    turn = xp.where(abs(turn) > 1e-20, turn, 1)
    return fraction._replace(excess=xp.angle(turn) / (2 * np.pi * (half // circles)))

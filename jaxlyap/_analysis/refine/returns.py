"""The rotation number of a quasiperiodic series, from its closest returns.

No centre or projection is needed, so the circle may loop. An orbit may also visit several circles
in turn; the angle then advances once in each round of them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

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
        return jnp.gcd(self.closest, self.previous)


def smoothed(logs: Float[Array, " t"]) -> Float[Array, " t"]:
    """A bounded function of R², which is smooth where ln R is not."""
    return jnp.tanh(jnp.exp(2 * (logs - lax.stop_gradient(jnp.mean(logs)))) / 8)


def closest_returns(series: Float[Array, " t"], stop: Int[Array, ""] | int) -> Returns:
    """To the last value before `stop`, from within an eighth of that many steps."""
    lags = np.arange(1, len(series) // 8)
    gaps = (series[stop - 1 - delay - lags] - series[stop - 1 - delay] for delay in _DELAYS)
    squares = jnp.where(lags < stop // 8, sum(gap**2 for gap in gaps), jnp.nan)
    closest = jnp.nanargmin(squares)
    previous = jnp.argmin(jnp.where(lags <= closest, squares, jnp.inf))
    distance = jnp.sqrt(squares[closest] / jnp.nanmean(squares))
    return Returns(jnp.maximum(closest, 0) + 1, previous + 1, distance)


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
    circles, t = returns.circles, jnp.arange(len(series))
    denominator, previous = returns.closest // circles, returns.previous // circles
    # Successive fractions p' / q' and p / q have q' p - p' q = ±1.
    numerator = jnp.argmax(t[: len(t) // 8] * previous % denominator == 1)
    fraction = Rotation(numerator, denominator, jnp.zeros(()), circles)
    # What the fraction leaves out turns the first harmonic between two halves of the series.
    half = steps // 2 // circles * circles
    weights = envelope(BUMP, (t % half) * 1.0, half * 1.0) * (t % circles == 0)
    turned = weights * jnp.exp(-2j * np.pi * lax.stop_gradient(fraction.angle(t)))
    waves = turned * jnp.stack([series, series**2])
    early, late = (jnp.sum(waves * (t // half == part), axis=1) for part in (0, 1))
    turn = jnp.vdot(early, late)
    turn = jnp.where(abs(turn) > 1e-20, turn, 1)
    return fraction._replace(excess=jnp.angle(turn) / (2 * np.pi * (half // circles)))

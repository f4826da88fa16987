"""One weight over one horizon: the rows that the series is summed against, and their meaning.

The rows are the weight's envelope times orthonormal polynomials. Summed against them, a series
and a few known *probes* (1, then powers of 1/t) give everything: the weight is the combination of
the first rows that returns 1 on the constant and cancels the powers it should, and what the
probes cannot explain of the series is noise, whose size is the error. See docs/method.md.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact


class Average(NamedTuple):
    value: Inexact[Array, "..."]
    error: Float[Array, "..."]


class Window(eqx.Module):
    order: int = eqx.field(static=True)
    steps: Float[Array, ""]
    age: Float[Array, ""]
    """Steps that the frame had taken when the window opened."""
    centre: Float[Array, ""]
    spread: Float[Array, ""]
    coefficients: Float[Array, "row power"]
    """Of each row's polynomial, in powers of (t - centre) / spread. Zero for an unusable row."""
    norm: Float[Array, ""]
    """The first row is the envelope over this."""

    def polynomials(self, t: Float[Array, " t"]) -> Float[Array, "row t"]:
        u = (t - self.centre) / self.spread
        polynomials = self.coefficients[:, -1:]
        for power in range(len(self.coefficients) - 2, -1, -1):
            polynomials = polynomials * u + self.coefficients[:, power, None]
        return polynomials

    def probes(self, t: Float[Array, " t"]) -> list[Float[Array, " t"]]:
        """Powers of 1/t, shifted and scaled so that they differ over the window."""
        t = jnp.maximum(t, 0) + 0.5
        v = (2 - 4 * t / self.steps) * self._midlife / (self.age + t)
        return [v**power for power in range(self.order + 2)]

    @property
    def _midlife(self) -> Float[Array, ""]:
        return self.age + self.steps / 2

    def solve(self, probes: list[Float[Array, " row"]]) -> "Solution":
        probe_sums = jnp.stack(probes, axis=1)
        cancelled = self.order + 1
        # What each probe tends to as t grows: the weight must return just that.
        limit = -4 * self._midlife / self.steps
        limits = jnp.stack([limit**power for power in range(cancelled + 1)])
        if cancelled == 1:
            mix = 1 / probe_sums[0, :1]
        else:
            mix = jnp.linalg.solve(probe_sums[:cancelled, :cancelled].T, limits[:cancelled])
        probe_sums = lax.stop_gradient(probe_sums)
        directions: list[Array] = []
        for column in probe_sums.T:
            rest = _without(column, directions * min(cancelled, 2))  # Twice if nearly parallel.
            length = jnp.linalg.norm(rest)
            directions.append(rest / jnp.where(length > 0, length, 1))
        bias = jnp.sum(mix * probe_sums[:cancelled, -1]) - limits[-1]
        return Solution(
            mix=mix,
            directions=jnp.stack(directions),
            contrasts=jnp.sum(jnp.any(self.coefficients != 0, axis=1)) - cancelled,
            drift_gain=abs(bias) / jnp.where(length > 0, length, 1),
            reciprocal_age=(1 - probe_sums[0, 1] / probe_sums[0, 0] / limit) / self._midlife,
        )


class Solution(NamedTuple):
    """How to read the sums of any series over a window."""

    mix: Float[Array, " cancelled"]
    """The weight, as a combination of the first rows."""
    directions: Float[Array, "probe row"]
    """The probes' sums, made orthonormal. The last is the first drift that is not cancelled."""
    contrasts: Array
    drift_gain: Float[Array, ""]
    """The bias that such a drift causes, over what the contrasts see of it."""
    reciprocal_age: Float[Array, ""]
    """The mean of 1/t under the envelope: the exponent that linear growth appears to have."""

    @property
    def is_valid(self) -> Array:
        return jnp.all(jnp.isfinite(self.mix))

    def average(self, sums: Inexact[Array, " row"], hidden_drift: Array | float = 0.0) -> Average:
        """The mean of a series. A drift of up to `hidden_drift` is assumed to hide in its noise."""
        value = jnp.sum(self.mix * sums[: len(self.mix)])
        sums, mix = lax.stop_gradient((sums, self.mix))
        size = jnp.linalg.norm(mix)
        residual = _without(sums, list(self.directions[:-1]))
        along = abs(jnp.sum(self.directions[-1] * residual))
        across = jnp.linalg.norm(_without(residual, [self.directions[-1]]))
        freedom = jnp.maximum(self.contrasts, 2).astype(across.dtype)
        level = jnp.sqrt((along**2 + across**2) / freedom)
        evident = self.drift_gain * jnp.maximum(along - 4 * across / jnp.sqrt(freedom - 1), 0)
        drift = jnp.minimum(self.drift_gain * (along + level), jnp.maximum(evident, hidden_drift))
        eps = jnp.finfo(level.dtype).eps
        rounding = 2 * eps * abs(sums[0]) * size
        # A frame that is still turning between two exponents drifts by the square of its bias.
        turning = jnp.where(along > 100 * (rounding + eps) / size, evident, 0)
        drift = jnp.maximum(drift, jnp.sqrt(turning * hidden_drift) * (len(mix) == 1))
        error = jnp.sqrt((level * size) ** 2 + drift**2) + rounding
        return Average(value, lax.stop_gradient(jnp.where(self.contrasts > 1, error, jnp.inf)))


def _without(vector: Array, directions: list[Array]) -> Array:
    for direction in directions:
        vector = vector - direction * jnp.sum(direction * vector)
    return vector

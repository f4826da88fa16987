"""The slope of the exponents along one parameter, from an ensemble of orbits spread along it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._backend.linalg import dot
from ..._base import xp
from ..._engine import driver
from ..._tracing.staged import numpy_or_jit

RADII = (0.05, 0.0125, 0.003)
"""These radii are tried in turn, as shares of the parameter."""
_FEWEST_SURVIVORS = 12
"""The slope is NaN if fewer members than this have not failed."""


class Response(NamedTuple):
    slope: Float[Array, " k"]
    error: Float[Array, " k"]
    radius: Float[Array, ""]
    failed: Float[Array, ""]
    """The fraction of the members that escaped or failed."""
    is_smooth: Bool[Array, ""]


def offsets(members: int) -> Float[np.ndarray, " member"]:
    """Evenly in (-1, 1), so that a periodic window is met in proportion to its width."""
    return (2 * np.arange(members) + 1) / members - 1


@numpy_or_jit
def regress(
    value: Float[Array, "member k"],
    error: Float[Array, "member k"],
    radius: Float[Array, ""],
    shares_noise: bool,
) -> Response:
    """Fit a cubic. The slope is its mean across the radius; what it leaves shows roughness.

    The errors of members that share their inputs may move together, so that no scatter shows.
    """
    is_alive = ~xp.isnan(value[:, 0])
    legendre = np.polynomial.legendre.legvander(offsets(len(value)), 3).astype(value.dtype)

    def fit(value: Array, error: Array) -> tuple[Array, ...]:
        counts = xp.isfinite(value)
        design, y = legendre * counts[:, None], xp.where(counts, value, 0)
        estimator = dot(xp.pinv(dot(design.T, design)), design.T)
        coefficients = dot(estimator, y)
        residual = y - dot(design, coefficients)
        freedom = counts.sum(dtype=y.dtype) - 4
        scatter = xp.sqrt(xp.sum(residual**2) / freedom)
        # From the scatter that is there, not from the members' own error bars.
        spread = xp.sqrt(dot(estimator**2, residual**2) * (1 + 4 / freedom))
        # The slope at the centre differs from the mean slope by 3/2 of the cubic coefficient.
        bend = 1.5 * xp.maximum(abs(coefficients[3]) - 2 * spread[3], 0)
        noise = xp.nanmedian(xp.where(counts | ~xp.any(counts), xp.where(counts, error, 0), np.nan))
        # At most that of a walk with the same size of steps between neighbours, or a member's own.
        common = xp.minimum(noise, 3 * scatter)
        usable = xp.where(counts.sum() >= _FEWEST_SURVIVORS, xp.ones_like(scatter), np.nan)
        return (
            coefficients[1] * usable,
            xp.sqrt(spread[1] ** 2 + bend**2 + shares_noise * common**2) * usable,
            scatter - 1.5 * noise,
            xp.max(abs(residual)) - 6 * noise,
            xp.any(counts) & xp.any(counts != is_alive),
        )

    rise, rise_error, scatter, outlier, superstable = xp.vmap(fit)(value.T, error.T)
    size = xp.max(xp.where(xp.isnan(rise), 0, abs(rise)))
    is_rough = xp.any((scatter > 0.02 * size) | (outlier > 0.1 * size) | superstable)
    failed = 1 - xp.mean(is_alive.astype(value.dtype))
    return Response(rise / radius, rise_error / radius, radius, failed, ~is_rough & (failed == 0))


def nothing(k: int, dtype: np.dtype) -> Response:
    blank = xp.zeros(k, dtype)
    return Response(blank, blank, blank[0], blank[0] + 1, xp.asarray(False))


def widest_smooth(
    respond: Callable[[Array], Response], radii: Float[Array, " rung"], k: int
) -> Response:
    """The first radius at which the exponents are smooth, or else the first with no failures."""

    def try_next(carry: tuple[Array, Response]) -> tuple[Array, Response]:
        rung, best = carry
        new = respond(xp.take(radii, rung))
        is_better = ~best.is_smooth & (new.is_smooth | (best.failed > 0))
        return rung + 1, xp.choose(is_better, new, best)

    def is_open(carry: tuple[Array, Response]) -> Array:
        return (carry[0] < len(radii)) & ~carry[1].is_smooth

    return driver.loop(is_open, try_next, (np.asarray(0), nothing(k, radii.dtype)))[1]

"""The slope of the exponents along one parameter, from an ensemble of orbits spread along it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool, Float

from ..._backend.linalg import dot
from ..._dynamics.stepper import choose

RADII = (0.05, 0.0125, 0.003)
"""The radii to try in turn, as fractions of the parameter."""
_FEWEST_SURVIVORS = 12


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


def regress(
    value: Float[Array, "member k"],
    error: Float[Array, "member k"],
    radius: Float[Array, ""],
    shares_noise: bool,
) -> Response:
    """Fit a cubic. The slope is its mean across the radius; what it leaves shows roughness.

    The errors of members that share their inputs may move together, so that no scatter shows.
    """
    is_alive = ~jnp.isnan(value[:, 0])
    legendre = jnp.asarray(np.polynomial.legendre.legvander(offsets(len(value)), 3), value.dtype)

    def fit(value: Array, error: Array) -> tuple[Array, ...]:
        counts = jnp.isfinite(value)
        design, y = legendre * counts[:, None], jnp.where(counts, value, 0)
        estimator = dot(jnp.linalg.pinv(dot(design.T, design)), design.T)
        coefficients = dot(estimator, y)
        residual = y - dot(design, coefficients)
        freedom = counts.sum(dtype=y.dtype) - 4
        scatter = jnp.sqrt(jnp.sum(residual**2) / freedom)
        # From the scatter that is there, not from the members' own error bars.
        spread = jnp.sqrt(dot(estimator**2, residual**2) * (1 + 4 / freedom))
        # The slope at the centre differs from the mean slope by 3/2 of the cubic coefficient.
        bend = 1.5 * jnp.maximum(abs(coefficients[3]) - 2 * spread[3], 0)
        noise = jnp.nanmedian(jnp.where(counts, error, jnp.nan))
        # At most that of a walk with the same size of steps between neighbours, or a member's own.
        common = jnp.minimum(noise, 3 * scatter)
        usable = jnp.where(counts.sum() >= _FEWEST_SURVIVORS, 1, jnp.nan)
        return (
            coefficients[1] * usable,
            jnp.sqrt(spread[1] ** 2 + bend**2 + shares_noise * common**2) * usable,
            scatter - 1.5 * noise,
            jnp.max(abs(residual)) - 6 * noise,
            jnp.any(counts) & jnp.any(counts != is_alive),
        )

    rise, rise_error, scatter, outlier, superstable = jax.vmap(fit, 1)(value, error)
    size = jnp.nanmax(abs(rise))
    is_rough = jnp.any((scatter > 0.02 * size) | (outlier > 0.1 * size) | superstable)
    failed = 1 - jnp.mean(is_alive.astype(value.dtype))
    return Response(rise / radius, rise_error / radius, radius, failed, ~is_rough & (failed == 0))


def widest_smooth(
    respond: Callable[[Array], Response], radii: Float[Array, " rung"], k: int
) -> Response:
    """The first radius at which the exponents are smooth, or else the first with no failures."""

    def try_next(carry: tuple[Array, Response]) -> tuple[Array, Response]:
        rung, best = carry
        new = respond(radii[rung])
        is_better = ~best.is_smooth & (new.is_smooth | (best.failed > 0))
        return rung + 1, choose(is_better, new, best)

    blank = jnp.zeros(k, radii.dtype)
    nothing = Response(blank, blank, radii[0], blank[0] + 1, jnp.array(False))
    return jax.lax.while_loop(
        lambda carry: (carry[0] < len(radii)) & unvmap_any(~carry[1].is_smooth),
        try_next,
        (jnp.zeros((), int), nothing),
    )[1]

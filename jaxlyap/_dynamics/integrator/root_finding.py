"""This module steers steps so that they end on a switching surface and never past it.

A step ends where the distance to a surface would vanish at its present rate, and is halved until
each such distance is nearly a cubic in time. So a surface is missed only if it gives no warning, as
a narrow dip in a flat function does.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._base.leaves import uneven
from ..state import Vector
from .hybrid import Hybrid, Region
from .switches import Time

_INSIDE = (0.381966, 0.792893)
"""A step's gaps are checked at these shares of its length. No period divides both evenly."""
_MOST_SURPRISE = 0.02
"""Within a step, a gap may stray from its cubic by this share of its size."""
_ROUNDING = 1000
"""A gap within this many last bits of the state is all rounding, as when symmetry holds it at
zero."""


class End(NamedTuple):
    """One end of a step."""

    t: Time
    x: Vector
    slope: Vector
    gaps: Float[Array, " gap"]
    rates: Float[Array, " gap"]


def end_at(hybrid: Hybrid, region: Region, t: Time, x: Vector) -> End:
    return End(t, x, *hybrid.motion(region, t, x))


def _times_to_close(end: End) -> Float[Array, " gap"]:
    return jnp.where(end.rates < 0, -end.gaps / end.rates, jnp.inf)


def longest_step(start: End, near: Time) -> Time:
    """Until the first gap would close at its present rate, so that no graze is stepped over."""
    times = _times_to_close(start)
    return jnp.min(jnp.where(times > near, times, jnp.inf))


def _cubic(s: Any, a: Array, da: Array, b: Array, db: Array, h: Time) -> Array:
    """Hermite's interpolation to the fraction `s` of a step."""
    return a + s * s * (3 - 2 * s) * (b - a) + h * s * (1 - s) * ((1 - s) * da - s * db)


def _is_erratic(hybrid: Hybrid, region: Region, start: End, end: End, h: Time) -> Bool[Array, ""]:
    """A gap such as sin(100 t) can close and open again where the state asks for no short step."""
    blur = (_ROUNDING * jnp.finfo(h.dtype).eps * uneven(len(end.x))).astype(h.dtype)

    def gaps_at(s: Array, blurs: Array) -> Array:
        x = _cubic(s, start.x, start.slope, end.x, end.slope, h)
        return hybrid.equations(region, start.t + s * h, x + blurs * blur * x)[1]

    shares = jnp.array([*_INSIDE, _INSIDE[0]], h.dtype)
    *found, blurred = jax.lax.map(lambda at: gaps_at(*at), (shares, jnp.array([0, 0, 1], h.dtype)))

    def surprises(s: float, gaps: Array) -> Array:
        expected = _cubic(s, start.gaps, start.rates, end.gaps, end.rates, h)
        size = abs(start.gaps) + abs(gaps) + abs(end.gaps)
        return jnp.any(abs(gaps - expected) > _MOST_SURPRISE * size + abs(blurred - found[0]))

    return surprises(_INSIDE[0], found[0]) | surprises(_INSIDE[1], found[1])


def _passes_through(start: End, end: End, h: Time, near: Time) -> Bool[Array, ""]:
    """Whether the step begins on a surface, heading in by more than a graze, and ends clear."""
    is_on_it = _times_to_close(start) <= near
    return jnp.any(is_on_it & (end.gaps > 0) & (-start.rates * h**2 > 16 * near * end.gaps))


def _may_dip(start: End, end: End, h: Time) -> Bool[Array, ""]:
    """Whether a gap has a minimum within the step that is too near zero to be sure of."""
    s = jnp.linspace(0, 1, 9, dtype=h.dtype)[1:-1, None]
    lowest = jnp.min(_cubic(s, start.gaps, start.rates, end.gaps, end.rates, h), axis=0)
    turns = (start.rates < 0) & (end.rates > 0) & (start.gaps > 0)
    return jnp.any(turns & (lowest < 5 * _MOST_SURPRISE * (start.gaps + end.gaps)))


class RootSearch(NamedTuple):
    gap: Int[Array, ""]
    """The gap to cross where the step started, in place of the step; or -1."""
    is_clear: Bool[Array, ""]
    """Whether the step stands: it ends before every surface, or on one."""
    is_pending: Bool[Array, ""]
    """Whether it ends with a surface to cross."""
    retry: Time
    """The length to try instead."""


def look_for_roots(
    hybrid: Hybrid,
    region: Region,
    start: End,
    end: End,
    h: Time,
    near: Time,
    lead: Time,
) -> RootSearch:
    """Judge a step. Within the time `near` it is on a surface; `lead` is added to its end."""
    is_finite = jnp.all(jnp.isfinite(end.x))
    closed = end.gaps + lead * end.rates < jnp.minimum(start.gaps, 0)
    waits = jnp.where(closed | ~is_finite, _times_to_close(start), jnp.inf)
    overshot = closed & (end.gaps < near * jnp.minimum(end.rates, 0))
    newton = h + _times_to_close(end)
    retry = jnp.min(
        jnp.where(overshot, jnp.where(newton < h, jnp.maximum(newton, h / 8), h / 2), h)
    )
    is_erratic = (h > 16 * near) & (
        _is_erratic(hybrid, region, start, end, h)
        | _may_dip(start, end, h)
        | _passes_through(start, end, h, near)
    )
    return RootSearch(
        jnp.where(jnp.min(waits) <= near, jnp.argmin(waits), -1).astype(jnp.int32),
        is_finite & ~is_erratic & ~jnp.any(overshot),
        jnp.any(closed),
        jnp.where(is_erratic | ~is_finite, jnp.minimum(retry, h / 2), retry),
    )

"""Surfaces that an orbit meets at one instant, as the units of a synchronised network do.

Each has a saltation of its own, so they are crossed in turn. Nearby orbits take them in either
order. If the two orders differ, those orbits follow no one Jacobian.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._base.leaves import uneven
from ..state import Vector
from .switches import Modes, Time

_NO_CHANCE = 2e-12
"""Crossings come within this share of a typical time by symmetry, and hardly ever by luck."""

Change = Callable[[Time, Vector], tuple[Vector, Float[Array, " gap"]]]
"""The slope and the gaps, linearised."""


class Instant(NamedTuple):
    """A state on the surface of `gap`, before it is crossed."""

    t: Time
    x: Vector
    slope: Vector
    rates: Float[Array, " gap"]
    gap: Int[Array, ""]
    lead: Time
    own: Bool[Array, " gap"]
    others: Bool[Array, " gap"]
    """The gaps that close within `lead`: those of the same surface, and those of others."""
    is_exact: Bool[Array, ""]
    sizes: tuple[Vector, Vector]
    """Typical of the state and of the slope."""


class Side(NamedTuple):
    """Past some of the surfaces."""

    modes: Modes
    fired: list[Bool[Array, ""]]
    has_fired: Bool[Array, ""]
    x: Vector
    slope: Vector
    gaps: Float[Array, " gap"]
    stays: Bool[Array, " gap"]
    """Whether a reset has left the state on each surface."""


def instant(
    t: Time,
    x: Vector,
    slope: Vector,
    gaps: Array,
    change: Change,
    gap: Array,
    lead: Time,
    scale: Time,
) -> Instant:
    """Two gaps belong to one surface if an arbitrary nudge delays both alike."""
    size = abs(x) + abs(slope) * scale
    size += 1e-3 * jnp.max(size)
    nudge = size * uneven(len(x)).astype(x.dtype)
    slopes, changes = jax.vmap(change)(jnp.array([1, 0], t.dtype), jnp.stack([slope, nudge]))
    rates, delays, times = changes[0], changes[1] / changes[0], gaps / changes[0]
    closes = (abs(gaps) < -2 * lead * rates).at[-2:].set(False)  # The last two only end sliding.
    tolerance = jnp.finfo(t.dtype).eps ** 0.55 * (abs(delays) + abs(delays[gap]))
    others = closes & (abs(delays - delays[gap]) > tolerance)
    is_exact = jnp.any(others & (abs(times - times[gap]) <= _NO_CHANCE * scale))
    sizes = size, abs(slope) + abs(slopes[1])
    return Instant(t, x, slope, rates, gap, lead, closes & ~others, others, is_exact, sizes)


def orders(at: Instant) -> Bool[Array, "3 gap"]:
    """The gaps to keep waiting, so as to cross this surface alone, the others alone, and all."""
    return jnp.stack([at.others, at.own & at.is_exact, at.others & ~at.is_exact])


def order_matters(at: Instant, sides: Side, change: Change) -> Bool[Array, ""]:
    """It does not if each crossing leaves the other's time alone, and their effects just add."""
    tolerance = jnp.finfo(at.t.dtype).eps ** 0.33

    def differs(difference: Any, size: Array) -> Array:
        return abs(difference) > tolerance * size

    def interact(before: Vector, after: Float[Array, "3 n"], size: Vector) -> Array:
        return jnp.any(differs(after[2] - after[1] - after[0] + before, size + abs(after[2])))

    rates = jax.vmap(lambda slope: change(jnp.ones_like(at.t), slope)[1])(sides.slope[:2])
    is_moved = abs(sides.gaps[:2]) > 100 * at.lead * abs(at.rates[None])
    is_upset = (is_moved | differs(rates - at.rates[None], abs(at.rates[None]))) & orders(at)[:2]
    jumps = jnp.any(differs(sides.slope[:2] - at.slope[None], at.sizes[1][None]), axis=1)
    return (
        at.is_exact
        & jnp.all(jumps | sides.has_fired[:2])
        & (
            jnp.any(is_upset)
            | interact(at.x, sides.x, at.sizes[0])
            | interact(at.slope, sides.slope, at.sizes[1])
        )
    )

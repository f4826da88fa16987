"""This module chooses how large a difference to take, in units of each coordinate's scale.

Slopes are taken along one direction at a ladder of sizes. The size that agrees best with the next
wider one is used, and their gap is its error. A narrow size and a wide one may each agree with
their neighbours and not with each other. If narrow slopes a little way off are all like one of the
two, the fine structure is the model's noise, as of rounding or of a solver at rest, and the wide
size is used.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base import xp
from ..._base.leaves import scattered
from ..points import VectorMap
from ..state import Vector
from .differences import CLEARANCE, Rows, Slopes, largest, slopes
from .scales import Range

_SIZES = 10.0 ** -np.arange(1, 13)
"""These are the sizes of the ladder."""
_APART = 0.3
"""Two slopes that differ by this share contradict each other."""
_BESIDE = np.array([0.71, -1.13, 1.91, -2.83, 0.43, -1.57, 2.39, -0.89])
"""The places, in wide sizes from the state, at which the narrow slope is taken again."""
_ALIKE, _MOST_UNLIKE = 0.15, 2
"""A slope beside the state is *like* the wide or the narrow one if it is within this share of the
gap between them. The fine structure is noise if at most so many are like neither."""
_ROUGHEST = 0.03
"""Noise is taken to be at most this share of a slope. Anything larger is put down to a kink."""
_LOPSIDED = 20
"""A model that strays so many times as far from its slope on one side has a kink there."""
_FLAT = 0.01
"""A slope is flat if it is under this share of a wider one."""
_TREAD = 5
"""About how many times as wide a tread is as the widest size at which a slope was flat."""
_POOR = 1e-3
"""If the best size misses by this share of the slope, the wider scale is tried as well."""
_SURPRISE = 30
"""A step that bends by so many times the expected miss has met a kink, or needs another size."""
_FEWEST_STEPS, _MOST_STEPS = 4, 64
"""The least and the most steps between two choices of the size."""


class Choice(NamedTuple):
    size: Float[Array, ""]
    miss: Vector
    """How far off each coordinate of a slope at that size may be."""
    roughness: Float[Array, ""]
    """How far the model is from smooth over a hundredth of its scale, as an adaptive solver is."""
    share: Float[Array, ""]
    """The miss over the smaller of |J v| and |J v - v|, which says how good the choice is."""
    is_on_a_kink: Bool[Array, ""]
    """Whether the two sides of a difference of that size have different slopes."""


def _roughness(ladder: Slopes, chosen: Array, miss: Array) -> Array:
    """What curvature at the size 1e-3 does not explain of the slope at 1e-2."""
    best, size = ladder.values[chosen], jnp.asarray(_SIZES, miss.dtype)[chosen]
    wide, narrow, gain = ladder.values[1] - best, ladder.values[2] - best, largest(best)
    explained = 10 * largest(wide) ** 2 / gain + 100 * miss * (1 + size / 1e-3)
    rest = jnp.clip(largest(wide - 100 * narrow) - explained, 0, _ROUGHEST * gain)
    is_comparable = (size < 5e-4) & ladder.is_whole[1] & (largest(wide) < gain / 2)
    astray = largest(ladder.sides[:, 1] - best)
    is_near_a_kink = astray.max() > _LOPSIDED * astray.min()
    return jnp.where(is_comparable & ~is_near_a_kink, xp.finite(rest), 0)


def _is_noise(
    each: VectorMap, x: Array, direction: Array, sizes: Float[Array, " 2"], found: Rows
) -> Bool[Array, ""]:
    """Whether the narrow of two slopes is an accident of rounding, and the wide one the model's.

    It is if the narrow slopes at places beside `x` are each like one of the two, as on the treads
    of a staircase. Beside a kink, or on fine structure that is smooth, they are like neither.
    """
    places = x + (sizes[0] * _BESIDE.astype(x.dtype))[:, None] * direction
    behind, middle, ahead = jnp.split(
        each(jnp.concatenate([places + way * sizes[1] * direction for way in (-1, 0, 1)])), 3
    )
    sides = jnp.stack([ahead - middle, middle - behind]) / sizes[1]
    beside = jnp.where(abs(sides[0]) < abs(sides[1]), sides[0], sides[1])  # One may jump.
    gaps = abs(found[0] - found[1])
    apart = jnp.min(abs(beside[None] - found[:, None]), axis=0) * (gaps > largest(gaps) / 2)
    return jnp.sum(~(largest(apart) < _ALIKE * largest(gaps))) <= _MOST_UNLIKE


def _of_treads(found: Rows, sizes: Float[Array, " m"]) -> Float[Array, " m"]:
    """Bound the error of each slope, if a narrower one is flat because the model rounds.

    Without that bound, two slopes that span only a few treads could agree by chance.
    """
    is_flat = abs(found)[None] < _FLAT * abs(found)[:, None]
    shares = _TREAD * jnp.triu(sizes[None] / sizes[:, None], 1)
    return largest(jnp.max(is_flat * shares[:, :, None], axis=1) * xp.finite(found))


def choose_size(each: VectorMap, x: Array, image: Array) -> Choice:
    """Choose the size at which a difference agrees best with the next wider one.

    Curvature spoils large ones and the model's noise small ones. Below the noise there may be
    agreement again, as on one tread of a staircase, so the widest local minimum of the miss
    counts. But fine structure that is smooth, and different a little way off, belongs to the model.
    """
    direction = (scattered(len(x)) + 2 * np.sign(scattered(len(x)))).astype(x.dtype) / 3.1
    sizes = jnp.asarray(_SIZES, x.dtype)
    ladder = slopes(each, x, image, jnp.tile(direction, (len(sizes), 1)), sizes)
    wider, found, sizes = ladder.values[:-1], ladder.values[1:], sizes[1:]
    # A kink nearby would spoil a large size, so it counts against one even on a straight piece.
    misses = largest(wider - found) + 10 * sizes**2 * largest(found)
    misses += np.finfo(x.dtype).eps / sizes * (1 + largest(image)) + _of_treads(found, sizes)
    misses = jnp.where(jnp.isnan(misses), np.inf, misses)
    # A map that barely moves has all its content in how it differs from the identity.
    content = jnp.minimum(largest(found), largest(found - direction))
    is_dip = (misses <= jnp.append(misses[1:], np.inf)) & (misses < _APART * content)
    coarse = jnp.where(jnp.any(is_dip), jnp.argmax(is_dip), jnp.argmin(misses))
    # A model that looks straight from afar agrees best at the top, whatever it is like close by.
    contradicts = is_dip & (largest(found - found[coarse]) > 10 * (misses + misses[coarse]))
    fine = jnp.where(jnp.any(contradicts), jnp.argmax(contradicts), jnp.argmin(misses))

    both = jnp.stack([coarse, fine])
    do_differ = largest(found[coarse] - found[fine]) > 3 * misses[coarse]
    is_noise = do_differ & _is_noise(each, x, direction, sizes[both], found[both])
    chosen = jnp.where(is_noise, coarse, fine)
    miss, gains = misses[chosen], jnp.maximum(abs(found[chosen]), 1)
    # One coordinate's two slopes may agree by chance, so it takes its share of the worst miss too.
    own = jnp.maximum(abs(xp.finite(wider - found))[chosen], miss * xp.finite(gains / gains.max()))
    own = jnp.where(jnp.isfinite(miss), own, np.inf)
    lopsidedness = largest(jnp.subtract(*ladder.sides[:, chosen + 1]))
    is_on_a_kink = lopsidedness > _ROUGHEST * gains.max() + _SURPRISE * miss
    roughness = jnp.where(is_on_a_kink, 0, _roughness(ladder, chosen + 1, miss))
    return Choice(sizes[chosen], own, roughness, miss / content[chosen], is_on_a_kink)


class Sizing(NamedTuple):
    """What a run remembers from step to step."""

    range: Range
    is_wide: Bool[Array, ""]
    """Whether the choice is in units of the wide scale, and not of the present one."""
    choice: Choice
    roughness: Float[Array, ""]
    """The roughness of the choice before. The lesser counts, since a kink seldom repeats."""
    steps: Int[Array, ""]
    due: Int[Array, ""]
    """The step at which to choose again."""

    @classmethod
    def first(cls, x: Vector) -> "Sizing":
        unknown, zero = xp.zeros((), x.dtype) + np.inf, xp.zeros((), np.int32)
        visited = Range(x, x, xp.stack([abs(x), abs(x)]), xp.zeros((), x.dtype) + 1)
        choice = Choice(unknown, unknown + xp.zeros_like(x), unknown, unknown, zero > 0)
        return cls(visited, zero > 0, choice, unknown, zero, zero)

    @property
    def scale(self) -> Vector:
        return jnp.where(self.is_wide, self.range.wide_scale, self.range.present_scale)

    @property
    def miss(self) -> Vector:
        return self.choice.miss + jnp.minimum(self.roughness, self.choice.roughness)

    def dither(self, k: int) -> Float[Array, "k n"]:
        """Scattered errors of the size of the miss, to add to the slopes of a partial frame.

        A model's rounding can wipe out a small part of a vector. If the rest lies in an invariant
        subspace, the part would never grow back, and a lower exponent would pass for the top one.
        """
        miss = jnp.minimum(xp.finite(self.choice.miss), _ROUGHEST)
        rates = (2 + scattered(k * len(miss)).reshape(k, -1)).astype(miss.dtype)
        return 2 * miss[None] * jnp.cos(rates * (self.steps % 10_007).astype(miss.dtype))

    def is_surprised_by(self, bend: Array) -> Bool[Array, ""]:
        return jnp.max(bend) > _SURPRISE * jnp.max(self.miss)

    def inward(self, x: Vector) -> Vector:
        """Point into the orbit's range, in each coordinate that a difference would take out."""
        return self.range.inward(x, CLEARANCE * self.choice.size * self.scale)

    def renewed(
        self, in_units: Callable[[Vector], VectorMap], x: Vector, image: Vector
    ) -> "Sizing":
        """Choose the size anew if that is due. `in_units(scale)` steps rows of states."""
        now = self._replace(range=self.range.including(image))

        def anew() -> Sizing:
            visited = now.range.at_a_choice(x, image)
            scales = jnp.stack([visited.present_scale, visited.wide_scale])

            def try_next(carry: tuple[Any, ...]) -> tuple[Any, ...]:
                tried, best, is_wide = carry
                scale = scales[tried]
                new = choose_size(in_units(scale), x / scale, image / scale)
                is_better = (tried == 0) | (new.share < best.share / 10)
                return tried + 1, *xp.choose(is_better, (new, tried == 1), (best, is_wide))

            def is_open(carry: tuple[Any, ...]) -> Array:
                may_help = ~(carry[1].share < _POOR) & jnp.any(scales[1] > 10 * scales[0])
                return (carry[0] == 0) | ((carry[0] == 1) & xp.in_any_orbit(may_help))

            _, choice, is_wide = jax.lax.while_loop(is_open, try_next, (0, now.choice, now.is_wide))
            # A choice that a nearby kink has spoilt must not last.
            wait = jnp.where(choice.share > _ROUGHEST, _FEWEST_STEPS, now.steps)
            due = now.steps + jnp.clip(wait, _FEWEST_STEPS, _MOST_STEPS)
            return Sizing(visited, is_wide, choice, now.choice.roughness, now.steps, due)

        is_due = now.steps >= now.due
        return xp.choose(is_due, xp.if_any_orbit(is_due, anew, now), now)

    def after(self, bend: Array) -> "Sizing":
        """A step that bends far more than was expected brings the next choice forward."""
        soon = jnp.minimum(self.due, self.steps + _FEWEST_STEPS)
        due = jnp.where(self.is_surprised_by(bend), soon, self.due)
        return self._replace(steps=self.steps + 1, due=due)

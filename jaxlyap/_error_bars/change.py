"""This module notices a run that changes its nature, as when a chaotic transient ends.

Such a run gets the status `not_stationary`. Its values are kept, and its error is widened to reach
the mean of the later part.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._backend.linalg import dot
from .._base import xp
from .._engine.blocks import Blocks
from .sources import CHAOTIC_GROWTH

_SIGNIFICANT = 12
"""The two parts of a run must differ by this many standard errors. Ordinary chaos reaches about
half of that, at the best of all splits."""
_LEAST_SHARE, _LEAST_WEIGHT = 0.05, 1e-4
"""The part before the change is a mere transient if it has under `_LEAST_SHARE` of the run's steps,
or under `_LEAST_WEIGHT` of its weight."""
_LEAST_SWELLING = 0.01
"""The logarithm of a volume must grow by this much, which is more than an integrator would
cause."""
_BRIDGE = 0.87
"""This is the mean of the farthest excursion of a Brownian bridge."""


class Change(NamedTuple):
    has_happened: Bool[Array, ""]
    afterwards: Float[Array, " k"]
    """These are the mean stretches after the change."""


def change_of_nature(blocks: Blocks, top: Float[Array, ""]) -> Change:
    """Find whether the first vector's log-length follows two straight lines, one of them steep.

    The kink is weighed against how far the curve strays from each line, so that neither slow mixing
    nor a smooth drift passes for one. `top` is the run's weighted mean of that stretch.
    """
    if blocks.tell is False:
        return Change(xp.array(False), blocks.means[0])
    dtype, is_used = blocks.means.dtype, blocks.is_used
    count, ends = xp.maximum(blocks.used, 2).astype(dtype), np.arange(1, len(blocks.means) + 1)
    ends, length = ends.astype(dtype), xp.asarray(blocks.length).astype(dtype)
    mean = dot(blocks.means[:, 0], is_used) / count
    apart = xp.where(is_used, blocks.means[:, 0] - mean, 0)
    curve = xp.cumsum(apart)
    score = curve**2 * xp.where(ends < count, 1 / xp.maximum(ends * (count - ends), 1), 0)
    best = xp.argmax(score)
    split, kink = best.astype(dtype) + 1, xp.take(curve, best)
    is_early = ends <= split
    sizes = xp.where(is_early, split, count - split)
    slopes = xp.where(is_early, kink, -kink) / sizes
    strays = abs(curve - slopes * xp.where(is_early, ends, ends - count)) / xp.sqrt(sizes)
    wander = xp.max(strays * is_used) / _BRIDGE
    jitter = dot((apart - slopes) ** 2, is_used) / count
    early, late, both = kink / split, -kink / (count - split), 1 / split + 1 / (count - split)
    jump, noise = abs(early - late), xp.sqrt(wander**2 * both + jitter * both**2)
    growth = length * xp.maximum((mean + early) * split, (mean + late) * (count - split))
    has_happened = (
        (jump > _SIGNIFICANT * noise + np.finfo(dtype).eps ** 0.5 * abs(mean))
        & (growth > CHAOTIC_GROWTH)
        & (split > _LEAST_SHARE * count)
        & (abs(top - mean - late) > _LEAST_WEIGHT * jump)
        & blocks.tell
    )
    afterwards = dot(blocks.means.T, is_used & ~is_early) / (count - split)
    return Change(has_happened, afterwards)


def ends_contracting(blocks: Blocks) -> Bool[Array, ""]:
    """Say whether the first vector shrinks over the last eighth of the run."""
    if blocks.tell is False:
        return xp.array(False)
    is_late = blocks.is_used & (np.arange(len(blocks.means)) >= blocks.used * 7 // 8)
    return (xp.sum(xp.where(is_late, blocks.means[:, 0], 0)) < 0) & blocks.tell


def is_departing(
    blocks: Blocks, is_neutral: Bool[Array, " k"], growth: Float[Array, " k"]
) -> Bool[Array, ""]:
    """Say whether the neutral directions swell a volume, ever faster, through the run's middle.

    That is how an orbit creeps away from a neutral point, toward an unknown fate. A rotation that
    beats against the length of the blocks looks the same in their plain means. So `growth`, the
    weighted mean of each stretch times the run's length, must show the swelling too.
    """
    if blocks.tell is False:
        return xp.array(False)
    rates = xp.sum(xp.where(is_neutral, blocks.means, 0), axis=1)
    is_middle = abs(np.arange(len(rates)) - 0.55 * blocks.used) < 0.25 * blocks.used
    before = xp.roll(rates, 1)
    rises = (before > 0) & (rates > before * (1 + 100 * np.finfo(rates.dtype).eps))
    swelling = xp.sum(xp.where(is_middle, rates, 0)) * xp.asarray(blocks.length, rates.dtype)
    swelling = xp.minimum(swelling, xp.sum(xp.where(is_neutral, growth, 0)))
    return xp.all(rises | ~is_middle) & (swelling > _LEAST_SWELLING) & blocks.tell

"""This module combines two stages of `estimate`, each run under three weights, into one answer.

The weights are uniform, `wba` and `shear`, in that order.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from .._base import xp
from .._engine.basis import CONTRASTS
from .exponents import Exponents
from .sources import CHAOTIC_GROWTH

_ADVANTAGE = 0.3
"""A smoother weight must cut the error by this factor, which chance alone almost never does."""
_CONTRADICTION = 4
"""Two stages disagree if they lie this many of their joint errors apart."""
_NEUTRAL = 0.02
"""An exponent counts as a clean zero if it is under this many times the mean of 1/t. An orbit that
is only stuck has a larger one."""


class Stage(NamedTuple):
    value: Float[Array, "weight k"]
    error: Float[Array, "weight k"]
    steps: Int[Array, ""]
    is_chaotic: Bool[Array, ""]


def is_in_doubt(run: Exponents, time: Array) -> Bool[Array, ""]:
    """Say whether the top exponent is too small to be chaos, and yet is not clearly regular.

    That is how it looks while a chaotic orbit sticks, or creeps along a laminar phase.
    """
    value, error = abs(run.value[1:, 0]), xp.maximum(run.error[1:, 0] - 3 * run.floor[1:, 0], 0)
    is_zero = xp.any(value + error < _NEUTRAL * run.reciprocal_age[1:] + 3 * run.floor[1:, 0])
    return (value[0] * time < CHAOTIC_GROWTH) & ~is_zero & (error[0] > 1e-6 * value[0])


def pooled_scatter(last: Array, new: Array, gap: Array, share: Array) -> Array:
    """Return the error of the plain mean of two stages, whose errors are `last` and `new`.

    Their values are `gap` apart, and the earlier stage has the `share` of their steps. Pooling
    doubles the degrees of freedom, so that stopping at the first small error hardly favours errors
    that are too small.
    """
    within = CONTRASTS * (share * last**2 + (1 - share) * new**2)
    return xp.sqrt((within + share * (1 - share) * gap**2) / (2 * CONTRASTS + 1))


def contradiction(last: Array, new: Array, gap: Array) -> Array:
    """Return the error of the new stage, or its `gap` from the last one if the two disagree."""
    return xp.where(abs(gap) > _CONTRADICTION * xp.hypot(last, new), abs(gap), new)


def combine(last: Stage, new: Stage) -> tuple[Array, Array, Array, Array]:
    """Choose the best weight, and return its value, its error, its index and its steps."""
    both = last.steps + new.steps
    share = (last.steps / both).astype(new.value.dtype)
    gap = xp.finite(new.value - last.value)
    pooled = pooled_scatter(last.error[0], new.error[0], gap[0], share)
    error = contradiction(last.error, new.error, gap)
    error = xp.put(error, 0, pooled)
    value = xp.put(new.value, 0, new.value[0] - share * gap[0])
    worst = xp.max(xp.finite(error), axis=1)
    best = xp.where(worst[1] < _ADVANTAGE * worst[0], 1, 0)
    best = xp.where(worst[2] < _ADVANTAGE * xp.min(worst[:2]), 2, best)
    return value[best], error[best], best, xp.where(best == 0, both, new.steps)

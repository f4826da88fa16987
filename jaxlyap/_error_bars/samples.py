"""This module finds the error of a mean over many orbits that began together."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from .._base import xp

_SUSPECT, _CONTRADICTION = 2, 4
"""A shift that all the orbits share adds to the error beyond `_SUSPECT` standard errors. Beyond
`_CONTRADICTION` of them, the earlier rounds are thrown away."""
_FOR_STICKING = (1.5, 8)
"""Sticking that is yet to come may lower the mean by some multiple of the variance over the mean.
That multiple is kept within this range."""
_USUAL_OUTLIER = 2.5
"""The lowest orbit lies about this many deviations below the mean by chance. One that lies lower
has stuck, and widens the error."""


class Sample(NamedTuple):
    means: Float[Array, "orbit k"]
    steps: Int[Array, ""]
    """Each orbit has taken this many steps."""


def _scatter(values: Float[Array, "orbit k"]) -> Float[Array, " k"]:
    return xp.std(values, axis=0, ddof=1) / len(values) ** 0.5


def standard_error(sample: Sample) -> Float[Array, " k"]:
    """Return the scatter of the mean, widened for orbits that would have stuck in a longer run."""
    top, count = sample.means[:, 0], len(sample.means)
    mean, deviation = xp.mean(top), xp.std(top, ddof=1)
    # `lumps` measures how much of the growth comes at once. It is under 1 in ordinary chaos, and
    # far more if the orbit sticks.
    lumps = deviation**2 * sample.steps.astype(top.dtype) / xp.maximum(mean, deviation)
    # If spells of every length hold an orbit still, the longer ones that are yet to come lower the
    # mean by some times the variance over the mean.
    times = xp.clip(2 * lumps, *_FOR_STICKING)
    unseen = times * deviation / xp.maximum(mean, deviation) * count**0.5
    outlier = xp.maximum((mean - xp.min(top)) / deviation - _USUAL_OUTLIER, 0)
    factor = xp.sqrt(1 + unseen**2) * (1 + outlier * xp.minimum(lumps / 2, 1))
    return _scatter(sample.means) * xp.where(deviation > 0, factor, 1)


def joined(
    kept: Sample, new: Sample, trend: Float[Array, "orbit k"]
) -> tuple[Sample, Float[Array, " k"], Bool[Array, ""]]:
    """Join a `new` round to the rounds that were `kept`, unless it contradicts them.

    `trend` is each orbit's drift within the new round. Return the joined sample, or `new` alone.
    Also return the error that all the orbits share, as from a slow drive or a slow start, and
    whether `new` confirms `kept`.
    """
    has_past = kept.steps > 0
    share = xp.asarray(new.steps / (kept.steps + new.steps)).astype(new.means.dtype)
    gap = xp.where(has_past, new.means - kept.means, 0)

    def excess(differences: Array, errors: float) -> Array:
        return xp.maximum(abs(xp.mean(differences, axis=0)) - errors * _scatter(differences), 0)

    shared = excess(gap, _SUSPECT) * xp.sqrt(share * (1 - share)) + excess(trend, _SUSPECT) * share
    # A shared shift that is smaller than the scatter cannot matter, so it is no contradiction.
    matters = shared > xp.max(_scatter(new.means))
    agrees = has_past & ~xp.any(matters & (excess(gap, _CONTRADICTION) > 0))
    means = xp.where(agrees, kept.means + share * gap, new.means)
    shared = xp.where(agrees, shared, xp.maximum(shared, excess(gap, _SUSPECT)))
    return Sample(means, new.steps + agrees * kept.steps), shared, agrees

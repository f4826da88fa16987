"""Each function here measures one source of error that the sums of a run reveal.

The *envelope* is a weight without the polynomial by which the shear weight extrapolates. `plain` is
an exponent under the envelope. `reciprocal_age` is the mean of 1/t under it, which is the exponent
that linear growth appears to have.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._base import xp

Size = Float[Array, "..."]

LONG_RUN = 500
"""From so many steps on, a derivative aims at that of the true exponent. In a shorter run it is
exactly that of the number that is returned, which is what training on short windows needs."""
CHAOTIC_GROWTH = 20
"""A vector whose logarithm has grown by this much has grown exponentially, and not as a power."""
_EVIDENT = 4
"""A drift counts as seen once it exceeds the noise by this factor."""
_ABOVE_ROUNDING = 100
"""A slope of the series must exceed its rounding by this factor to be blamed on the frame."""
RESOLVED = 3
"""A run tells rates apart if they differ by this many times the mean of 1/t."""
_APPROACH = 0.3
"""An orbit is still nearing a neutral one if its unresolved exponents sum to below minus this many
times the mean of 1/t."""
_CONVERGED, _SLOW, _HIDDEN = 1e-4, 0.05, 20
"""On a torus, the scatter times the number of steps is under `_CONVERGED` for a smooth stretch, and
over `_SLOW` for a singular one. A near resonance may hide an error of `_HIDDEN` over the steps."""
_DIPS, _HEAVY_TAILS = 1.25, 4
"""A stretch has deep dips if its rounding is over `_DIPS` times what its exponent would give. The
scatter of an average that converges only as 1/t counts `_HEAVY_TAILS` times."""
_MOST_WIDENING = 10
"""Shear widens an error by at most this factor. A slow approach may also widen it to this many
times the shear weight's correction."""


class Contrasts(NamedTuple):
    """This is what remains of a series' sums, less the drifts that the weight cancels."""

    along: Size
    """This is the size of the part that looks like the next power of 1/t."""
    across: Size
    """This is the norm of the rest."""
    freedom: Size
    """This counts the contrasts, and is at least 2."""
    weight_norm: Size
    """This is the norm of the weight, in the basis of the rows."""
    drift_gain: Size
    """This is the bias that such a drift causes, divided by what the contrasts see of it."""

    @property
    def level(self) -> Size:
        """Return the root mean square of the contrasts."""
        return xp.sqrt((self.along**2 + self.across**2) / self.freedom)

    @property
    def evident_bias(self) -> Size:
        noise = _EVIDENT * self.across / xp.sqrt(self.freedom - 1)
        return self.drift_gain * xp.maximum(self.along - noise, 0)


def scatter(seen: Contrasts) -> Size:
    """Return the standard error that the contrasts show.

    In chaos each contrast has the variance of the average. On a regular orbit it has more.
    """
    return seen.level * seen.weight_norm


def drift(seen: Contrasts, hidden: ArrayLike) -> Size:
    """Return the bias from a term like 1/t, of which up to `hidden` may hide in the noise."""
    most = seen.drift_gain * (seen.along + seen.level)
    return xp.minimum(most, xp.maximum(seen.evident_bias, hidden))


def turning_frame(seen: Contrasts, hidden: ArrayLike, rounding: Size) -> Size:
    """Return the bias of a frame that is still turning between two close exponents.

    The drift that this causes goes as the square of the bias, so the root of the drift is taken.
    """
    floor = _ABOVE_ROUNDING * (rounding + np.finfo(rounding.dtype).eps) / seen.weight_norm
    return xp.sqrt(xp.where(seen.along > floor, seen.evident_bias, 0) * hidden)


def close_exponents(value: Float[Array, " k"], reciprocal_age: Size) -> Float[Array, " k"]:
    """Return half the gap to any neighbour that is too close for the run to tell apart."""
    gaps = xp.stop_gradient(value[:-1] - value[1:])
    gaps = xp.pad(xp.where(gaps < RESOLVED * reciprocal_age, gaps / 2, 0), 1)
    return xp.maximum(gaps[:-1], gaps[1:])


def onset_of_shear(value: Size, error: Size, reciprocal_age: Size) -> Size:
    """Return up to half of a tiny exponent, which may be shear that does not yet fall like 1/t."""
    may_be_zero = abs(value) < RESOLVED * reciprocal_age
    return xp.where(may_be_zero, xp.minimum(abs(value) / 2, _MOST_WIDENING * error), 0)


def is_unsettled(plain: Float[Array, " k"], reciprocal_age: Size) -> Bool[Array, ""]:
    """Say whether the exponents that are too small to resolve shrink a volume, like a power of t.

    That is how an orbit nears a bifurcation point, or the ghost of one. Shear keeps volume.
    """
    is_small = abs(plain) < RESOLVED * reciprocal_age
    return xp.sum(xp.where(is_small, plain, 0)) < -_APPROACH * reciprocal_age


def slow_approach(value: Size, plain: Size, error: Size, reciprocal_age: Size) -> Size:
    """Return the error of a tiny exponent while the orbit nears a bifurcation point.

    What follows such an approach cannot be extrapolated, so this is up to three times the exponent.
    """
    most = _MOST_WIDENING * xp.maximum(error, abs(plain - value))
    return xp.where(abs(plain) < RESOLVED * reciprocal_age, xp.minimum(3 * abs(plain), most), 0)


def near_resonance(spread: Size, plain: Size, rounding: Size, reciprocal_age: Size) -> Size:
    """Return the factor by which to widen the scatter of an exponent on a torus.

    `spread` is about that scatter times the steps. Where a stretch passes through zero, the average
    converges only as 1/t, and a harmonic that hardly turns within the run is hidden from the
    contrasts. Such dips show in the summed `rounding` of the QR, which goes as the mean of 1 /
    R_jj. They make it larger, beside the first vector's, than the gap between the exponents would.
    """
    is_zero = abs(plain) < RESOLVED * reciprocal_age
    has_dips = rounding / rounding[0] * xp.exp(plain - plain[0]) > _DIPS
    factor = xp.where(spread > _SLOW, _HEAVY_TAILS, 1)
    factor = xp.where(
        has_dips & (spread > _CONVERGED), xp.maximum(factor, _HIDDEN / spread), factor
    )
    return xp.where(is_zero[0] & ~is_zero, factor, 1).astype(spread.dtype)


def slow_recovery(top: Size, steps: Size) -> Size:
    """Return the factor by which to scale up a rounding that built up over `steps` steps.

    A stable cycle remembers each rounding for about 1 / |top| steps.
    """
    most = float(np.finfo(top.dtype).eps) ** -0.5
    return xp.clip(-1 / (top * steps), 1, most)


def rounding_of_sums(seen: Contrasts, first_sum: Array) -> Size:
    """Return two units in the last place of the average."""
    return 2 * np.finfo(seen.along.dtype).eps * abs(first_sum) * seen.weight_norm


def rounding_in_steps(total_noise: Size, steps: Size) -> Size:
    """Return the mean of what the QR, and an adaptive solver, expect their own errors to be."""
    return total_noise / steps

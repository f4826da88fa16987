"""This module turns the exponents and averages of a run into answers of yes or no.

Exponents are measured in units of the mean of 1/t, which is the exponent that shear would give.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base import xp
from ..._dynamics.problem import Problem
from ..._tracing.staged import numpy_or_jit
from .evidence import Evidence

_SMOOTH = 0.03
"""A smooth average errs by under this share of its spread divided by the steps. An average with no
weight would err by about the whole of that, on any torus."""
_ZERO = 1e-3
"""An exponent is zero if it is within so many units of 0, error included."""
_FAST, _VERY_FAST = 10, 100
"""An exponent is positive if it is over 10 units and 5 errors, or else over 100 units."""

_LEVEL = 1.5
"""Over a run 30 times as long, growth like t widens a range of logarithms by 3.4. Under this much,
the range has levelled off."""
_STEPS_PER_WRINKLE = 30
"""A torus whose steepest slope is S is resolved by so many times S steps."""


class Signs(NamedTuple):
    value: Float[Array, " k"]
    error: Float[Array, " k"]
    """These are the exponents and their errors under the smooth weight, in units."""
    is_smooth: Bool[Array, ""]
    """Whether the averages of all coordinates converge as fast as they do on a smooth torus."""
    is_negative: Bool[Array, " k"]
    is_zero: Bool[Array, " k"]
    is_shear: Bool[Array, " k"]
    """Whether each vector grows in proportion to the time."""
    is_positive: Bool[Array, ""]
    """Whether the first vector grows exponentially."""
    stays_bounded: Bool[Array, ""]
    """Whether the length of the first vector keeps within bounds that the run has resolved."""


@numpy_or_jit
def read_signs(problem: Problem, seen: Evidence, steps: int) -> Signs:
    found, unit = seen.exponents, seen.exponents.reciprocal_age[0]
    (value, sheared), (error, sheared_error) = (part / unit for part in (found.value, found.error))
    rounding = 100 * np.finfo(value.dtype).eps
    # The map of equal steps has the exact zeros of its flow. Adaptive steps blur them.
    blur = (2 * found.floor[0] if problem.traits.reports_its_error else found.bias) / unit
    has_levelled = seen.excursions[1] - seen.excursions[0] < _LEVEL
    is_resolved = seen.excursions[1] < xp.log(xp.asarray(steps, value.dtype) / _STEPS_PER_WRINKLE)
    return Signs(
        value,
        error,
        is_smooth=xp.all(seen.phase_error < _SMOOTH * seen.phase_spread / steps + rounding),
        is_negative=(value + 10 * error < -_ZERO) | xp.isneginf(value),
        is_zero=abs(value) + error - blur < _ZERO,
        is_shear=(value > 0.3) & (abs(sheared) + sheared_error - blur < 0.05),
        is_positive=((value[0] > 5 * error[0]) & (value[0] > _FAST)) | (value[0] > _VERY_FAST),
        stays_bounded=has_levelled & is_resolved & (abs(value[0]) < error[0] + 10 * _ZERO),
    )

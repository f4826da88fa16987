"""What a fast method found, and whether to believe it over the ordinary average."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._backend.quarantine import without_derivative_where
from ..._base import xp
from ..._base.labels import Status

_AGREEMENT = 8
"""A fast method must agree with the ordinary average within this many of their joint errors."""
_GAIN = 10
"""A fast method counts only if its error is this many times smaller than the ordinary average's."""
_CONVERGED = 1e-8
"""An error under this needs no such gain, since the ordinary average may be as good."""


class Attempt(NamedTuple):
    """Per step, in the order of the frame."""

    value: Float[Array, " k"]
    error: Float[Array, " k"]
    for_slope: Float[Array, " k"]
    """The reading of the value whose derivative is best."""
    is_aim: Bool[Array, " k"]
    """The method has worked if one of these is confirmed."""
    status: Status


class Ordinary(NamedTuple):
    """Per unit time, and descending."""

    value: Float[Array, " k"]
    error: Float[Array, " k"]
    floor: Float[Array, " k"]
    """The part of the error that any method would have: rounding, and an integrator's."""
    is_chaotic: Bool[Array, ""]
    status: Status


def better_of(
    attempt: Attempt, ordinary: Ordinary, duration: Array
) -> tuple[Float[Array, " k"], Float[Array, " k"], Bool[Array, ""]]:
    """Exponents, their errors, and whether the attempt has worked. Only it gives derivatives."""
    is_lost = ~xp.isfinite(attempt.value) | xp.isneginf(ordinary.value)
    order = xp.argsort(xp.where(is_lost, np.inf, -attempt.value))
    value, error, for_slope = (part[order] / duration for part in attempt[:3])
    is_steady = (ordinary.status == "ok") | (ordinary.status == "ill_conditioned")
    gap = xp.stop_gradient(abs(value - ordinary.value))
    agrees = gap <= _AGREEMENT * (ordinary.error + error)
    gains = error < xp.maximum(ordinary.error / _GAIN, _CONVERGED / duration)
    is_confirmed = is_steady & agrees & gains & ~is_lost[order]
    has_worked = xp.any(is_confirmed & attempt.is_aim[order])
    is_disputed = is_steady & gains & ~agrees & ~is_lost[order]  # Either may be the wrong one.
    ordinary = ordinary._replace(error=xp.where(is_disputed, gap / 2, ordinary.error))
    error = error + ordinary.floor
    is_better = has_worked & is_confirmed & (error < ordinary.error)
    value, error = xp.stop_gradient(
        (xp.where(is_better, value, ordinary.value), xp.where(is_better, error, ordinary.error))
    )
    slope = without_derivative_where(
        ~is_confirmed, xp.finite(for_slope - xp.stop_gradient(for_slope))
    )
    order = xp.argsort(-value)
    return (value + slope)[order], error[order], has_worked

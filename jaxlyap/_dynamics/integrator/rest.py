"""Recognising an orbit that has come to rest on its way to a section."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..._base.labels import Status
from ..state import Vector
from .controller import largest
from .switches import Time

_STILL = 0.01
"""An orbit is at rest if its present speed would move it by under this share of its size in
`max_time`."""
_SOLVERS_NOISE, _UNDERFLOW = 0.68, 0.4
"""A return is made of the solver's error if it is shorter than eps ** _SOLVERS_NOISE times
the state, which is 2e-11 in float64, or shorter than tiny ** _UNDERFLOW."""


def unless_at_rest(
    status: Status,
    field: Callable[[Vector], Vector],
    x: Vector,
    size: Vector,
    elapsed: Time,
    max_time: Time,
) -> Status:
    """Pass on the `status` of a return that ended at `x`, or `no_crossing` if the orbit rests.

    A resting orbit either uses up the solver's steps, or crosses the section by the solver's error
    alone. `size` is the largest that each coordinate has been.
    """
    precision, velocity = jnp.finfo(x.dtype), field(x)
    speed, acceleration = largest(velocity), largest(jax.jvp(field, (x,), (velocity,))[1])
    is_still = speed * max_time < _STILL * largest(size)
    # A start just before the section returns at once, so the time is at least speed / acceleration.
    travel = speed * jnp.clip(speed / (acceleration + precision.tiny), elapsed, max_time)
    is_noise = travel < precision.eps**_SOLVERS_NOISE * largest(x) + precision.tiny**_UNDERFLOW
    is_at_rest = jnp.where(status == "solver_failed", is_still, (status == "ok") & is_noise)
    return Status._first(status, no_crossing=is_at_rest)

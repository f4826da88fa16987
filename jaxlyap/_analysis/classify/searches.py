"""After a run, this module searches for the orbit's return and for a strange attractor."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from ..._base import xp
from ..._dynamics.problem import Problem
from ..._engine.compiled import one_at_a_time
from ..._tracing.staged import numpy_or_jit
from .evidence import Evidence
from .laps import Approach, Lap, lap_of_a_map
from .section import lap_of_a_flow
from .signs import Signs
from .wrinkles import SETTLING, has_no_steepest_slope

_NOISE_GAIN = 100
"""The errors of an adaptive step move a cycle by up to so many times the noise of its stretch."""


class Searched(NamedTuple):
    lap: Lap
    is_strange: Bool[Array, ""]


@numpy_or_jit
def _approach(problem: Problem, seen: Evidence, signs: Signs, steps: int) -> Approach:
    across = min(int(problem.clock == "autonomous"), problem.k - 1)
    rate = xp.where(signs.is_negative[across], seen.exponents.value[0, across], 0)
    return Approach(rate, problem.duration * xp.asarray(steps, rate.dtype))


@numpy_or_jit
def _of_steps(problem: Problem, seen: Evidence, approach: Approach) -> Lap:
    motion, duration = seen.motion, problem.duration
    noise = motion.tolerance
    if problem.traits.has_velocity:
        blur = _NOISE_GAIN * xp.finite(seen.exponents.floor[0, 0]) * duration
        noise = noise + xp.minimum(blur, 1e-4) * xp.max(abs(motion.states))
    # Under a drive an orbit contracts whether or not it repeats, so it must return exactly.
    rate = 0 * duration if problem.clock == "forced" else approach.rate * duration
    per_step = Approach(rate, approach.span / duration)
    lap = lap_of_a_map(motion.states, motion.misses, noise, motion.extent, per_step)
    return lap._replace(period=lap.period * duration)


def _lap(problem: Problem, seen: Evidence, signs: Signs, steps: int, transient: int) -> Lap:
    """Look for a return of the orbit. A flow that has come to rest has the period 0."""
    approach, found, clock = _approach(problem, seen, signs, steps), seen.exponents, problem.clock
    if not (problem.traits.is_flow or problem.traits.has_history):
        return _of_steps(problem, seen, approach)
    zeros = xp.zeros(problem.layout.size, problem.layout.dtype)
    rest = Lap(zeros[0], zeros).only_if(signs.is_negative[0] & (clock == "autonomous"))
    if not problem.traits.is_ode or problem.is_driven:
        return rest
    is_wanted = ~(signs.is_positive | rest.is_found | found.status._failed | seen.motion.runs_off)

    def followed() -> Lap:
        time = problem.duration * xp.asarray(problem.start + transient + steps, zeros.dtype)
        arguments = problem.without_tangents(), found.end.x, time, seen.motion.ranges, approach
        return one_at_a_time(lap_of_a_flow, *arguments, is_wanted, is_forced=clock == "forced")

    return xp.choose(is_wanted, xp.if_any_orbit(is_wanted, followed, rest), rest)


def _is_strange(
    problem: Problem, seen: Evidence, signs: Signs, steps: int, transient: int
) -> Array:
    """Search for a strange attractor, if the orbit has a drive and is neutral only along that."""
    found, motion, no = seen.exponents, seen.motion, xp.asarray(False)
    if problem.is_driven or problem.k < 2 or problem.layout.dtype != np.float64:
        return no
    # Each drive has an exponent of zero. If the next one is negative, then none is positive.
    rate, error = (xp.take(part[0], motion.drives) for part in (found.value, found.error))
    slowest = xp.maximum(rate * problem.duration, -1)
    contracts = (motion.drives < problem.k) & (rate < -5 * xp.finite(error))
    is_wanted = (motion.drives > 0) & contracts & (-slowest * steps > 4 * SETTLING)
    is_wanted &= ~(signs.stays_bounded | signs.is_smooth | signs.is_positive)

    def searched() -> Array:
        later = dataclasses.replace(
            problem.without_tangents(), start=problem.start + transient + steps
        )
        settling = xp.where(is_wanted, SETTLING / -slowest, 0).astype(int)
        arguments = later, found.end.x, motion.chord, motion.ranges, settling, is_wanted
        return one_at_a_time(has_no_steepest_slope, *arguments)

    return xp.if_any_orbit(is_wanted, searched, no)


def search(problem: Problem, seen: Evidence, signs: Signs, steps: int, transient: int) -> Searched:
    """Make whichever searches the `signs` call for. No derivative passes through them."""
    problem, seen, signs = xp.stop_gradient((problem.equations_only(), seen, signs))
    arguments = problem, seen, signs, steps, transient
    return Searched(_lap(*arguments), _is_strange(*arguments))

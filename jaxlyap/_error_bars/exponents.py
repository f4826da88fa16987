"""This module reads exponents from the sums of the stretches, with each error a run can see."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import xp
from .._base.checks import is_traced
from .._base.labels import Status, unless_failed
from .._dynamics.problem import Problem
from .._engine import loop
from .._engine.accumulator import Accumulator, Sums, Total
from .._engine.blocks import Blocks
from .._engine.qr import is_singular, is_unresolved
from .._engine.window import Window
from .._tracing.staged import numpy_or_jit
from . import sources
from .bias import Bias, bias
from .change import change_of_nature, ends_contracting, is_departing
from .cycles import Cycle, cycle_of_rounding
from .drain import Drain, drain
from .mixing import slow_mixing
from .solution import solve
from .velocity import is_made_chaos
from .witness import Lies, witness


class Exponents(NamedTuple):
    """These are a run's exponents, with all that the analyses need to know about their errors.

    Arrays have the axes (weight, horizon), where there are several, and then k.
    """

    value: Float[Array, "*window k"]
    error: Float[Array, "*window k"]
    floor: Float[Array, "*window k"]
    """No longer run would shrink this part of the error: `bias`, rounding in the QR, and the error
    that an adaptive solver reports."""
    weight_sum: Float[Array, "*window"]
    """This is the sum of the weight's envelope before it is normalised, which MEGNO needs."""
    reciprocal_age: Float[Array, "*window"]
    """This is the mean of 1/t under the envelope, which is the exponent that linear growth seems to
    have."""
    is_unsettled: Bool[Array, "*window"]
    """This is true if the run is still creeping toward a neutrally stable orbit, as at a
    bifurcation."""
    diffusion: Float[Array, "*window k"]
    """This is the variance of a sum of stretches, divided by the number of its steps."""
    bias: Float[Array, "#k"]
    """This is the error from rounding a map's state, or from an integrator that reports none
    itself."""
    drain: Drain
    cycle: Cycle
    status: Status
    end: loop.End


class _Reading(NamedTuple):
    value: Float[Array, " k"]
    error: Float[Array, " k"]
    rounding: Float[Array, " k"]
    diffusion: Float[Array, " k"]
    weight_sum: Float[Array, ""]
    reciprocal_age: Float[Array, ""]
    is_unsettled: Bool[Array, ""]
    ends_unstable: Bool[Array, ""]
    """This is true if the run is chaotic, and its end does not contract as a stable cycle would."""
    has_changed: Bool[Array, ""]
    bad_weight: Bool[Array, ""]
    bad_jacobian: Bool[Array, ""]
    ill_conditioned: Bool[Array, ""]


def by_exponent(sums: Any) -> Float[Array, "k ..."]:
    """Return the sums of either kind of space as one array, with the exponents first."""
    return xp.stack(sums) if isinstance(sums, tuple) else xp.moveaxis(sums, -1, 0)


def _with_slopes_shared(value: Array, error: Array, steps: Array) -> Array:
    """Return the same descending exponents, but give those that are tied their mean slope.

    A complex pair of multipliers turns the frame, and a parameter changes how fast. The slope of
    each of the two exponents then converges very slowly, while that of their sum does not.
    """
    fixed = xp.stop_gradient(value)
    gaps = fixed[:-1] - fixed[1:]
    is_tied = (
        (gaps <= 3 * (error[:-1] + error[1:])) & (gaps * steps < 1) & (steps >= sources.LONG_RUN)
    )
    group = xp.cumsum(xp.concatenate([xp.zeros(1, bool), ~is_tied]))
    are_tied, finite = group[:, None] == group[None], xp.finite(value)
    change = xp.sum(xp.where(are_tied, finite[None] - finite[:, None], 0), axis=1)
    change = change / xp.sum(are_tied, axis=1).astype(value.dtype)
    return value + (change - xp.stop_gradient(change))


def _read(window: Window, sums: Sums, blocks: Blocks, is_driven: bool, is_whole: bool) -> _Reading:
    solution = solve(window, sums.probes)
    signal, noise = by_exponent(sums.signal), by_exponent(sums.noise)
    age, plain = solution.reciprocal_age, xp.stop_gradient(signal[:, 0] / sums.probes[0][0])
    is_chaotic = plain[0] * window.steps > sources.CHAOTIC_GROWTH
    is_irregular = is_chaotic | is_driven

    def widening(deviation: Array) -> Array:
        # Stretches are near zero while an orbit sticks, so that skews the block means toward zero.
        sticking = slow_mixing(blocks, deviation, -xp.sign(plain))
        resonance = sources.near_resonance(deviation * xp.sqrt(window.steps), plain, noise, age)
        return xp.where(is_irregular, sticking, resonance)

    # Shear makes vectors grow like t, which adds 1/t to the stretch even where noise hides it.
    value, error = solution.average(signal, age, widening)
    is_finite, change = xp.all(xp.isfinite(value)), change_of_nature(blocks, plain[0])
    is_unsettled = ~is_irregular & sources.is_unsettled(plain, age)
    error = xp.maximum(error, is_unsettled * sources.slow_approach(value, plain, error, age))
    error = xp.maximum(error, xp.where(change.has_happened, abs(value - change.afterwards), 0))
    has_changed = change.has_happened
    if is_whole:  # With fewer than n vectors, shear would look like a departure.
        is_neutral = plain > -sources.RESOLVED * age
        has_changed |= ~is_irregular & is_departing(blocks, is_neutral, plain * window.steps)
    singular, lost = is_singular(noise), is_unresolved(noise, window.steps, value)
    value = xp.where(lost, -np.inf, value)
    rounding = xp.where(lost, 0, sources.rounding_in_steps(noise, window.steps))
    error = xp.where(singular & lost, 0, xp.where(lost, np.inf, error + rounding))
    error = xp.maximum(error, sources.onset_of_shear(value, error, age))
    parts = xp.stack([value, *xp.stop_gradient((error, rounding, blocks.diffusion * ~lost))])
    value, error, rounding, diffusion = parts[:, xp.argsort(-value)]
    if is_traced(value) and len(value) > 1 and not is_driven:
        value = _with_slopes_shared(value, error, window.steps)
    return _Reading(
        value,
        xp.stop_gradient(xp.maximum(error, sources.close_exponents(value, age))),
        rounding,
        diffusion,
        sums.probes[0][0] * window.norm,
        age,
        is_unsettled,
        is_chaotic & ~ends_contracting(blocks),
        has_changed,
        ~solution.is_valid,
        ~is_finite,
        xp.any(lost & ~singular),
    )


@numpy_or_jit
def _readings(accumulator: Accumulator, total: Total, **facts: Any) -> tuple[_Reading, Array]:
    reading = accumulator.finish(total, functools.partial(_read, **facts))
    return reading, xp.any(reading.ends_unstable)


@numpy_or_jit
def _concluded(
    reading: _Reading,
    end: loop.End,
    cycle: Cycle,
    extra: Bias,
    drained: Drain,
    lies: Lies,
    duration: Array,
    *,
    is_one: bool,
) -> Exponents:
    reading = jax.tree.map(lambda leaf: leaf[0], reading) if is_one else reading
    top = xp.stop_gradient(xp.max(reading.value))
    # Rounding may stall an orbit in a cycle long before its exponent is resolved.
    is_cycle = (cycle.period > 0) & (top < -(np.finfo(top.dtype).eps ** 0.7))
    size = extra.size(top, is_cycle | (top < -sources.RESOLVED * xp.min(reading.reciprocal_age)))
    status = end.status._or(
        too_coarse=extra.is_too_coarse | drained.is_too_much,
        bad_weight=xp.any(reading.bad_weight),
        bad_jacobian=xp.any(reading.bad_jacobian),
        **lies,
        collapsed=cycle.spoils_exponents,
        ill_conditioned=xp.any(reading.ill_conditioned),
        # A study of several horizons shows a change by itself.
        not_stationary=reading.has_changed.ndim < 2 and xp.any(reading.has_changed),
    )
    value = xp.where(extra.is_superstable, -np.inf, reading.value)
    is_finite = xp.isfinite(value)
    error = xp.maximum(reading.error, is_finite * cycle.error(reading.diffusion))
    error = xp.where(extra.is_superstable, 0, error + is_finite * size + drained.error(value))
    value, error = unless_failed(status, (value / duration, error / duration))
    return Exponents(
        value,
        xp.stop_gradient(error),
        (reading.rounding + size) / duration,
        reading.weight_sum,
        reading.reciprocal_age / duration,
        reading.is_unsettled,
        reading.diffusion,
        size / duration,
        drained,
        cycle,
        status,
        end,
    )


def read_exponents(
    problem: Problem,
    accumulator: Accumulator,
    end: loop.End,
    taken: Any,
    origin: Float[Array, " n"] | None = None,
    is_one: bool = False,
) -> Exponents:
    """Return the exponents per unit time from a run of `taken` steps, after making its checks.

    `origin` is the user's own `x0`. With `is_one`, the axis of weights is dropped.
    """
    facts = {"is_driven": problem.is_driven, "is_whole": problem.k == problem.layout.size}
    (reading, ends_unstable), end = (
        _readings(accumulator, end.total, **facts),
        end._replace(total=None),
    )
    cycle = cycle_of_rounding(
        problem, end, taken, problem.x0 if origin is None else origin, ends_unstable
    )
    extra = bias(problem, end, taken)
    is_made = is_made_chaos(problem, end.x, taken, reading.value, reading.error)
    extra = extra._replace(is_too_coarse=extra.is_too_coarse | is_made)
    checks = cycle, extra, drain(problem, end.x, taken, reading.value, extra.fresh)
    return _concluded(
        reading, end, *checks, witness(problem, end.x, taken), problem.duration, is_one=is_one
    )

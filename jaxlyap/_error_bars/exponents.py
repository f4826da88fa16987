"""Exponents from the sums of the stretches, with every source of error that a run can see."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.labels import Status, unless_failed
from .._dynamics.problem import Problem
from .._engine import loop
from .._engine.accumulator import Accumulator, Sums
from .._engine.blocks import Blocks
from .._engine.qr import is_singular, is_unresolved
from .._engine.window import Window
from . import sources
from .bias import bias
from .change import change_of_nature, is_departing
from .cycles import Cycle, cycle_of_rounding
from .drain import Drain, drain
from .mixing import slow_mixing
from .solution import Average, solve


class Exponents(NamedTuple):
    """Arrays have the axes (weight, horizon), where there are several, then k."""

    value: Float[Array, "*window k"]
    error: Float[Array, "*window k"]
    floor: Float[Array, "*window k"]
    """The part of the error that no longer run would shrink: `bias`, and rounding in the QR."""
    weight_sum: Float[Array, "*window"]
    reciprocal_age: Float[Array, "*window"]
    """The exponent that growth like t appears to have."""
    is_unsettled: Bool[Array, "*window"]
    """Whether the orbit is still nearing a neutral one."""
    diffusion: Float[Array, "*window k"]
    """Of the stretches, per step."""
    bias: Float[Array, "#k"]
    """From rounding the state, or from an integrator."""
    drain: Drain
    cycle: Cycle | None
    status: Status
    end: loop.End

    def of_windows(self, function: Callable[[Any], Any]) -> "Exponents":
        """With `function` applied to the fields that have the axes of the windows."""
        return Exponents._make([*function(self[:7]), *self[7:]])


class _Reading(NamedTuple):
    value: Float[Array, " k"]
    error: Float[Array, " k"]
    rounding: Float[Array, " k"]
    diffusion: Float[Array, " k"]
    weight_sum: Float[Array, ""]
    reciprocal_age: Float[Array, ""]
    is_unsettled: Bool[Array, ""]
    is_chaotic: Bool[Array, ""]
    has_changed: Bool[Array, ""]
    bad_weight: Bool[Array, ""]
    bad_jacobian: Bool[Array, ""]
    ill_conditioned: Bool[Array, ""]


def by_exponent(sums: Any) -> Float[Array, "k ..."]:
    """The sums of either kind of space as one array."""
    return jnp.stack(sums) if isinstance(sums, tuple) else jnp.moveaxis(sums, -1, 0)


def _read(problem: Problem, window: Window, sums: Sums, blocks: Blocks) -> _Reading:
    solution = solve(window, sums.probes)
    signal, noise = by_exponent(sums.signal), by_exponent(sums.noise)
    age, plain = solution.reciprocal_age, jax.lax.stop_gradient(signal[:, 0] / sums.probes[0][0])
    is_chaotic = plain[0] * window.steps > sources.CHAOTIC_GROWTH
    is_irregular = is_chaotic | problem.is_driven

    def average(own: Blocks, sums: Array, plain: Array) -> Average:
        def widening(noise: Array) -> Array:
            # An orbit that sticks is nearly neutral meanwhile.
            return jnp.where(is_irregular, slow_mixing(own, noise, -jnp.sign(plain)), 1)

        # Shear makes vectors grow like t, which adds 1/t to the stretch even where noise hides it.
        return solution.average(sums, age, widening)

    value, error = blocks.each(average, signal, plain)
    is_finite, change = jnp.all(jnp.isfinite(value)), change_of_nature(blocks, plain[0])
    is_unsettled = ~is_irregular & sources.is_unsettled(plain, age)
    error = jnp.maximum(error, is_unsettled * sources.slow_approach(value, plain, error, age))
    error = jnp.maximum(error, jnp.where(change.has_happened, abs(value - change.afterwards), 0))
    has_changed = change.has_happened
    if problem.k == problem.layout.size:  # With fewer vectors, shear could pass for it.
        has_changed |= ~is_irregular & is_departing(blocks, plain > -sources.RESOLVED * age)
    singular, lost = is_singular(noise), is_unresolved(noise, window.steps, value)
    value = jnp.where(lost, -jnp.inf, value)
    rounding = jnp.where(lost, 0, sources.rounding_in_steps(noise, window.steps))
    error = jnp.where(lost, jnp.where(singular, 0, jnp.inf), error + rounding)
    error = jnp.maximum(error, sources.onset_of_shear(value, error, age))
    parts = jnp.stack([value, *jax.lax.stop_gradient((error, rounding, blocks.diffusion * ~lost))])
    value, error, rounding, diffusion = parts[:, jnp.argsort(-value)]
    return _Reading(
        value,
        jax.lax.stop_gradient(jnp.maximum(error, sources.close_exponents(value, age))),
        rounding,
        diffusion,
        sums.probes[0][0] * window.norm,
        age,
        is_unsettled,
        is_chaotic,
        has_changed,
        ~solution.is_valid,
        ~is_finite,
        jnp.any(lost & ~singular),
    )


def read_exponents(
    problem: Problem,
    accumulator: Accumulator,
    end: loop.End,
    taken: Any,
    origin: Float[Array, " n"] | None = None,
) -> Exponents:
    """Exponents per unit time from a run of `taken` steps. `origin` is the user's own `x0`."""
    reading = accumulator.finish(end.total, functools.partial(_read, problem))
    origin = problem.x0 if origin is None else origin
    cycle = cycle_of_rounding(problem, end, taken, origin, jnp.any(reading.is_chaotic))
    top = jax.lax.stop_gradient(jnp.max(reading.value))
    # Rounding may stall an orbit in a cycle long before its exponent is resolved.
    is_cycle = cycle is not None and (end.period > 0) & (top < -(jnp.finfo(top.dtype).eps ** 0.7))
    is_stable = is_cycle | (top < -sources.RESOLVED * jnp.min(reading.reciprocal_age))
    extra, drained = bias(problem, end, taken, top, is_stable), drain(problem, taken)
    status = end.status._or(
        too_coarse=extra.is_too_coarse | drained.is_too_much,
        bad_weight=jnp.any(reading.bad_weight),
        bad_jacobian=jnp.any(reading.bad_jacobian),
        collapsed=cycle is not None and cycle.spoils_exponents,
        ill_conditioned=jnp.any(reading.ill_conditioned),
        # A study of several horizons shows a change by itself.
        not_stationary=reading.has_changed.ndim == 1 and jnp.any(reading.has_changed),
    )
    value, error = jnp.where(extra.is_superstable, -jnp.inf, reading.value), reading.error
    is_finite = jnp.isfinite(value)
    if cycle is not None:
        error = jnp.maximum(error, is_finite * cycle.error(reading.diffusion))
    error = error + is_finite * extra.size + drained.error(value)
    error = jnp.where(extra.is_superstable, 0, error)
    value, error = unless_failed(status, (value / problem.duration, error / problem.duration))
    return Exponents(
        value,
        jax.lax.stop_gradient(error),
        (reading.rounding + extra.size) / problem.duration,
        reading.weight_sum,
        reading.reciprocal_age / problem.duration,
        reading.is_unsettled,
        reading.diffusion,
        jnp.asarray(extra.size / problem.duration),
        drained,
        cycle,
        status,
        end,
    )

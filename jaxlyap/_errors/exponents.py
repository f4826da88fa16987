"""Exponents from the sums of the stretches, with every source of error that a run can see."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.labels import Status, unless_failed
from .._dynamics.problem import Problem
from .._engine import loop
from .._engine.accumulator import Accumulator, Sums
from .._engine.qr import is_singular, is_unresolved
from .._engine.window import Window
from . import drain, sources
from .bias import bias
from .solution import solve


class Exponents(NamedTuple):
    """Arrays have the axes (weight, horizon), where there are several, then k."""

    value: Float[Array, "*window k"]
    error: Float[Array, "*window k"]
    bias: Float[Array, "#k"]
    """The part of the error that comes from rounding the state, or from an integrator."""
    weight_sum: Float[Array, "*window"]
    status: Status
    end: loop.End


class _Reading(NamedTuple):
    value: Float[Array, " k"]
    error: Float[Array, " k"]
    weight_sum: Float[Array, ""]
    bad_weight: Bool[Array, ""]
    bad_jacobian: Bool[Array, ""]
    ill_conditioned: Bool[Array, ""]


def by_exponent(sums: Any) -> Float[Array, "k ..."]:
    """The sums of either kind of space as one array."""
    return jnp.stack(sums) if isinstance(sums, tuple) else jnp.moveaxis(sums, -1, 0)


def _read(window: Window, sums: Sums) -> _Reading:
    solution = solve(window, sums.probes)
    signal, noise, age = by_exponent(sums.signal), by_exponent(sums.noise), solution.reciprocal_age
    # Shear makes vectors grow like t, which adds 1/t to the stretch even where noise hides it.
    value, error = jax.vmap(lambda s: solution.average(s, hidden_drift=age))(signal)
    is_finite = jnp.all(jnp.isfinite(value))
    singular, lost = is_singular(noise), is_unresolved(noise, window.steps, value)
    value = jnp.where(lost, -jnp.inf, value)
    error = error + sources.rounding_in_steps(noise, window.steps)
    error = jnp.where(lost, jnp.where(singular, 0, jnp.inf), error)
    error = jnp.maximum(error, sources.onset_of_shear(value, error, age))
    order = jnp.argsort(-value)
    value, error = value[order], error[order]
    error = jnp.maximum(error, sources.close_exponents(value, age))
    return _Reading(
        value,
        jax.lax.stop_gradient(error),
        sums.probes[0][0] * window.norm,
        ~solution.is_valid,
        ~is_finite,
        jnp.any(lost & ~singular),
    )


def read_exponents(
    problem: Problem,
    accumulator: Accumulator,
    end: loop.End,
    taken: Any,
    stretches: Callable[[Any], Any] = lambda signal: signal,
) -> Exponents:
    """Exponents per unit time from a run of `taken` steps; `stretches` finds them in the signal."""
    reading = accumulator.finish(
        end.total, lambda window, sums: _read(window, sums._replace(signal=stretches(sums.signal)))
    )
    extra, drained = bias(problem, end, taken), drain.drain(problem, taken)
    status = end.status._or(
        too_coarse=extra.is_too_coarse | (drained is not None and drained > drain.MOST_DRAIN),
        bad_weight=jnp.any(reading.bad_weight),
        bad_jacobian=jnp.any(reading.bad_jacobian),
        ill_conditioned=jnp.any(reading.ill_conditioned),
    )
    value = jnp.where(extra.is_superstable, -jnp.inf, reading.value)
    error = jnp.where(extra.is_superstable, 0, reading.error + jnp.isfinite(value) * extra.size)
    if drained is not None:
        error = error + drain.GAIN * drained * jnp.where(jnp.isfinite(value), abs(value), 0)
    value, error = unless_failed(status, (value / problem.duration, error / problem.duration))
    size = jnp.asarray(extra.size / problem.duration)
    return Exponents(value, jax.lax.stop_gradient(error), size, reading.weight_sum, status, end)

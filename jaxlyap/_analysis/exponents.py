"""Weighted averages of the stretches, with every source of error that a run can see."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.labels import Status
from .._dynamics.problem import Problem
from .._engine import loop
from .._engine.accumulator import Accumulator, Observed, Sums
from .._engine.bias import bias
from .._engine.qr import SINGULAR, UNRESOLVED
from .._engine.window import Window
from ..weights import Weight
from .result import unless_failed
from .weighting import as_tuple, like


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


def observe_stretches(step: loop.Step) -> Observed:
    return Observed(step.growth.logs, step.growth.noise)


def by_exponent(sums: Any) -> Float[Array, "k ..."]:
    """The sums of either kind of space as one array."""
    return jnp.stack(sums) if isinstance(sums, tuple) else jnp.moveaxis(sums, -1, 0)


def _unseparated(value: Float[Array, " k"], resolution: Array) -> Float[Array, " k"]:
    """Half the gap to a neighbour that is too close for the frame to have told them apart."""
    gaps = jax.lax.stop_gradient(value[:-1] - value[1:])
    gaps = jnp.pad(jnp.where(gaps < 3 * resolution, gaps / 2, 0), 1)
    return jnp.maximum(gaps[:-1], gaps[1:])


def _read(window: Window, sums: Sums) -> _Reading:
    solution = window.solve(sums.probes)
    signal, noise = by_exponent(sums.signal), by_exponent(sums.noise)
    # Shear makes vectors grow like t, which adds 1/t to the stretch even where noise hides it.
    value, error = jax.vmap(lambda s: solution.average(s, solution.reciprocal_age))(signal)
    is_finite = jnp.all(jnp.isfinite(value))
    singular, lost = noise >= SINGULAR / 2, noise >= UNRESOLVED / 2
    value = jnp.where(lost, -jnp.inf, value)
    error = jnp.where(lost, jnp.where(singular, 0, jnp.inf), error + noise / window.steps)
    # Growth this slow may be the onset of shear, which does not yet fall like 1/t.
    may_be_zero = abs(value) < 3 * solution.reciprocal_age
    error = jnp.where(may_be_zero, jnp.clip(abs(value) / 2, error, 10 * error), error)
    order = jnp.argsort(-value)
    value, error = value[order], error[order]
    error = jnp.maximum(error, _unseparated(value, solution.reciprocal_age))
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
    status = end.status._or(
        bad_weight=jnp.any(reading.bad_weight),
        bad_jacobian=jnp.any(reading.bad_jacobian),
        ill_conditioned=jnp.any(reading.ill_conditioned),
    )
    extra = bias(problem, end, taken)
    value = jnp.where(extra.is_superstable, -jnp.inf, reading.value)
    error = jnp.where(extra.is_superstable, 0, reading.error + jnp.isfinite(value) * extra.size)
    value, error = unless_failed(status, (value / problem.duration, error / problem.duration))
    size = jnp.asarray(extra.size / problem.duration)
    return Exponents(value, jax.lax.stop_gradient(error), size, reading.weight_sum, status, end)


def average_stretches(
    problem: Problem,
    weight: Weight | tuple[Weight, ...],
    horizons: Any,
    steps: Any,
    transient: Any,
    truncate: int | None = None,
) -> Exponents:
    """Exponents over each of `horizons`, of which `steps` is the longest."""
    age = problem.start / problem.every + transient
    accumulator = Accumulator(as_tuple(weight), horizons, age, problem.layout.dtype)
    end = loop.run(problem, observe_stretches, accumulator, steps, transient, truncate=truncate)
    found = read_exponents(problem, accumulator, end, transient + steps)
    value, error, weight_sum = like(weight, (found.value, found.error, found.weight_sum))
    return found._replace(value=value, error=error, weight_sum=weight_sum)

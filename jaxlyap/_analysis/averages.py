"""Weighted averages along an orbit: of an observable, or of the stretches."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._base.checks import accepts
from .._base.labels import Status, unless_failed
from .._base.leaves import as_arrays
from .._dynamics.problem import Problem
from .._dynamics.state import gather
from .._engine import loop
from .._engine.accumulator import Accumulator, Sums
from .._engine.blocks import Blocks
from .._engine.summing import Observed
from .._engine.window import Window
from .._error_bars.bias import integrator_in_averages
from .._error_bars.cycles import cycle_of_rounding
from .._error_bars.drain import drain
from .._error_bars.exponents import Exponents, read_exponents
from .._error_bars.solution import solve
from .._tracing.traced import Traced, trace
from ..weights import Weight
from .weighting import as_tuple, like


class Averages(NamedTuple):
    value: PyTree
    error: PyTree
    status: Status
    end: loop.End


def read_observable(observable: Any, problem: Problem) -> Traced:
    if not callable(observable) or not accepts(observable, 1):
        raise TypeError(
            f"`observable` must be a function of the state alone, h(x), not {observable!r}."
        )
    layout = problem.layout
    return trace("observable", as_arrays(observable, layout.dtype), (layout.example(),))


def watch(observable: Callable[[Any], Any], problem: Problem) -> Callable[[loop.Step], PyTree]:
    """`observable` of the state before each step, as floating-point arrays."""

    def as_series(leaf: Any) -> Array:
        dtype = problem.layout.dtype
        is_complex = jnp.iscomplexobj(leaf)
        return jnp.asarray(leaf, jnp.promote_types(dtype, jnp.complex64) if is_complex else dtype)

    def observe(step: loop.Step) -> PyTree:
        seen = observable(problem.layout.unflatten(step.space.state(step.before)))
        if not jax.tree.leaves(seen):
            raise ValueError(f"`observable` returned {seen!r}. Return a number or arrays.")
        return jax.tree.map(as_series, gather(seen))

    return observe


def average(
    problem: Problem,
    observe: Callable[[loop.Step], PyTree],
    weight: Any,
    horizons: Any,
    steps: int,
    transient: int,
) -> Averages:
    """The mean of `observe` over each of `horizons`, of which `steps` is the longest."""

    def read(window: Window, sums: Sums, blocks: Blocks) -> tuple[PyTree, PyTree, Array]:
        solution = solve(window, sums.probes)
        return *solution.averages(sums.signal, blocks, cycle), solution.is_valid

    accumulator = Accumulator(as_tuple(weight), horizons, transient, problem.layout.dtype)
    end = loop.run(problem, lambda step: Observed(observe(step)), accumulator, steps, transient)
    cycle = cycle_of_rounding(problem, end, transient + steps, problem.x0, None)
    value, error, is_valid = like(weight, accumulator.finish(end.total, read))
    finite = jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(value)])
    if (moved := integrator_in_averages(problem, observe, end, transient + steps)) is not None:
        error = jax.tree.map(jnp.add, error, moved)
    drained = drain(problem, transient + steps)
    error = jax.tree.map(lambda e, v: e + drained.error(v, gain=1), error, value)
    status = end.status._or(
        too_coarse=drained.is_too_much,
        bad_weight=~jnp.all(is_valid),
        bad_observable=~jnp.all(finite),
        collapsed=cycle is not None and cycle.is_short,
    )
    value, error = unless_failed(status, (value, error))
    return Averages(value, error, status, end)


def observe_stretches(step: loop.Step) -> Observed:
    return Observed(step.growth.logs, step.growth.noise)


def average_stretches(
    problem: Problem,
    weight: Weight | tuple[Weight, ...],
    horizons: Any,
    steps: Any,
    transient: Any,
    truncate: int | None = None,
    origin: Array | None = None,
) -> Exponents:
    """Exponents over each of `horizons`, of which `steps` is the longest."""
    age = problem.start / problem.every + transient
    accumulator = Accumulator(as_tuple(weight), horizons, age, problem.layout.dtype)
    end = loop.run(problem, observe_stretches, accumulator, steps, transient, truncate=truncate)
    found = read_exponents(problem, accumulator, end, transient + steps, origin=origin)
    return found.of_windows(functools.partial(like, weight))

"""Weighted averages along an orbit: of an observable, or of the stretches."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from .._base import xp
from .._base.checks import accepts
from .._base.labels import Status, unless_failed
from .._base.leaves import as_arrays
from .._dynamics.posing import parameters_of
from .._dynamics.problem import Problem
from .._dynamics.state import Layout, gather
from .._engine import loop
from .._engine.accumulator import Accumulator, Sums, accumulator_for
from .._engine.blocks import Blocks
from .._engine.summing import Observed
from .._engine.window import Window
from .._error_bars.bias import integrator_in_averages
from .._error_bars.cycles import Cycle, cycle_of_rounding
from .._error_bars.drain import Drain, drain
from .._error_bars.exponents import Exponents, read_exponents
from .._error_bars.solution import solve
from .._tracing.staged import numpy_or_jit
from .._tracing.traced import Traced, trace
from ..weights import Weight
from .drift import timed_if_it_jumps
from .weighting import as_tuple


class Averages(NamedTuple):
    value: PyTree
    error: PyTree
    x: Array
    """The last state."""
    status: Status


def _with_params(observable: Any, params: PyTree, x: PyTree) -> PyTree:
    return observable(x, params)


def of_the_state(observable: Any, f: Any, params: PyTree) -> Callable[[PyTree], PyTree]:
    """Return `observable` as a function of the state alone, with any parameters that it reads."""
    if not callable(observable) or not (accepts(observable, 1) or accepts(observable, 2)):
        raise TypeError(
            f"`observable` must be a function h(x) or h(x, params), not {observable!r}."
        )
    if accepts(observable, 1):
        return observable
    return Partial(_with_params, observable, parameters_of(f, params))


def read_observable(observable: Any, problem: Problem, f: Any, params: PyTree) -> loop.Observe:
    observable, layout = of_the_state(observable, f, params), problem.layout
    traced = trace("observable", as_arrays(observable, layout.dtype), (layout.example(),))
    return Partial(_watch, traced, layout)


def _watch(observable: Traced, layout: Layout, step: loop.Step) -> PyTree:
    """`observable` of the state before the step, as floating-point arrays."""

    def as_series(leaf: Any) -> Array:
        return xp.asarray(
            leaf,
            np.promote_types(layout.dtype, np.complex64) if xp.iscomplexobj(leaf) else layout.dtype,
        )

    seen = observable(layout.unflatten(step.space.state(step.before)))
    if not jax.tree.leaves(seen):
        raise ValueError(f"`observable` returned {seen!r}. Return a number or arrays.")
    return jax.tree.map(as_series, gather(seen))


def _as_signal(observe: loop.Observe, step: loop.Step) -> Observed:
    """Observe a step for the accumulator.

    If the step is timed, `observe` must give the same change that is timed.
    """
    return Observed(observe(step), unevenness=() if step.unevenness is None else step.unevenness.T)


@numpy_or_jit
def _read(
    accumulator: Accumulator,
    end: loop.End,
    cycle: Cycle,
    moved: PyTree,
    drained: Drain,
    *,
    is_one: bool,
) -> Averages:
    def read(window: Window, sums: Sums, blocks: Blocks) -> tuple[PyTree, PyTree, Array]:
        solution = solve(window, sums.probes)
        return *solution.averages(sums.signal, blocks, cycle), solution.is_valid

    found = accumulator.finish(end.total, read)
    value, error, is_valid = jax.tree.map(lambda leaf: leaf[0], found) if is_one else found
    are_finite = [xp.all(xp.isfinite(leaf)) for leaf in jax.tree.leaves(value)]
    error = error if moved is None else jax.tree.map(xp.add, error, moved)
    error = jax.tree.map(lambda e, v: e + drained.error(v, gain=1), error, value)
    status = end.status._or(
        too_coarse=drained.is_too_much,
        bad_weight=~xp.all(is_valid),
        bad_observable=~xp.all(xp.array(are_finite)),
        collapsed=cycle.is_short,
    )
    return Averages(*unless_failed(status, (value, error, end.x)), status)  # type: ignore[call-arg]


def average(
    problem: Problem, observe: loop.Observe, weight: Any, horizons: Any, steps: int, transient: int
) -> Averages:
    """The mean of `observe` over each of `horizons`, of which `steps` is the longest."""
    accumulator = accumulator_for(as_tuple(weight), horizons, transient, problem.layout.dtype)
    end = loop.run(problem, Partial(_as_signal, observe), accumulator, steps, transient)
    taken = transient + steps
    cycle = cycle_of_rounding(problem, end, taken, problem.x0, None)
    checks = (
        cycle,
        integrator_in_averages(problem, observe, end, taken),
        drain(problem, end.x, taken),
    )
    return _read(accumulator, end, *checks, is_one=not isinstance(weight, tuple))


def observe_stretches(step: loop.Step) -> Observed:
    unevenness = () if step.unevenness is None else step.space.per_vector(step.unevenness.T)
    return Observed(step.growth.logs, step.growth.noise, unevenness=unevenness)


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
    problem = timed_if_it_jumps(problem, steps)
    age = xp.asarray(problem.start / problem.every + transient)
    accumulator = accumulator_for(as_tuple(weight), horizons, age, problem.layout.dtype)
    end = loop.run(problem, observe_stretches, accumulator, steps, transient, truncate=truncate)
    is_one = not isinstance(weight, tuple)
    return read_exponents(problem, accumulator, end, transient + steps, origin, is_one)

"""Weighted Birkhoff averages of functions on phase space."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._base.checks import accepts, tracing
from .._base.labels import Status
from .._base.leaves import as_arrays, restore
from .._dynamics.problem import Problem, pose, run_length
from .._dynamics.state import gather
from .._engine import loop
from .._engine.accumulator import Accumulator, Observed, Sums
from .._engine.compiled import compiled
from .._engine.window import Solution, Window
from .result import Result, unless_failed
from .weighting import WeightLike, as_tuple, like, read_weights


class BirkhoffAverage(Result):
    """A time average; `value`, `error` and `digits` are shaped like what was averaged."""

    value: PyTree
    error: PyTree
    """One standard error."""
    state: PyTree
    """The last state."""

    _shown: ClassVar = {"value": "error"}

    @property
    def digits(self) -> PyTree:
        """-log10(error), the decimal places reached: many on a regular orbit, few in chaos."""

        def places(error: Array) -> Array:
            return -jnp.log10(jnp.maximum(error, jnp.finfo(error.dtype).eps / 2))

        return jax.tree.map(places, self.error)


class Averages(NamedTuple):
    value: PyTree
    error: PyTree
    status: Status
    end: loop.End


def read_observable(observable: Any, problem: Problem) -> Any:
    if not callable(observable) or not accepts(observable, 1):
        raise TypeError(
            f"`observable` must be a function of the state alone, h(x), not {observable!r}."
        )
    return as_arrays(observable, problem.layout.dtype)


def watch(observable: Callable[[Any], Any], problem: Problem) -> Callable[[loop.Step], PyTree]:
    """`observable` of the state before each step, as floating-point arrays."""

    def as_series(leaf: Any) -> Array:
        dtype = problem.layout.dtype
        is_complex = jnp.iscomplexobj(leaf)
        return jnp.asarray(leaf, jnp.promote_types(dtype, jnp.complex64) if is_complex else dtype)

    def observe(step: loop.Step) -> PyTree:
        with tracing("observable"):
            seen = restore(observable)(problem.layout.unflatten(step.space.state(step.before)))
        if not jax.tree.leaves(seen):
            raise ValueError(f"`observable` returned {seen!r}. Return a number or arrays.")
        return jax.tree.map(as_series, gather(seen))

    return observe


def read_signal(solution: Solution, signal: PyTree) -> tuple[PyTree, PyTree]:
    """The average and the error of every entry of every leaf."""

    def read(leaf: Array) -> list[Array]:
        flat = jax.vmap(solution.average, 1)(leaf.reshape(len(leaf), -1))
        return [part.reshape(leaf.shape[1:]) for part in flat]

    leaves, structure = jax.tree.flatten(signal)
    values, errors = zip(*map(read, leaves), strict=True)
    return jax.tree.unflatten(structure, values), jax.tree.unflatten(structure, errors)


def average(
    problem: Problem,
    observe: Callable[[loop.Step], PyTree],
    weight: Any,
    horizons: Any,
    steps: int,
    transient: int,
) -> Averages:
    """The mean of `observe` over each of `horizons`, of which `steps` is the longest."""

    def read(window: Window, sums: Sums) -> tuple[PyTree, PyTree, Array]:
        solution = window.solve(sums.probes)
        return *read_signal(solution, sums.signal), solution.is_valid

    accumulator = Accumulator(as_tuple(weight), horizons, transient, problem.layout.dtype)
    end = loop.run(problem, lambda step: Observed(observe(step)), accumulator, steps, transient)
    value, error, is_valid = like(weight, accumulator.finish(end.total, read))
    finite = jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(value)])
    status = end.status._or(bad_weight=~jnp.all(is_valid), bad_observable=~jnp.all(finite))
    value, error = unless_failed(status, (value, error))
    return Averages(value, error, status, end)


@compiled
def _birkhoff_average(
    problem: Problem, observable: Any, weight: Any, steps: int, transient: int
) -> BirkhoffAverage:
    found = average(problem, watch(observable, problem), weight, steps, steps, transient)
    state = problem.layout.unflatten(unless_failed(found.status, found.end.x))
    return BirkhoffAverage(found.value, found.error, state, status=found.status)


def birkhoff_average(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    observable: Callable[[Any], PyTree],
    steps: float,
    transient: float = 0,
    weight: WeightLike | Sequence[WeightLike] = "wba",
    inputs: PyTree = None,
) -> BirkhoffAverage:
    """The weighted time average of `observable(x)` along an orbit. No Jacobian is computed.

    `observable` may return any pytree. The other arguments are those of `spectrum`.
    """
    length, skipped = run_length(steps, transient)
    problem = pose(f, x0, params, length=length + skipped, inputs=inputs, tangents=False)
    weights = read_weights(weight, length, problem)
    return _birkhoff_average(
        problem, read_observable(observable, problem), weights, length, skipped
    )

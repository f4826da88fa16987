"""The tangent step, and the one loop that every analysis runs."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._base.labels import Status
from .._dynamics.problem import Problem
from .._dynamics.stepper import Call, Growth, Map, Point, choose
from . import health, tuning
from .qr import Factors
from .spaces import ArraySpace, generic_frame


class Step(NamedTuple):
    """One step, as an analysis sees it."""

    space: ArraySpace
    t: Int[Array, ""]
    inputs: PyTree
    before: Point
    after: Point
    growth: Growth
    is_well: Array
    """False from the first failure on."""


class Sink(Protocol):
    """Takes in the observed series, a chunk at a time.

    One that has much to do for each chunk sets `is_costly`, and gets longer ones.
    """

    def start(self, series: PyTree[jax.ShapeDtypeStruct]) -> PyTree:
        """The empty total, for chunks shaped like `series`."""

    def add(self, total: PyTree, series: PyTree, t: Int[Array, " chunk"]) -> PyTree:
        """Add a chunk. `t` counts from the end of the transient; outside the run, series is 0."""


class End(NamedTuple):
    total: PyTree
    x: Float[Array, " n"]
    frame: Float[Array, "n k"]
    status: Status


def tangent_step(
    problem: Problem, space: ArraySpace, point: Point, t: ArrayLike, inputs: PyTree
) -> tuple[Point, Growth, Factors | None]:
    """x' = f(x), and Q'R = Df(x) Q: Benettin's step, whose ln R_jj average to the exponents."""

    def advance(carry: tuple[Point, Growth], item: Any) -> tuple[tuple[Point, Growth], None]:
        clock = problem.start + t * problem.every + item[0]
        call = Call(space, problem.layout, problem.params, item[1], clock)
        return problem.stepper._advance(*carry, call), None

    carry = (point, space.no_growth())
    if problem.every == 1:
        carry, _ = advance(carry, (0, jax.tree.map(lambda leaf: leaf[0], inputs)))
    else:
        carry, _ = lax.scan(advance, carry, (jnp.arange(problem.every), inputs))
    point, factors = space.factor(carry[0])
    return point, carry[1], factors


def _first_point(problem: Problem, space: ArraySpace) -> Point:
    if problem.frame is None:
        Q = jnp.asarray(generic_frame(space.n, space.k), space.dtype)
        return space.pack(problem.x0, Q)
    return space.factor(space.pack(problem.x0, problem.frame.T))[0]


def _in_chunks(inputs: PyTree, chunks: int, length: int, every: int) -> PyTree:
    def split(leaf: Array) -> Array:
        needed = chunks * length * every
        if len(leaf) < needed:
            leaf = leaf[jnp.minimum(jnp.arange(needed), len(leaf) - 1)]
        return leaf[:needed].reshape(chunks, length, every, *leaf.shape[1:])

    return jax.tree.map(split, inputs)


def run(
    problem: Problem,
    observe: Callable[[Step], PyTree],
    sink: Sink,
    steps: int | Int[Array, ""],
    transient: int | Int[Array, ""],
    *,
    keeps_R: bool = False,
    truncate: int | None = None,
) -> End:
    """Follow the orbit, and hand `observe` of each step after the transient to `sink`.

    Only one chunk of the series exists at a time, in reverse mode too. `steps` may be traced,
    at the price of reverse mode and `inputs`.
    """
    space, total_steps = tuning.space(problem, keeps_R), transient + steps
    is_static = isinstance(total_steps, int)
    length = tuning.chunk_length(
        problem, int(total_steps) if is_static else 2**30, getattr(sink, "is_costly", False)
    )
    grows_within = not isinstance(problem.stepper, Map)  # Else its zeros are not worth storing.
    chunks = -(-total_steps // length)

    def step(carry: tuple[Point, Array], item: Any) -> tuple[tuple[Point, Array], PyTree]:
        (before, condition), (t, inputs) = carry, item
        if truncate is not None:
            before = choose(t % truncate == 0, lax.stop_gradient(before), before)
        after, growth, factors = tangent_step(problem, space, before, t, inputs)
        condition = health.update(condition, after.x, growth.failure)
        happened = (before, after, growth if grows_within else None, factors, condition)
        if is_static and total_steps % length == 0:
            return (after, condition), happened
        return choose(t < total_steps, (after, condition), carry), happened

    def look(t: Array, inputs: PyTree, happened: Any) -> PyTree:
        before, after, growth, factors, condition = happened
        growth = space.with_factors(growth or space.no_growth(), factors)
        seen = observe(Step(space, t, inputs, before, after, growth, health.is_well(condition)))
        return choose(
            (t >= transient) & (t < total_steps), seen, jax.tree.map(jnp.zeros_like, seen)
        )

    @jax.jit  # Traced once for both the shapes and the loop.
    def steps_of_chunk(carry: PyTree, t: Array, inputs: PyTree) -> tuple[PyTree, PyTree]:
        body = jax.checkpoint(step, prevent_cse=False)
        carry, happened = lax.scan(body, carry, (t, inputs), unroll=tuning.unroll())
        # Logs and observables do not feed back, so they can take the whole chunk at once. What
        # they do not read is never stored.
        return carry, jax.vmap(look)(t, inputs, happened)

    def chunk(state: PyTree, inputs: PyTree) -> tuple[PyTree, None]:
        first, carry, total = state
        t = first + jnp.arange(length)
        carry, series = steps_of_chunk(carry, t, inputs)
        return (first + length, carry, sink.add(total, series, t - transient)), None

    point = _first_point(problem, space)
    carry = (point, health.initial(point.x))
    inputs = _in_chunks(problem.inputs, chunks, length, problem.every)  # type: ignore[arg-type]
    sample = jax.tree.map(lambda leaf: leaf[0], inputs)
    shapes = jax.eval_shape(steps_of_chunk, carry, jnp.arange(length), sample)[1]
    state = (jnp.zeros((), int), carry, sink.start(shapes))
    if is_static:
        state, _ = lax.scan(jax.checkpoint(chunk, prevent_cse=False), state, inputs, int(chunks))
    else:
        state = lax.fori_loop(0, chunks, lambda _, s: chunk(s, ())[0], state)
    _, (point, condition), total = state
    return End(total, space.state(point), space.frame(point).T, health.status(condition))

"""The one loop that every analysis runs: step, observe, add."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._backend import lanes, limits, tuning
from .._backend.batching import pinned
from .._base import internals, xp
from .._base.checks import is_traced
from .._base.labels import Status
from .._dynamics.problem import Problem
from .._dynamics.stepper import Growth, Map, Point
from .._tracing.staged import is_staging, numpy_or_jit, shapes_of
from . import driver, health
from .chunks import Chunks
from .recurrence import Mark
from .sink import Shared, Sink
from .spaces import ArraySpace, LaneSpace, ScalarSpace, space_for
from .tangent import factored, first_point, tangent_step

_INPUT_BYTES = 1 << 20
"""That one segment may read."""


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
    every: int
    """How many of the user's steps it stands for."""

    @property
    def unevenness(self) -> Float[Array, "node entry"] | None:
        """How what is timed was spread over the step; None if nothing is timed."""
        return None if self.growth.timing is None else self.growth.timing.unevenness(self.every)


Observe = Callable[[Step], PyTree]
"""It is a key for compiled code: a plain function, or a `Partial` of one, and never a closure."""


class _Orbit(NamedTuple):
    point: Point
    condition: health.Health
    period: Int[Array, ""]


class Carry(NamedTuple):
    """All that a run needs to go on."""

    t: Int[Array, ""]
    orbit: _Orbit
    mark: Mark
    total: PyTree


class End(NamedTuple):
    total: PyTree
    x: Float[Array, " n"]
    frame: Float[Array, "n k"]
    """Orthonormal in the problem's units."""
    status: Status
    period: Int[Array, ""]
    """After which the state was seen to recur exactly, or 0."""


class Run(NamedTuple):
    """Hands `observe` of each step after the transient to `sink`.

    Only one chunk of the series exists at a time, in reverse mode too. That mode needs the lengths
    to be known, and to be inside one of our compiled functions; elsewhere they are arguments.
    """

    problem: Problem
    observe: Observe
    sink: Sink
    steps: Any
    transient: Any = 0
    keeps_R: bool = False
    truncate: int | None = None
    """After each run of this many steps, the point forgets how it depends on the past."""
    is_check: bool = False
    """A few steps that the user did not ask for."""

    @property
    def stop(self) -> Any:
        return self.transient + self.steps

    def begin(self) -> Carry:
        def batched(part: Any) -> Any:
            """From the first, as it will be in the end. Else `advance` would be compiled twice."""
            return pinned(part, self.sink if isinstance(part, Shared) else self)

        point, zero = first_point(self.problem, self._space), xp.asarray(0)
        orbit = _Orbit(point, health.initial(point.x), zero)
        mark = Mark(xp.stop_gradient(point.x), zero)
        parts = (orbit, mark, self.sink.start(self.shapes()))
        return Carry(zero, *jax.tree.map(batched, parts, is_leaf=lambda n: isinstance(n, Shared)))

    def advance(self, carry: Carry, until: Any) -> Carry:
        add_chunk = functools.partial(self._add_chunk, self._space)
        state = self.chunks().fold(add_chunk, self.problem, carry[1:], carry.t, until)
        return Carry(jnp.maximum(carry.t, until), *state)

    def end(self, carry: Carry) -> End:
        (point, condition, period), space = carry.orbit, self._space
        x, frame = space.state(point), space.last_frame(point).T
        return End(carry.total, x, frame, health.status(condition), period)

    def _add_chunk(
        self, space: ArraySpace, chunks: Chunks, state: PyTree, t: Array, inputs: PyTree
    ) -> PyTree:
        orbit, mark, total = state
        mark = mark.renewed(orbit.point.x, t[0])
        step = functools.partial(self._step, space, chunks, mark)
        look = functools.partial(self._look, space, chunks)
        takes_sums = getattr(self.sink, "takes_sums", False) and self.problem.timing is None
        if tuning.sums_as_it_goes() and takes_sums:
            request = self.sink.request(total, t - self.transient)  # type: ignore[attr-defined]
            orbit, sums = request.in_passes(
                lambda orbit: orbit._replace(point=space.completed(orbit.point)),
                step, look, orbit, (t, inputs), self.shapes(), chunks.per_pass,
            )  # fmt: skip
            return orbit, mark, request.add(sums)
        scan = lanes.scan if isinstance(space, LaneSpace) else lax.scan
        # Reverse mode keeps a network's matrix products, unless a loop makes too many of them.
        kept = None if self.problem.has_loops else jax.checkpoint_policies.dots_saveable
        remembered = jax.checkpoint(step, prevent_cse=False, policy=kept)
        orbit, taken = scan(remembered, orbit, (t, inputs), unroll=chunks.per_pass)
        # Logs and observables do not feed back, so they take a whole chunk at once.
        # What a check observes is itself a step, which compiles far sooner without a batch.
        items = t, inputs, taken
        series = lax.map(lambda one: look(*one), items) if self.is_check else jax.vmap(look)(*items)
        return orbit, mark, self.sink.add(total, series, t - self.transient)

    def _step(
        self, space: ArraySpace, chunks: Chunks, mark: Mark, orbit: _Orbit, item: Any
    ) -> tuple[_Orbit, PyTree]:
        (t, inputs), before = item, orbit.point
        if self.truncate is not None:
            before = xp.choose(t % self.truncate == 0, lax.stop_gradient(before), before)

        def step() -> tuple[Point, Growth, Any]:
            return tangent_step(self.problem, space, before, t, inputs)

        def rest() -> tuple[Point, Growth, Any]:
            factors = jax.eval_shape(lambda: factored(self.problem, space, before)[1])
            return before, space.no_growth(), jax.tree.map(jnp.zeros_like, factors)

        is_within = t < chunks.stop
        is_cheap = self.problem.stepper._is_one_formula and isinstance(
            space, ScalarSpace | LaneSpace
        )
        skips = chunks.may_overrun and not chunks.is_fixed and not is_cheap
        after, growth, factors = lax.cond(is_within, step, rest) if skips else step()
        condition = health.update(orbit.condition, after.x, growth.failure)
        kept = after, condition
        if chunks.may_overrun and not skips:
            kept = xp.choose(is_within, kept, orbit[:2])
        period = mark.period(orbit.period, before.x, jnp.where(is_within, t, mark.t))
        # A map's growth is all in its factors, and zeros are not worth storing.
        stepper = self.problem.stepper
        within = None if isinstance(stepper, Map) and not stepper._factors_its_frame else growth
        return _Orbit(*kept, period), (before, after, within, factors, condition)

    def _look(self, space: ArraySpace, chunks: Chunks, t: Array, inputs: Any, taken: Any) -> PyTree:
        """What it does not read of a step is never stored."""
        before, after, within, factors, condition = taken
        growth = space.with_factors(within or space.no_growth(), factors)
        every = self.problem.every
        step = Step(space, t, inputs, before, after, growth, health.is_well(condition), every)
        return chunks.if_counted(t, self.observe(step))

    @property
    def _space(self) -> ArraySpace:
        return space_for(self.problem, self.keeps_R)

    def chunks(self) -> Chunks:
        problem, is_fixed = self.problem, is_staging() and not is_traced(self.stop)
        n, k, known = problem.layout.size, problem.k, int(self.stop) if is_fixed else None
        per_pass = tuning.per_pass(n, k, known) if problem.is_one_formula else 1
        is_slow = not is_fixed and (self.is_check or problem.stepper._reports_its_error)
        longest = tuning.longest_chunk(getattr(self.sink, "is_costly", False), is_slow)
        length = tuning.chunk_length(n, k, known, longest, per_pass)
        return Chunks(length, per_pass, self.transient, self.stop if known is None else known)

    def shapes(self) -> PyTree[jax.ShapeDtypeStruct]:
        """Of a chunk's series."""
        length = self.chunks().length
        one = shapes_of(_observed, self.problem.equations_only(), self.observe, self.keeps_R)
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((length, *leaf.shape), leaf.dtype), one
        )

    def segment(self, t: int, chunks: int) -> tuple["Run", int]:
        length, most = self.chunks().length, chunks
        if self.problem.inputs and xp.is_on_host():
            each = limits.bytes_per_step(self.problem.inputs) * self.problem.every * length
            most = max(_INPUT_BYTES // each, 1)
        problem = self.problem.equations_only(t, most * length)
        return self._replace(problem=problem), min(chunks, most) * length

    def prepared(self) -> "Run":
        """With its lengths as arrays, and so as arguments; and in the form that suits its size."""
        steps, transient = (xp.asarray(length, int) for length in (self.steps, self.transient))
        problem, sizes = self.problem, internals.batch_sizes()
        if sizes is not None:
            longest = int(xp.most_of_any_orbit(self.stop))
            is_compact = self.is_check or problem.goes_singly(math.prod(sizes), longest)
            problem = dataclasses.replace(problem, is_compact=is_compact)
        return self._replace(problem=problem, steps=steps, transient=transient)

    @property
    def tile(self) -> int:
        return (
            1 if self.problem.is_compact else tuning.tile(self.problem.layout.size, self.problem.k)
        )

    def follow(self, carry: Carry | None = None, later: int = 0) -> Carry:
        problem, counts_as = self.problem, 0 if self.is_check else self.problem.every
        is_light = xp.is_on_host() and problem.is_heavy and tuning.is_over_soon(problem.work)
        return driver.follow(self, self.tile, counts_as, carry, later, is_light)


def _observed(problem: Problem, observe: Observe, keeps_R: bool) -> PyTree:
    space, t = space_for(problem, keeps_R), jnp.zeros((), int)
    point = space.pack(jnp.zeros(space.n, space.dtype), jnp.zeros((space.k, space.n), space.dtype))
    point = point._replace(memory=problem.stepper._first_memory(point.x))
    inputs, growth = problem.inputs_of(t), space.no_growth()
    return observe(Step(space, t, inputs, point, point, growth, t == 0, problem.every))


@numpy_or_jit
def end_of(run: Run, carry: Carry) -> End:
    return run.end(carry)


def run(*parts: Any, **how: Any) -> End:
    """The end of `Run(*parts, **how)`."""
    whole = Run(*parts, **how).prepared()
    return end_of(whole, whole.follow())

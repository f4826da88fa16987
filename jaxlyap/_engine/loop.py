"""This is the one loop that every analysis runs: step, observe, add."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._backend import limits, tuning
from .._backend.batching import pinned
from .._base import internals, xp
from .._base.checks import is_traced
from .._base.labels import Status
from .._dynamics.problem import Problem
from .._tracing.staged import is_staging, numpy_or_jit, shapes_of
from . import driver, footprint, health
from .chunks import USUAL_LENGTH, Chunks, chunk_length
from .form import FRAMES_IN_A_STEP, Batch, Form, choose_form
from .recurrence import Mark
from .running_sums import sums_of_chunk
from .sink import Shared, Sink
from .spaces import ArraySpace, space_for
from .stepping import Observe, Orbit, Step, Stepping
from .stored_series import series_of_chunk
from .tangent import first_point

_INPUT_BYTES = 1 << 20
"""One segment may read at most this many bytes of `inputs`."""
_LONG_CHUNK = 5 * USUAL_LENGTH
"""A sink that has much to do for each chunk is visited only once in so many steps."""
_SHORT_CHUNK = 8
"""A run can stop only between chunks, so a chunk of slow steps has only this many."""
_UNKEPT_GAIN = 64
"""Chunks are shortened to save memory if the frame is large. If a chunk stores none of its frames,
they may be this many times as large before that happens."""


class Carry(NamedTuple):
    """A carry holds all that a run needs to go on."""

    t: Int[Array, ""]
    orbit: Orbit
    mark: Mark
    total: PyTree


class End(NamedTuple):
    """This says where a run has ended, and holds its sink's total."""

    total: PyTree
    x: Float[Array, " n"]
    frame: Float[Array, "n k"]
    """These are the last tangent vectors, which are orthonormal in the problem's units."""
    status: Status
    period: Int[Array, ""]
    """The state was seen to recur exactly after this many steps. It is 0 if it never did."""


class Run(NamedTuple):
    """A run hands `observe` of each step after the transient to `sink`. Make one with `plan`.

    Only one chunk of the series exists at a time, even in reverse mode. Reverse mode needs `steps`
    and `transient` to be compiled in. Otherwise they are arguments, so a new length does not
    compile.
    """

    problem: Problem
    observe: Observe
    sink: Sink
    steps: Any
    transient: Any
    form: Form
    truncate: int | None
    """Derivatives through the state and frame are cut each time that this many steps have
    passed."""
    is_check: bool
    """This is true for the few steps of a check, which the user did not ask for. They are compiled
    in the quickest way, and the progress bar does not count them."""

    @property
    def stop(self) -> Any:
        return self.transient + self.steps

    @property
    def _space(self) -> ArraySpace:
        return space_for(self.problem, self.form)

    def begin(self) -> Carry:
        def batched(part: Any) -> Any:
            """Batch a part now as it will be in the end, or `advance` would be compiled twice."""
            return pinned(part, self.sink if isinstance(part, Shared) else self)

        point, zero = first_point(self.problem, self._space), xp.asarray(0)
        orbit = Orbit(point, health.initial(point.x), zero)
        mark = Mark(xp.stop_gradient(point.x), zero)
        parts = (orbit, mark, self.sink.start(self.shapes()))
        return Carry(zero, *jax.tree.map(batched, parts, is_leaf=lambda n: isinstance(n, Shared)))

    def advance(self, carry: Carry, until: Any) -> Carry:
        space = self._space

        def add_chunk(chunks: Chunks, state: PyTree, t: Array, inputs: PyTree) -> PyTree:
            orbit, mark, total = state
            mark = mark.renewed(orbit.point.x, t[0])
            stepping = Stepping(self.problem, space, chunks, mark, self.observe, self.truncate)
            if self.form.summing == "stored":
                orbit, series = stepping.quickly_or_again(
                    lambda way: series_of_chunk(way, state[0], (t, inputs), self.is_check)
                )
                return orbit, mark, self.sink.add(total, series, t - self.transient)
            request = self.sink.request(total, t - self.transient)  # type: ignore[attr-defined]
            orbit, sums = stepping.quickly_or_again(
                lambda way: sums_of_chunk(way, state[0], (t, inputs), request.rows, self.shapes())
            )
            return orbit, mark, request.add(sums)

        state = self.chunks().fold(add_chunk, self.problem, carry[1:], carry.t, until)
        return Carry(jnp.maximum(carry.t, until), *state)

    def end(self, carry: Carry) -> End:
        (point, condition, period), space = carry.orbit, self._space
        x, frame = space.state(point), space.last_frame(point).T
        return End(carry.total, x, frame, health.status(condition), period)

    def chunks(self) -> Chunks:
        problem, is_fixed = self.problem, is_staging() and not is_traced(self.stop)
        known = int(self.stop) if is_fixed else None
        per_pass = 1 if known is not None and known <= USUAL_LENGTH else self.form.per_pass
        is_slow = not is_fixed and (self.is_check or problem.traits.reports_its_error)
        longest = _SHORT_CHUNK if is_slow else USUAL_LENGTH
        longest = _LONG_CHUNK if getattr(self.sink, "is_costly", False) else longest
        keeps_frames = is_fixed or self.form.summing == "stored"
        size = -(-problem.layout.size * (problem.k + 1) // (1 if keeps_frames else _UNKEPT_GAIN))
        length = chunk_length(size, known, longest, per_pass)
        return Chunks(length, per_pass, self.transient, self.stop if known is None else known)

    def shapes(self) -> PyTree[jax.ShapeDtypeStruct]:
        """Return the shapes of a chunk's series."""
        length = self.chunks().length
        one = shapes_of(_observed, self.problem.equations_only(), self.observe, self.form)
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((length, *leaf.shape), leaf.dtype), one
        )

    def workspace(self) -> int:
        """Return the bytes that a chunk of one orbit needs besides its carry."""
        layout, is_stored = self.problem.layout, self.form.summing == "stored"
        frames = FRAMES_IN_A_STEP * layout.size * (self.problem.k + 1) * layout.dtype.itemsize
        return frames + (2 * limits.bytes_in(self.shapes()) if is_stored else 0)

    def segment(self, t: int, chunks: int) -> tuple["Run", int]:
        length, most = self.chunks().length, chunks
        if self.problem.inputs and xp.is_on_host():
            each = limits.bytes_per_step(self.problem.inputs) * self.problem.every * length
            most = max(_INPUT_BYTES // each, 1)
        problem = self.problem.equations_only(t, most * length)
        return self._replace(problem=problem), min(chunks, most) * length

    def follow(self, carry: Carry | None = None, later: int = 0) -> Carry:
        problem, counts_as = self.problem, 0 if self.is_check else self.problem.every
        if footprint.is_wanted():
            footprint.note_work(self.workspace())
        is_light = xp.is_on_host() and problem.is_heavy and tuning.is_over_soon(problem.work)
        return driver.follow(self, self.form.tile, counts_as, carry, later, is_light)

    def finished(self) -> End:
        return end_of(self, self.follow())


def _observed(problem: Problem, observe: Observe, form: Form) -> PyTree:
    space, t = space_for(problem, form), jnp.zeros((), int)
    point = space.pack(jnp.zeros(space.n, space.dtype), jnp.zeros((space.k, space.n), space.dtype))
    point = point._replace(memory=problem.stepper._first_memory(point.x))
    inputs, growth = problem.inputs_of(t), space.no_growth()
    return observe(Step(space, t, inputs, point, point, growth, t == 0, problem.every))


@numpy_or_jit
def end_of(run: Run, carry: Carry) -> End:
    return run.end(carry)


def plan(
    problem: Problem,
    observe: Observe,
    sink: Sink,
    steps: Any,
    transient: Any = 0,
    *,
    keeps_R: bool = False,
    truncate: int | None = None,
    is_check: bool = False,
) -> Run:
    """Choose the form of a run, and return the run.

    Under a driver, its lengths are not compiled in.
    """
    steps, transient = xp.asarray(steps, int), xp.asarray(transient, int)
    batch = None
    if (sizes := internals.batch_sizes()) is not None:
        batch = Batch(math.prod(sizes), int(xp.most_of_any_orbit(transient + steps)))
    form = choose_form(
        problem,
        batch,
        is_brief=is_check and batch is not None,
        keeps_R=keeps_R,
        takes_sums=getattr(sink, "takes_sums", False),
    )
    return Run(problem, observe, sink, steps, transient, form, truncate, is_check)


def run(*parts: Any, **how: Any) -> End:
    """Plan a run with these arguments, and follow it to its end."""
    return plan(*parts, **how).finished()

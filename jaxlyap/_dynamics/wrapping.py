"""A flow or a random map that is called inside a user's own step.

The inner call needs the number of the step, for its time and its noise, and the user's function
does not pass that on. So the call leaves a *marker* in the trace, which stands for step 0. When the
outer function becomes a map, each marker is replaced by that map's own count of steps.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .._base import internals
from .._tracing import walk
from .._tracing.program import rebuilt
from .._tracing.traced import Traced, trace

_WHAT_TO_DO = (
    "Call it once: with a longer dt for several steps in a row, or under jax.vmap for several "
    "copies. Or tell each call its step, as in step(x, params, start=2 * n + 1), and give the "
    "numbers n as inputs=jnp.arange(transient + steps)."
)
TIMES_ARE_UNKNOWN = (
    "`f` makes several calls of flows in each step, and one of those flows depends on the time, so "
    f"the time of each call is unknown. {_WHAT_TO_DO}"
)


class InnerStep(NamedTuple):
    """What a marker says about the system that was called."""

    takes_time: bool
    is_forced: bool
    is_random: bool
    hides_crossings: bool
    """Whether it has switches, kinks or events, which the outer map cannot time."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Wrapped:
    """What all the inner calls of one step come to."""

    reads_clock: bool
    """Whether the step takes the number of the step, as its second argument."""
    is_random: bool
    hides_crossings: bool
    must_repeat: bool
    """Whether the times of the calls are unknown, so that the step is right only if it does not
    depend on them. That is so if the `dt` of each is a period of its forcing."""


_marker = internals.primitive(
    "step_number",
    lambda **_: jnp.zeros((), int),
    lambda **_: jax.typeof(np.zeros((), jax.dtypes.canonicalize_dtype(int))),
)


def step_number(inner: InnerStep) -> Int[Array, ""]:
    """Return the clock of the map whose step is calling, or zero outside any such step."""
    return _marker.bind(inner=inner)


def _markers(operations: Sequence[internals.Operation]) -> list[tuple[InnerStep, float]]:
    """Find each marker among the operations, and about how often it is reached."""
    parts = (pair for top in operations for pair in walk.within(top))
    return [(part.params["inner"], times) for part, times in parts if part.primitive is _marker]


def _with_clock(name: str, clock: Array, traced: Any, *operands: Any) -> list[Any]:
    """Run a jaxpr with `clock` in place of its markers."""

    def apply(operation: internals.Operation, operands: list[Any]) -> Sequence[Any]:
        if operation.primitive is _marker:
            return [clock]
        if not any(inner.is_forced or inner.is_random for inner, _ in _markers([operation])):
            return walk.bind(operation, operands)
        if operation.primitive.name not in ("jit", "scan", "while", "cond", "remat2"):
            raise TypeError(
                f"`{name}` calls a forced or noisy system inside a function with a custom "
                f"derivative, which hides the number of the step from it. {_WHAT_TO_DO}"
            )
        bodies = (functools.partial(_with_clock, name, clock, t) for t in walk.traces_in(operation))
        return rebuilt(operation, list(bodies), operands)

    return walk.run(traced, operands, apply)


def _summary(name: str, traced: Traced) -> Wrapped | None:
    markers = _markers(traced.program.body.operations)

    def calls(kind: str) -> float:
        return sum(times for inner, times in markers if getattr(inner, kind))

    if calls("is_random") > 1:
        raise TypeError(
            f"`{name}` calls a noisy system more than once in each step, so it is unknown which "
            f"of the calls should share their noise. {_WHAT_TO_DO}"
        )
    is_random, is_forced = calls("is_random") > 0, calls("is_forced") > 0
    must_repeat = is_forced and calls("takes_time") > 1
    found = Wrapped(is_random or is_forced, is_random, calls("hides_crossings") > 0, must_repeat)
    return found if markers else None


def trace_step(
    name: str,
    function: Any,
    arguments: tuple[PyTree, ...],
    state: slice = slice(0, 1),
    call: Callable[..., PyTree] = lambda function, *arguments: function(*arguments),
    like: Traced | None = None,
) -> Traced:
    """Trace the step of a map. The result's `wrapped` says whether it now takes a clock as well.

    A derivative that calls the step many times is traced `like` that step.
    """
    traced = trace(name, function, arguments, state, call)
    wrapped = _summary(name, traced) if like is None else like.wrapped
    if wrapped is None or not wrapped.reads_clock:
        return traced._replace(wrapped=wrapped)

    def on_the_clock(function: Any, x: PyTree, clock: Array, *rest: Any) -> PyTree:
        jaxpr, shapes = jax.make_jaxpr(lambda: call(function, x, *rest), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(shapes), _with_clock(name, clock, jaxpr))

    clock = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(int))
    arguments = (arguments[0], clock, *arguments[1:])
    return trace(name, function, arguments, state, on_the_clock)._replace(wrapped=wrapped)

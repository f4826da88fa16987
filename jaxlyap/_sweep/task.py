"""An analysis of a system at any point of a grid, and its trace."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._analysis.floquet import Continued, floquet
from .._backend.limits import bytes_in
from .._backend.snapshot import snapshot
from .._base import xp
from .._base.checks import is_traced
from .._base.leaves import restore
from .._dynamics.state import Layout
from .._engine.compiled import Call, call_of
from .._engine.driver import Driver
from .._engine.footprint import Footprint, measured
from .._tracing import walk
from .._tracing.staged import call_compiled
from .._tracing.traced import Traced, arrays_of, trace, with_arrays
from . import analyses
from .grid import System

CARRIED = "carried state"
"""The key under which a continuation passes on its final states; for `floquet`, periods too."""
Point = tuple[Sequence[Any], Any]
"""The values along the axes, and any carried state."""


class Task(eqx.Module):
    """An analysis of a system, at any point of a grid."""

    system: System
    settings: dict[str, Any]
    analysis: Callable[..., Any]
    swept: tuple[str, ...] = eqx.field(static=True, default=())
    """The names of the grid, which no variable may take."""

    @property
    def name(self) -> str:
        return getattr(self.analysis, "__name__", type(self.analysis).__name__).strip("<>")

    def __call__(self, values: Sequence[Array], carried: Array | None, **more: Any) -> Any:
        settings = restore(self.settings)
        if carried is not None and self.analysis is floquet and "period" in settings:
            carried, settings["period"] = carried[:-1], Continued(settings["period"], carried[-1])
        here = self.system.at(values, carried)
        more |= {} if here["weight"] is None else {"weight": here["weight"]}
        return self.analysis(here["f"], here["x0"], here["params"], **settings, **more)


class _Naming(NamedTuple):
    """How a result becomes variables."""

    analysis: str
    has_weights: bool
    carried: Layout | None
    carries_period: bool
    swept: tuple[str, ...]

    def __call__(self, result: Any) -> dict[str, analyses.Variable]:
        found = analyses.variables(result, self.analysis, self.has_weights)
        # A released sweep may have an axis with the name of a variable that was added since.
        found = {
            f"orbit_{name}" if variable.is_added and name in self.swept else name: variable
            for name, variable in found.items()
        }
        if self.carried is not None:
            state = self.carried.flatten(analyses.last_state(result, self.analysis))
            state = xp.append(state, result.period) if self.carries_period else state
            found[CARRIED] = analyses.Variable(state, ())
        return found


def _values(variables: dict[str, analyses.Variable]) -> dict[str, Array]:
    return {name: variable.value for name, variable in variables.items()}


class Pointwise(NamedTuple):
    """A task with no code of the user's left in it: what a sweep runs, and a store knows it by."""

    traced: Traced
    """From a point to the variables; or for an analysis of ours, to the rest of `call`."""
    call: Call | None
    """With None for all that depends on the system's arrays."""
    naming: _Naming

    def result(self, point: Point, driver: Driver | None) -> Any:
        call = eqx.combine(call_compiled(Traced.__call__, self.traced, *point), self.call)
        return call.run(driver)

    def values(self, point: Point, driver: Driver | None = None) -> dict[str, Array]:
        if self.call is None:
            return self.traced(*point)
        return _values(self.naming(self.result(point, driver)))


class Plan(NamedTuple):
    pointwise: Pointwise
    variables: dict[str, analyses.Variable]
    """With shapes in place of their values."""
    point: Point
    """That it was traced at."""
    work: float
    """Roughly how many numbers one point computes."""
    footprint: Footprint
    """The memory of one point. It is empty for the user's own analysis."""

    @property
    def bytes_per_point(self) -> int:
        return bytes_in(_values(self.variables))


def plan(task: Task, values: Sequence[Any], carried: Any) -> Plan:
    has_weights = isinstance(task.system.tree["weight"], list | tuple)
    layout, carries_period = task.system.layout, task.analysis is floquet
    continued = None if carried is None else layout
    naming = _Naming(task.name, has_weights, continued, carries_period, task.swept)
    if carried is not None and carries_period:
        carried = np.zeros(layout.size + 1, layout.dtype)
    point, variables, calls = (values, carried), {}, []

    def named(result: Any) -> dict[str, Array]:
        found = naming(result)
        for name, variable in found.items():
            shape = jax.ShapeDtypeStruct(variable.value.shape, variable.value.dtype)
            variables[name] = variable._replace(value=shape)
        return _values(found)

    def whole(arrays: list[Array], *point: Any) -> dict[str, Array]:
        return named(with_arrays(task, arrays)(*point))

    def up_to_the_call(arrays: list[Array], *point: Any) -> PyTree:
        call = call_of(with_arrays(task, arrays), *point)
        traced, known = eqx.partition(call, is_traced)
        calls.append((known, call.problem.work))
        return traced

    is_ours = analyses.is_ours(task.analysis)
    traced = trace(
        "analysis", arrays_of(task), point, slice(0, 0), up_to_the_call if is_ours else whole
    )
    call, work = calls[0] if is_ours else (None, walk.work(traced.program.body))
    pointwise = jax.tree.map(snapshot, Pointwise(traced, call, naming))
    with measured() as footprint:
        if is_ours:
            jax.eval_shape(lambda point: named(pointwise.result(point, Driver())), point)
    return Plan(pointwise, variables, point, work, footprint)

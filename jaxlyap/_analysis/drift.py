"""Averages of a self-timed flow, whose phase drifts against `dt` when a parameter changes.

An average that gives each whole step one weight misses that drift, if the flow has jumps or if `dt`
is close to a simple fraction of its period. The cure is to *time* each step: see `Timing`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from .._backend.caution import may_be_differentiated, warning_if_differentiated
from .._backend.rules import jvp_by_moving
from .._base.checks import is_traced
from .._dynamics.flow import Flow
from .._dynamics.problem import Problem
from .._dynamics.stepper import Map, Traits
from .._dynamics.timing import Timing
from .._engine.driver import is_driven
from .._error_bars.sources import LONG_RUN

Output = TypeVar("Output")

_FEWEST_FORCED_STEPS = 64
"""If `dt` is the period of a forcing, whole steps give a locked cycle's exponents exactly. Timed
ones need so many steps to do as well."""
_JUMPS_ARE_UNSEEN = (
    "This average reads the state once in each `dt`, and the flow has switches or events. If a "
    "parameter changes when they come, autodiff does not see them pass from one step to the next, "
    "and the derivative is wrong. Add a coordinate q with dq/dt = observable(x), and differentiate "
    "its jaxlyap.rotation_vector instead."
)


def follows_jumps(problem: Problem) -> bool:
    return not isinstance(problem.stepper, Map) and problem.traits.follows_jumps


def may_resonate(problem: Problem, steps: Any) -> bool:
    """Whether it is a long run of a smooth flow whose period no forcing fixes."""
    if not isinstance(problem.stepper, Flow) or problem.inputs or is_traced(steps):
        return False
    smooth = Traits(is_forced=False, follows_jumps=False, hides_crossings=False)
    return steps >= LONG_RUN and problem.traits == smooth


def timed(problem: Problem, *_: Any) -> Problem:
    """The problem, with each step recording when within it the tangent vectors grew."""
    return dataclasses.replace(problem, timing=Timing.of_stretches(problem.k, problem.layout.dtype))


def timed_if_it_jumps(problem: Problem, steps: Any) -> Problem:
    """For a flow with switches or events, timing makes the values more accurate too."""
    if not follows_jumps(problem):
        return problem
    is_brief = isinstance(steps, int) and steps < _FEWEST_FORCED_STEPS
    return problem if is_brief and problem.traits.is_forced else timed(problem)


def timed_if_differentiated(
    function: Callable[..., Output],
    with_timing: Callable[..., Problem],
    problem: Problem,
    steps: Any,
    *settings: Any,
) -> Output:
    """`function(problem, *settings)`, whose derivative is that of the problem `with_timing`.

    Timing would slow down the plain values of a smooth flow, which do not need it.
    """
    if is_driven() or not (
        may_be_differentiated((problem, settings)) and may_resonate(problem, steps)
    ):
        return function(problem, *settings)
    tracers, known = eqx.partition((problem, *settings), is_traced)

    @jax.custom_jvp
    def plain(tracers: Any) -> Output:
        return function(*eqx.combine(tracers, known))

    def with_drift(tracers: Any) -> Output:
        problem, *settings = eqx.combine(tracers, known)
        return function(with_timing(problem, *settings), *settings)

    plain.defjvp(functools.partial(jvp_by_moving, with_drift), symbolic_zeros=True)
    return plain(tracers)


def reading_whole_steps(function: Callable[..., Output]) -> Callable[..., Output]:
    """For an analysis that may average an observable. Its derivative through jumps warns."""

    def call(problem: Problem, *rest: Any) -> Output:
        result = function(problem, *rest)
        if not problem.k and may_be_differentiated(result) and follows_jumps(problem):
            return warning_if_differentiated(result, _JUMPS_ARE_UNSEEN)
        return result

    return functools.wraps(function)(call)

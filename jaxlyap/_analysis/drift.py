"""Averages of a self-timed flow, whose phase drifts against `dt` when a parameter changes.

An average that gives each whole step one weight misses that drift, if the flow has jumps or if `dt`
is close to a simple fraction of its period. The cure is to *time* each step: see `Timing`.

A flow with switches or events is timed, which makes a step about 1.7 times as costly. A smooth
autonomous flow is timed only in a derivative of a long run, and not under `solver=` for
`rotation_vector`. `megno` times any flow.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from .._backend.caution import may_be_differentiated
from .._backend.rules import jvp_by_moving
from .._base.checks import is_traced
from .._dynamics.problem import Problem
from .._dynamics.timing import Timing
from .._engine.driver import is_driven
from .._error_bars.sources import LONG_RUN

Output = TypeVar("Output")

_FEWEST_FORCED_STEPS = 64
"""If `dt` is the period of a forcing, whole steps give a locked cycle's exponents exactly. Timed
ones need so many steps to do as well."""


def may_resonate(problem: Problem, steps: Any) -> bool:
    """Whether it is a long run of a smooth flow whose period no forcing fixes."""
    traits = problem.traits
    if not traits.is_ode or traits.has_energy or problem.inputs or is_traced(steps):
        return False
    return steps >= LONG_RUN and problem.findings.is_smooth_and_autonomous


def timing_of_stretches(problem: Problem) -> Timing:
    return Timing.of_stretches(problem.k, problem.layout.dtype)


def timed(problem: Problem) -> Problem:
    """Make each step of the problem record when within it the tangent vectors grew."""
    return dataclasses.replace(problem, timing=timing_of_stretches(problem))


def timed_if_it_jumps(problem: Problem, steps: Any) -> Problem:
    """Time the steps of a flow with switches or events, whose values gain digits by that too."""
    if not problem.follows_jumps:
        return problem
    is_brief = isinstance(steps, int) and steps < _FEWEST_FORCED_STEPS
    return problem if is_brief and problem.findings.is_forced else timed(problem)


def timed_if_differentiated(
    function: Callable[..., Output], problem: Problem, timing: Timing, steps: Any, *settings: Any
) -> Output:
    """Return `function(problem, steps, *settings)`, whose derivative is taken with that `timing`.

    Timing would slow down the plain values of a smooth flow, which do not need it.
    """
    if is_driven() or not (
        may_be_differentiated((problem, settings)) and may_resonate(problem, steps)
    ):
        return function(problem, steps, *settings)
    tracers, known = eqx.partition((problem, timing, settings), is_traced)

    @jax.custom_jvp
    def plain(tracers: Any) -> Output:
        problem, _, settings = eqx.combine(tracers, known)
        return function(problem, steps, *settings)

    def with_drift(tracers: Any) -> Output:
        problem, timing, settings = eqx.combine(tracers, known)
        return function(dataclasses.replace(problem, timing=timing), steps, *settings)

    plain.defjvp(functools.partial(jvp_by_moving, with_drift), symbolic_zeros=True)
    return plain(tracers)


def timed_for_autodiff(
    function: Callable[..., Output], problem: Problem, steps: int, *settings: Any
) -> Output:
    """Return `function(problem, steps, *settings)`, with the stretches timed wherever needed."""
    problem, timing = timed_if_it_jumps(problem, steps), timing_of_stretches(problem)
    return timed_if_differentiated(function, problem, timing, steps, *settings)

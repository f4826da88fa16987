"""Many digits where a time average gives few: on singular circles, and in hyperbolic chaos."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._backend.branching import lazy_cond
from ..._backend.quarantine import without_derivative_where
from ..._base.help import with_shared_arguments
from ..._base.labels import Label
from ..._dynamics.posing import pose, run_length
from ..._dynamics.problem import Problem
from ..._engine.compiled import answer, one_program
from ..._error_bars.exponents import Exponents
from ..._error_bars.sources import RESOLVED
from ..._tracing.staged import numpy_or_jit
from ..averages import average_stretches
from ..result import Result
from ..weighting import read_weights
from .attempt import Attempt, Ordinary, better_of
from .jumps import without_slope_at_a_jump
from .pilot import LEGS, Pilot, pilot
from .quadrature import quadrature
from .subtraction import subtraction

_FEWEST_STEPS = 50_000
"""With a smaller budget neither fast method beats the ordinary average."""
_LONGEST_LEG = 1021
"""A leg of the pilot run has at most this many steps. It is a prime, so that the legs end at
different phases of any cycle."""


class RefinedBy(Label):
    meanings: ClassVar[dict[str, str]] = {
        "average": "the ordinary weighted average, since no faster method was confirmed",
        "subtraction": "the zeros of a stretch on an invariant circle were subtracted",
        "quadrature": "by quadrature along a uniformly expanding direction",
    }


class Refined(Result):
    """These are Lyapunov exponents by the most accurate method that applies to the orbit."""

    exponents: Float[Array, " k"]
    """The exponents descend. They are natural logarithms per step, or per unit time for a flow."""
    error: Float[Array, " k"]
    """This is one standard error of each exponent."""
    method: RefinedBy
    """The method compares with "subtraction", "quadrature" or "average"."""

    _shown: ClassVar = {"exponents": "error", "method": None}


_pilot, _subtraction = one_program(pilot), one_program(subtraction)


@one_program
def _quadrature(problem: Problem, seen: Pilot, budget: int) -> Attempt:
    return quadrature(without_slope_at_a_jump(problem, seen), seen, budget)


@one_program
def _ordinary(problem: Problem, weight: Any, steps: int, transient: int) -> Ordinary:
    found = average_stretches(problem, weight, steps, steps, transient)
    return _as_ordinary(found, problem.duration)


@numpy_or_jit
def _as_ordinary(found: Exponents, duration: Array) -> Ordinary:
    floor = found.floor + found.drain.error(found.value * duration) / duration
    is_chaotic = (found.value[0] > RESOLVED * found.reciprocal_age) & (found.end.period == 0)
    return Ordinary(found.value, found.error, floor, is_chaotic, found.status)


@numpy_or_jit
def _as_it_is(ordinary: Ordinary) -> Refined:
    exponents = without_derivative_where(ordinary.is_chaotic, ordinary.value)
    return Refined(exponents, ordinary.error, RefinedBy._first("average"), status=ordinary.status)


@numpy_or_jit
def _improved(ordinary: Ordinary, attempt: Attempt, method: str, duration: Array) -> Refined:
    exponents, error, has_worked = better_of(attempt, ordinary, duration)
    label = RefinedBy._first("average", **{method: has_worked})
    return Refined(exponents, error, label, status=ordinary.status)


def _refine(problem: Problem, weight: Any, budget: int, skipped: int) -> Refined:
    """Each part is a program of its own, so that outside `jit` only those it needs are compiled."""

    def average(problem: Problem, steps: int) -> Ordinary:
        return _ordinary(problem, weight, steps, skipped)

    is_autonomous = not (problem.is_driven or problem.is_forced_map)
    if budget < _FEWEST_STEPS or not is_autonomous or problem.layout.dtype != np.float64:
        return _as_it_is(average(problem, budget))
    leg = min(budget // 16 // LEGS, _LONGEST_LEG)
    seen = _pilot(problem.without_gradient(), leg, skipped)
    rest = budget - LEGS * leg
    is_circle, is_expanding = seen.is_singular_circle, seen.is_expanding

    def by_subtraction(problem: Problem, ordinary: Ordinary) -> Refined:
        attempt = _subtraction(problem, rest // 2, skipped)
        return _improved(ordinary, attempt, "subtraction", problem.duration)

    def by_quadrature(problem: Problem, ordinary: Ordinary) -> Refined:
        attempt = _quadrature(problem, seen, rest // 2)
        return _improved(ordinary, attempt, "quadrature", problem.duration)

    def by_either(problem: Problem) -> Refined:
        ordinary = average(problem.without_gradient(), rest // 2)
        return lazy_cond(is_circle, by_subtraction, by_quadrature, problem, ordinary)

    def by_average(problem: Problem) -> Refined:
        return _as_it_is(average(problem, rest))

    return lazy_cond(is_circle | is_expanding, by_either, by_average, problem)


@with_shared_arguments
def refine(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    steps: float,
    transient: float = 0,
    k: int | None = None,
    check_jacobian: bool = True,
    progress: bool | None = None,
) -> Refined:
    """Exponents to about ten digits, on two kinds of orbit where an average gives five.

    A short first run tells what kind of orbit this is. On an invariant circle where the Jacobian
    is singular, the zeros of the stretch are found and subtracted. In smooth chaos with one
    uniformly expanding direction, the time average is replaced by quadrature along that direction,
    and `jax.grad` gives the true response to a parameter. Either result must be confirmed by an
    independent part of the run. Any other orbit gets the ordinary weighted average, and then in
    chaos a derivative is NaN: use `sensitivity`.

    Subtraction fails on a torus of two or more dimensions, with over 24 zeros, very near a
    resonance, and near a double zero. Quadrature fails at a jump or a fold, where the expansion is
    very uneven, with a top exponent under 0.2 a step, and with a second one above -0.01, which
    rules out autonomous flows. In all these cases the result is the ordinary average.

    Each exponent is confirmed by itself, so some may keep their ordinary value and error, and have
    a NaN derivative, whatever `.method` says.

    Args:
        steps: The budget, in evaluations of `f` after the transient. Subtraction needs about 1e6,
            and quadrature from 2e6 to 2e7. Below 50,000, or in float32, neither is tried.

    Returns:
        `Refined`: the `.exponents`, descending; one standard `.error` of each; `.ok` and `.status`;
        and the `.method`, which compares with "subtraction", "quadrature" or "average".

    Example:
        >>> found = jl.refine(jl.systems.Tinkerbell(), steps=1e6, transient=4000)
        >>> print(f"{found.exponents[1]:.9f}", found.method.name)
        -0.142917822 subtraction
    """
    budget, skipped = run_length(steps, transient)
    problem = pose(f, x0, params, length=budget + skipped, k=k, check_jacobian=check_jacobian)
    return answer(
        _refine,
        problem,
        read_weights("wba", budget, problem),
        budget,
        skipped,
        progress=progress,
        averages_stretches=True,
        breadth="ensembles",
    )

"""The Lyapunov spectrum."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._base import xp
from .._base.checks import count
from .._base.help import with_shared_arguments
from .._base.labels import unless_failed
from .._dynamics.posing import pose, run_length
from .._dynamics.problem import Problem
from .._dynamics.state import Layout
from .._engine.compiled import answer, one_program
from .._engine.units import in_users_units
from .._error_bars.exponents import Exponents
from .._error_bars.sources import RESOLVED
from .._tracing.staged import numpy_or_jit
from .averages import average_stretches
from .drift import timed_if_differentiated, timing_of_stretches
from .result import Result
from .weighting import WeightLike, read_weights


class Spectrum(Result):
    """These are an orbit's Lyapunov exponents, with their errors and what it takes to go on."""

    exponents: Float[Array, "*weight k"]
    """The exponents descend. They are natural logarithms per step, or per unit time for a flow."""
    error: Float[Array, "*weight k"]
    """This is one standard error of each exponent."""
    state: PyTree
    """This is the last state, shaped like `x0`."""
    frame: Float[Array, "n k"]
    """These are the last tangent vectors, as orthonormal columns over the flattened state."""
    stop: Int[Array, ""]
    """This many steps were taken in all. Pass it as `start` to go on."""
    _size: int = eqx.field(static=True)
    """The system has this many exponents."""
    _resolution: Float[Array, "*weight"] | None = None
    """This is the smallest rate that a run of this length tells from zero."""

    _shown: ClassVar = {"exponents": "error"}


@numpy_or_jit
def _where_it_ends(found: Exponents, unit: Array | None, layout: Layout) -> tuple[PyTree, Array]:
    x, frame = unless_failed(found.status, (found.end.x, in_users_units(unit, found.end.frame)))
    return layout.unflatten(x), frame


@one_program
def _averaged(
    problem: Problem, steps: int, weight: Any, transient: int, truncate: int | None
) -> Spectrum:
    found = average_stretches(problem, weight, steps, steps, transient, truncate)
    state, frame = _where_it_ends(found, problem.unit, problem.layout)
    stop = problem.start + (transient + steps) * problem.every
    size = problem.dimension
    resolution = RESOLVED * xp.stop_gradient(found.reciprocal_age)
    parts = found.value, found.error, state, frame, stop, size, resolution
    return Spectrum(*parts, status=found.status)


def _spectrum(
    problem: Problem, weight: Any, steps: int, transient: int, truncate: int | None
) -> Spectrum:
    settings = steps, weight, transient, truncate
    if truncate is not None:  # A derivative that is cut short sees no drift.
        return _averaged(problem, *settings)
    return timed_if_differentiated(_averaged, problem, timing_of_stretches(problem), *settings)


@with_shared_arguments
def spectrum(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    steps: float,
    transient: float = 0,
    weight: WeightLike | Sequence[WeightLike] = "wba",
    k: int | None = None,
    inputs: PyTree = None,
    every: int = 1,
    truncate: int | None = None,
    frame: Float[ArrayLike, "n k"] | None = None,
    start: Int[ArrayLike, ""] = 0,
    check_jacobian: bool = True,
    progress: bool | None = None,
) -> Spectrum:
    """The Lyapunov exponents of one orbit, each with a standard error.

    An exponent is the mean rate at which nearby orbits part: positive in chaos, zero along a torus
    or a flow, and negative where they converge. A *frame* of k orthonormal vectors is multiplied
    by the Jacobian at each step, and the product is factored as QR. Q is the next frame, and the
    *stretch* ln R_jj says how much vector j grew. An exponent is a weighted time average of its
    stretch, as in Sander and Meiss, J. Phys. A 58, 355701 (2025). Memory does not grow with
    `steps`.

    Args:
        every: Factor only after this many steps, which is faster for large frames.
        truncate: Cut derivatives through the state and frame after each run of this many
            steps. They then stay bounded on a chaotic orbit, but are biased.
        frame: Tangent vectors to start from, such as an earlier result's `.frame`.
        start: Steps already taken, such as an earlier result's `.stop`. It sets the clock of a
            forced flow and the age of the frame.

    Returns:
        A `Spectrum`. Its `.exponents` descend, in natural logarithms per step, or per unit time
        for a flow; `.error` is one standard error of each. `.ok` is false if `.status` has
        something to report. `.state`, `.frame` and `.stop` let another call go on.

    Example:
        >>> def logistic(x, r):
        ...     return r * x * (1 - x)
        >>> result = jl.spectrum(logistic, 0.3, 3.2, steps=2000, transient=200)
        >>> print(result.exponents.round(6), result.ok)  # A stable cycle, with ln 0.4.
        [-0.916291] True

    Note:
        The check of the Jacobian calls `f` up to 1 % off the orbit. It cannot see a jump outside
        the steps that it watches, a jump of under about 2 % of a map's displacement, or a table
        with under about a thousand entries. It wrongly flags a true map that looks like a stepped
        flow, such as 1.01 x mod 1. It trusts your own `stop_gradient` and custom derivatives.

        In two or more dimensions, one step must stretch a vector by between 1e-154 and 1e154, or
        1e-19 and 1e19 in float32. Outside that range the result is flagged, or may be -inf.
    """
    length, skipped = run_length(steps, transient, every)
    problem = pose(
        f, x0, params, length=length + skipped, inputs=inputs, k=k, every=every, frame=frame,
        start=start, check_jacobian=check_jacobian,
    )  # fmt: skip
    if truncate is not None:
        truncate = -(-count("truncate", truncate, 1) // problem.every)
    weights = read_weights(weight, length, problem)
    return answer(
        _spectrum,
        problem,
        weights,
        length,
        skipped,
        truncate,
        progress=progress,
        averages_stretches=True,
    )

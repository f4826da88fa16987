"""The raw series: states and stretches, step by step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base import xp
from .._base.checks import is_traced, warn
from .._base.help import with_shared_arguments
from .._base.labels import Status
from .._dynamics.posing import pose, run_length
from .._dynamics.problem import Problem
from .._engine.compiled import answer, one_program
from .._engine.loop import Observe
from .._engine.series import record, state_of, stretch_of
from .._error_bars.witness import witness


class _Kept(NamedTuple):
    values: PyTree
    status: Status


class Orbit(NamedTuple):
    """The states that `orbit` gives, with the status that a sweep of it stores."""

    states: PyTree
    status: Status


@one_program
def _kept(problem: Problem, observe: Observe, steps: int, transient: int) -> _Kept:
    values, end = record(problem, observe, steps, transient)
    return _Kept(values, end.status._or(**witness(problem, end.x, transient + steps)))


def _orbit(problem: Problem, steps: int, transient: int) -> Orbit:
    values, status = _kept(problem, state_of, steps, transient)
    # The run's own status also covers one step beyond the last state that is kept.
    status = Status._first(status, ok=xp.all(xp.isfinite(values[-1])))
    return Orbit(problem.layout.unflatten(values), status)


def _stretches(problem: Problem, steps: int, transient: int) -> Float[Array, "steps k"]:
    values, status = _kept(problem, stretch_of, steps, transient)
    if not is_traced(status) and status == "misleading_jacobian":
        warn(repr(status))
    # The witness cannot say when a jump was missed, so no step before it is spared.
    is_unfollowed = (status == "unfollowed_jump") & ~xp.isnan(values[-1, 0])
    return xp.where(is_unfollowed, np.nan, values) / problem.duration


@with_shared_arguments
def orbit(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    steps: float,
    transient: float = 0,
    inputs: PyTree = None,
    progress: bool | None = None,
) -> PyTree:
    """The states along an orbit, from the one that ends the transient.

    Args:
        steps: How many states to give.

    Returns:
        A pytree like `x0`, with a new leading axis of `steps`. An orbit that fails shows it as inf
        or NaN from there on.

    Example:
        >>> print(jl.orbit(lambda x: x / 2, 8.0, steps=3, transient=1))
        [4. 2. 1.]
    """
    length, skipped = run_length(steps, transient)
    problem = pose(f, x0, params, length=length + skipped, inputs=inputs, tangents=False)
    found = answer(_orbit, problem, length, skipped, progress=progress)
    return found.states if isinstance(found, Orbit) else found  # A sweep asks for the call.


@with_shared_arguments
def stretches(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    steps: float,
    transient: float = 0,
    k: int | None = None,
    inputs: PyTree = None,
    check_jacobian: bool = True,
    progress: bool | None = None,
) -> Float[Array, "steps k"]:
    """How much each tangent vector grows at each step: ln R_jj, whose mean is an exponent.

    Args:
        steps: How many steps to give, after the transient.

    Returns:
        An array (steps, k), per unit time for a flow. Its columns are in the order of the frame. A
        stretch that is zero or below rounding is -inf, and all are NaN once the orbit has failed.
        There is no status, so a plain call warns of a misleading Jacobian.

    Example:
        >>> print(jnp.exp(jl.stretches(lambda x: x**2, 2.0, steps=3))[:, 0].round(6))  # |f'(x)|
        [ 4.  8. 32.]
    """
    length, skipped = run_length(steps, transient)
    problem = pose(
        f, x0, params, length=length + skipped, inputs=inputs, k=k, check_jacobian=check_jacobian
    )
    return answer(_stretches, problem, length, skipped, progress=progress)

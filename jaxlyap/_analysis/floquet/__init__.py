"""A periodic orbit near a guess, stable or not, and its Floquet exponents."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Array, ArrayLike, Complex, Float, PyTree

from ..._base import xp
from ..._base.checks import count, positive
from ..._base.help import with_shared_arguments
from ..._base.labels import unless_failed
from ..._dynamics.posing import as_stepper, default_x0, pose
from ..._dynamics.problem import Problem
from ..._engine.compiled import answer, guarded
from ..._tracing.staged import staged
from ..result import Result
from .cycle import find_cycle

_PIECES = 12
"""A flow's cycle is shot in this many pieces, unless its state is large or it has events."""
_FEW_UNKNOWNS, _MOST_UNKNOWNS = 1024, 4096
"""Each step of the search takes the singular values of a square matrix of so many rows."""
_MAP_OR_ODE = (
    "`f` must be a map or an ODE: floquet takes neither noise nor a delay. For a stable cycle of a "
    "delay equation, use jaxlyap.spectrum."
)


class Floquet(Result):
    """This is a periodic orbit, with the rates at which nearby orbits leave it or approach it."""

    exponents: Float[Array, " n"]
    """The exponents descend. Each is ln |multiplier| per step, or per unit time."""
    error: Float[Array, " n"]
    """This is a cautious bound, and not a standard error. It is twice the change when the cycle is
    moved by what rounding and the integrator may have done, plus the integrator's own estimate."""
    multipliers: Complex[Array, " n"]
    """These are the eigenvalues of the Jacobian of one period, in the order of the exponents."""
    states: PyTree
    """The states are shaped like `x0`, with a leading axis. They are each step of a map, or are at
    even times along a flow."""
    period: Float[Array, ""]
    """The period is in steps, as it was given, or else the time that an autonomous flow takes."""
    period_error: Float[Array, ""]
    """This bounds the error of an autonomous flow's period."""
    state: PyTree
    """This is the first of `states`, from which to follow the orbit to nearby parameters."""

    _shown: ClassVar = {"exponents": "error", "multipliers": None, "period": "period_error"}


class Continued(NamedTuple):
    """A sweep's `period`, with what it came to at the point before, or NaN."""

    given: Any
    earlier: Float[ArrayLike, ""]


@staged
def _floquet(problem: Problem, guess: Any, steps: int | None, pieces: int) -> Floquet:
    def compute() -> Floquet:
        time = guess if steps is None else steps * problem.duration
        found = find_cycle(problem, time, steps, pieces)
        if steps is not None:
            found = found._replace(period=0 * found.period + steps, period_error=0 * found.period)
        numbers = found._asdict()
        numbers = unless_failed(status := numbers.pop("status"), numbers)
        states, shaped = numbers.pop("states"), problem.layout.unflatten
        return Floquet(**numbers, states=shaped(states), state=shaped(states[0]), status=status)

    # One at a time: each search takes its own number of steps, and LAPACK hangs on two batches.
    return guarded(compute, tile=1)


def _accurate(f: Any) -> Any:
    """A cycle is short, so any flow can afford adaptive steps, which fit any period."""
    stepper = as_stepper(f)
    if stepper._traits.is_random or stepper._traits.has_history:
        raise TypeError(_MAP_OR_ODE)
    return stepper._at_full_accuracy()


@with_shared_arguments
def floquet(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    period: Float[ArrayLike, ""],
    pieces: int | None = None,
    check_jacobian: bool = True,
    progress: bool | None = None,
) -> Floquet:
    """The periodic orbit near `x0`, stable or not, with its Floquet exponents and multipliers.

    The orbit is found by multiple shooting. Each multiplier keeps its relative accuracy, however
    much smaller than the largest it is. Derivatives follow the orbit as it moves with the
    parameters. A flow is integrated at full accuracy, even if it was given `substeps` or `tol`.

    A long unstable cycle is found if the orbit of `x0` stays near it for most of a period. A
    coordinate in which the equations have the period 1 or 2π is an angle, and may gain whole turns,
    except in a flow with events. Noise and delays are refused.

    The cycles of a conservative system come in families. One member is found, and its derivative is
    that of the nearest member. A multiplier with no correct digit, as at a superstable point, gives
    the status `ill_conditioned`. A flow's cycle that closes sooner than `period` gives
    `shorter_period`, if it goes round at most 19 times.

    Args:
        x0: A guess of a point on the orbit.
        period: The number of steps of a map or a forced flow. For an autonomous flow, a guess of
            the time.
        pieces: How many parts to shoot a flow's orbit in. By default 12, or fewer if the state is
            large; with events, as few as can be.

    Returns:
        A `Floquet`, with `.exponents` and their `.error`, the complex `.multipliers`, the `.states`
        along the orbit, and its `.period`. An autonomous flow has one multiplier of 1.

    Example:
        >>> found = jl.floquet(lambda x, r: r * x * (1 - x), 0.35, 4.0, period=2)
        >>> print(found.states.round(4), found.multipliers.real.round(9))  # (5 ± √5) / 8
        [0.3455 0.9045] [-4.]
    """
    period, earlier = period if isinstance(period, Continued) else (period, None)
    x0 = default_x0(f, x0)
    problem = pose(_accurate(f), x0, params, length=1, check_jacobian=check_jacobian)
    traits, n, dtype = problem.traits, problem.layout.size, problem.layout.dtype
    if traits.has_noise:  # A map may call a noisy system, which shows only in its trace.
        raise TypeError(_MAP_OR_ODE)
    guess, steps = None, None
    if problem.clock != "autonomous":
        steps = count("period", period, 1)
    elif xp.ndim(period) != 0:
        raise TypeError(f"`period` must be one number, not {period!r}. For several, use jax.vmap.")
    else:
        positive("period", period)
        guess = period if earlier is None else xp.where(xp.isfinite(earlier), earlier, period)
        guess = xp.asarray(guess, dtype)
    if not traits.is_flow:
        if pieces is not None:
            raise ValueError("`pieces` is for flows: each step of a map is one. Leave it out.")
        pieces = 1
    elif pieces is None:
        pieces = 1 if traits.has_events else max(min(_PIECES, _FEW_UNKNOWNS // n), 1)
    pieces = -(-count("pieces", pieces, 1) // (steps or 1)) * (steps or 1)
    if pieces * n > _MOST_UNKNOWNS:
        raise ValueError(
            f"{pieces} pieces of {n} numbers are over the {_MOST_UNKNOWNS} unknowns that floquet "
            "can solve for. Lower `pieces` or `period`, with a map that takes several steps as one."
        )
    problem = dataclasses.replace(problem, k=n, length=xp.asarray(_PIECES * pieces))
    return answer(_floquet, problem, guess, steps, pieces, progress=progress, breadth="serial")

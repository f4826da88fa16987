"""The algorithm of Sander and Meiss, plainly: step, factor, weight, add.

Along an orbit x_t, a frame Q_t of k orthonormal tangent vectors is carried by the Jacobian::

    x_{t+1} = f(x_t)              step the state
    P = Df(x_t) Q_t               and its tangent vectors;
    P = Q_{t+1} R                 factor them by Gram-Schmidt, so that vector j grew by r_j = R_jj;
    w_T(t) = g(t / T) / N_T       weight each of the T steps, where N_T makes the sum 1;
    mu_j = sum_t w_T(t) ln r_j    and add.

Scan over `step` to observe something new along an orbit, and train with `exponents`. Both take any
system that an analysis takes, under `jit` and `vmap`, and have both modes of derivative wherever
the system has them. There are no error bars here and no checks of the Jacobian, so for numbers to
publish use `jaxlyap.spectrum`, whose faster forms are tested against this file.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from ._analysis.drift import timed_for_autodiff
from ._analysis.weighting import WeightLike, read_weights
from ._base.help import with_shared_arguments
from ._base.labels import Status
from ._dynamics.posing import one_step_of, pose, run_length, untraced
from ._dynamics.problem import Problem
from ._engine import plain
from ._engine.blind_spots import warning_of_kinks
from ._tracing.staged import staged

__all__ = ["Info", "State", "exponents", "init", "step"]


class State(NamedTuple):
    """A state holds all that is carried from one step to the next."""

    x: PyTree
    """This is the state x_t of the system, shaped like `x0`."""
    frame: Float[Array, "n k"]
    """These are the tangent vectors Q_t, as orthonormal columns over the flattened state."""
    clock: Int[Array, ""]
    """This is the number t of steps taken, which sets the time of a forced flow and any noise."""
    memory: PyTree
    """This is what an integrator has learnt, such as the length of its steps. Pass it on as it
    is."""


class Info(NamedTuple):
    """An info says what happened in one step."""

    stretches: Float[Array, " k"]
    """These are ln R_jj for each vector, not divided by `dt`. One is -inf if its vector
    vanished."""
    R: Float[Array, "k k"]
    """This is the upper triangle with Df(x_t) Q_t = Q_{t+1} R."""
    status: Status
    """This is `ok` unless the step went wrong. If it failed, R and the frame are NaN."""


# The algorithm. A `Problem` holds the system, its parameters and its start.


def _first_state(problem: Problem) -> State:
    x, Q, memory = plain.start(problem)
    return jax.tree.map(jnp.asarray, State(x, Q, problem.start, memory))


def _step(
    problem: Problem, state: State, input: list[Array], keeps_R: bool = False
) -> tuple[State, plain.Record]:
    """Take one step. Only the diagonal of R is found, unless `keeps_R` is true."""
    # A flow's integrator factors the frame on its way too, so that no vector overflows. The
    # growth that it has already taken out of P is `within`, and the step's whole R is R within.R.
    x, P, memory, within = plain.push_forward(problem, state, input, keeps_R)
    Q, R = plain.gram_schmidt(P, keeps_R)
    return State(x, Q, state.clock + 1, memory), plain.Record(R, within)


@staged
def _exponents(problem: Problem, steps: int, weight: Any, transient: int) -> Float[Array, "... k"]:
    advance, first = functools.partial(_step, problem), _first_state(problem)
    _, records = jax.lax.scan(advance, first, problem.inputs, length=transient + steps)
    # mu_j is the sum of w_T(t) ln R_jj over the T steps that follow the transient.
    mu = plain.weighted_average(weight, records, transient)
    return plain.all_or_nothing(plain.descending(mu) / problem.duration)


@staged
def _step_with_info(problem: Problem, state: State, input: list[Array]) -> tuple[State, Info]:
    after, record = _step(problem, state, input, keeps_R=True)
    return after, Info(*plain.outcome(record, state.x, after.x))


# The public functions check their arguments, and call the above.


@with_shared_arguments
def init(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    k: int | None = None,
    frame: Float[ArrayLike, "n k"] | None = None,
    start: Int[ArrayLike, ""] = 0,
) -> State:
    """The first state for `step`, with the same frame that `spectrum` starts from.

    Args:
        k: How many tangent vectors to carry. Defaults to one for each exponent.
        frame: Tangent vectors to start from, as columns. They are made orthonormal.
        start: Steps already taken, such as an earlier result's `.stop`.

    Returns:
        A `State`, with the system's state `.x`, its `.frame` and the `.clock`.

    Example:
        >>> state = jl.core.init(jl.systems.Henon(), [0.1, 0.2], k=1)
        >>> print(state.x, state.frame.shape, state.clock)
        [0.1 0.2] (2, 1) 0
    """
    return _first_state(untraced(f, x0, params, length=1, k=k, frame=frame, start=start)[0])


@with_shared_arguments
def step(
    f: Callable[..., Any], state: State, params: PyTree = None, input: PyTree = None
) -> tuple[State, Info]:
    """Advance a state and its frame by one step of `f`, and factor the frame.

    Args:
        state: A `State`, from `init` or from an earlier step.
        input: The external input at this step. If it is given, `f` gets it as its last argument.

    Returns:
        The next `State`; and an `Info`, with the step's `.stretches`, its `.R` and its `.status`.

    Example:
        >>> henon = jl.systems.Henon(b=0.3)
        >>> state, info = jl.core.step(henon, jl.core.init(henon))
        >>> print(f"{jnp.exp(info.stretches.sum()):.6f}", info.status)  # Areas shrink by b.
        0.300000 ok
    """
    if not isinstance(state, State):
        raise TypeError(
            f"`state` must be a State, not {type(state).__name__}. Make one with "
            "jaxlyap.core.init(f, x0), or pass the first of the two results of the step before."
        )
    problem = pose(f, state.x, params, length=1, inputs=one_step_of(input), frame=state.frame)
    state = state._replace(x=problem.layout.unflatten(problem.x0), frame=jnp.asarray(problem.frame))
    return _step_with_info(problem, state, [leaf[0] for leaf in problem.inputs])


@with_shared_arguments
def exponents(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    steps: float,
    transient: float = 0,
    weight: WeightLike | Sequence[WeightLike] = "wba",
    k: int | None = None,
    inputs: PyTree = None,
) -> Float[Array, "*weight k"]:
    """The Lyapunov exponents of one orbit, as a bare array that is quick to differentiate.

    Memory grows with `steps`, and each new length is compiled anew. If one orbit of a batch
    fails, the gradient by any parameters that the batch shares may be NaN.

    Returns:
        The k exponents, as `spectrum(...).exponents` gives them: descending, in natural logarithms
        per step, or per unit time for a flow. They are NaN if the orbit failed.

    Example:
        >>> def top(r):
        ...     return jl.core.exponents(jl.systems.Logistic(r), 0.3, steps=100, transient=100)[0]
        >>> print(f"{top(2.5):.6f} {jax.grad(top)(2.5):.6f}")  # ln |2 - r|, and its slope.
        -0.693147 2.000000
    """
    steps, transient = run_length(steps, transient)
    problem = pose(f, x0, params, length=transient + steps, inputs=inputs, k=k)
    weight = read_weights(weight, steps, problem)
    # This calls `_exponents`. Under a derivative, a flow's weight may also vary within each step.
    mu = timed_for_autodiff(_exponents, problem, steps, weight, transient)
    return warning_of_kinks(mu, problem)

"""Exponents over a finite time: in windows along an orbit, or from one point."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._backend import limits
from ..._base import xp
from ..._base.checks import count
from ..._base.help import with_shared_arguments
from ..._base.labels import Status, unless_failed
from ..._dynamics.posing import pose, run_length
from ..._dynamics.problem import Problem
from ..._engine.compiled import answer, one_program
from ..._engine.series import record, stretch_of
from ..._error_bars.witness import Lies, witness
from ..._tracing.staged import call_compiled, numpy_or_jit
from ..result import Result
from ..triangles import fold_triangles
from . import singular_values


class FiniteTime(Result):
    """These are rates of growth over a finite time."""

    exponents: Float[Array, "*window k"]
    """The exponents are per step, or per unit time. They are exact for their piece of the orbit,
    and so have no error bar."""

    _shown: ClassVar = {"exponents": None}


@numpy_or_jit
def _means(
    series: Array, status: Status, lies: Lies, duration: Array, *, window: int, stride: int
) -> FiniteTime:
    if isinstance(series, np.ndarray):
        sums = np.lib.stride_tricks.sliding_window_view(series, window, 0)[::stride].sum(axis=-1)
    else:
        sums = jax.lax.reduce_window(series, 0.0, jax.lax.add, (window, 1), (stride, 1), "valid")
    status = status._or(
        bad_jacobian=xp.isnan(sums).any(), **lies, ill_conditioned=xp.isneginf(sums).any()
    )
    return FiniteTime(unless_failed(status, sums / (window * duration)), status=status)


@one_program
def _in_windows(
    problem: Problem, steps: int, transient: int, window: int, stride: int
) -> FiniteTime:
    series, end = record(problem, stretch_of, steps, transient)
    lies = witness(problem, end.x, transient + steps)
    return _means(series, end.status, lies, problem.duration, window=window, stride=stride)


@one_program
def _from_a_point(problem: Problem, steps: int, transient: int) -> FiniteTime:
    n, dtype = problem.layout.size, problem.layout.dtype
    limits.check_frame(n, n, dtype.itemsize, "Give `window`, which needs only `k` of them.")
    identity = singular_values.Graded(xp.zeros(n, dtype), xp.eye(n, dtype=dtype))
    whole = dataclasses.replace(problem, k=n)  # A partial frame would miss the largest stretch.
    matrix, _, status = fold_triangles(whole, singular_values.times, identity, steps, transient)
    logs = xp.to_numpy(call_compiled(singular_values.log_singular_values, matrix))[: problem.k]
    return FiniteTime(unless_failed(status, logs / (steps * problem.duration)), status=status)


@with_shared_arguments
def finite_time(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    steps: float,
    window: int | None = None,
    stride: int | None = None,
    transient: float = 0,
    k: int | None = None,
    inputs: PyTree = None,
    check_jacobian: bool = True,
    progress: bool | None = None,
) -> FiniteTime:
    """Finite-time exponents, of one of two kinds.

    With `window`, they are the mean stretches over each run of that many steps, started every
    `stride` (by default, end to end). They use the frame that the orbit's past has aligned, are
    in its order, and average to the spectrum.

    Without it, they are ln(singular values of Df^steps) / time: the FTLE, as used for fields of
    fluid flow. The top one is the most that any vector grows from this point, so it is at least
    the first kind's over the same steps. It needs the whole n x n frame, whatever `k`.

    Args:
        steps: How many steps to follow, after the transient.
        window: The steps in each run.
        stride: The steps from the start of one run to the next.

    Returns:
        A `FiniteTime`, whose `.exponents` have a leading axis of runs if there is a `window`.

    Example:
        >>> shear = lambda x: [x[0] + x[1], x[1]]
        >>> print(jl.finite_time(shear, [0, 1], steps=1).exponents.round(4))  # ±ln 1.618
        [ 0.4812 -0.4812]
    """
    length, skipped = run_length(steps, transient)
    problem = pose(
        f, x0, params, length=length + skipped, inputs=inputs, k=k, check_jacobian=check_jacobian
    )
    if window is None:
        if stride is not None:
            raise ValueError("`stride` is the spacing of windows. Give `window` too.")
        if problem.dimension < problem.layout.size:
            raise ValueError("A return map has no full Jacobian. Give `window`, or use the flow.")
        return answer(_from_a_point, problem, length, skipped, progress=progress)
    window = count("window", window, 1)
    if window > length:
        raise ValueError(f"`window` must be at most `steps` ({length}), not {window}.")
    stride = window if stride is None else count("stride", stride, 1)
    return answer(_in_windows, problem, length, skipped, window, stride, progress=progress)

"""The mean exponential growth factor of nearby orbits."""

from collections.abc import Callable
from typing import Any, ClassVar

from jaxtyping import Array, Float, PyTree

from .._base.help import with_shared_arguments
from .._dynamics.posing import pose, run_length
from .._dynamics.problem import Problem
from .._engine.compiled import answer, one_program
from ..weights import Megno, _MegnoOfFlow
from .averages import average_stretches
from .drift import timed
from .result import Result
from .weighting import read_weights


class MegnoResult(Result):
    """This is the MEGNO indicator, with the exponent that it implies."""

    indicator: Float[Array, ""]
    """This is the classical mean. On a torus with shear it tends to 2 for (m, n) = (1, -1) and to
    1/2 for (2, 0). In chaos it grows like the exponent times T/2 or T/4."""
    exponent: Float[Array, ""]
    """This is the same sum with its weights normalised, which estimates the top exponent."""
    error: Float[Array, ""]
    """This is one standard error of the exponent."""

    _shown: ClassVar = {"indicator": None, "exponent": "error"}


@one_program
def _megno(problem: Problem, weight: Any, steps: int, transient: int) -> MegnoResult:
    problem = timed(problem) if isinstance(weight, _MegnoOfFlow) else problem
    found = average_stretches(problem, weight, steps, steps, transient)
    scale = (weight.m + 1) * found.weight_sum * problem.duration
    exponent, error = found.value[0], found.error[0]
    return MegnoResult(scale * exponent, exponent, error, status=found.status)


@with_shared_arguments
def megno(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    steps: float,
    m: float = 2,
    n: float = 0,
    transient: float = 0,
    inputs: PyTree = None,
    check_jacobian: bool = True,
    progress: bool | None = None,
) -> MegnoResult:
    """The (m, n) MEGNO chaos indicator of Cincotta and Simó, and the exponent that it implies.

    The indicator is the sum over t < T of (m + 1) t^n sum_{j <= t} j^m s_j, divided by
    T^(m + n + 1), where s is the first stretch. It is computed as a single weighted sum. For a flow
    the sums are integrals over time, which are taken within each step too, so any `dt` will do.

    Args:
        m: The power of time that weights each stretch.
        n: The power of time that weights the running sum. The classical MEGNO has (m, n) = (1, -1).

    Returns:
        A `MegnoResult`: the `.indicator`, the top `.exponent`, its `.error`, and `.status`.

    Example:
        >>> found = jl.megno(jl.systems.Standard(), steps=1e5, m=1, n=-1)
        >>> print(f"{found.indicator:.1f}")  # The value on a torus with shear.
        2.0
    """
    length, skipped = run_length(steps, transient)
    problem = pose(
        f, x0, params, length=length + skipped, inputs=inputs, k=1, check_jacobian=check_jacobian
    )
    kind = _MegnoOfFlow if problem.traits.is_flow else Megno
    weight = read_weights(kind(m, n), length, problem)
    return answer(
        _megno, problem, weight, length, skipped, progress=progress, averages_stretches=True
    )

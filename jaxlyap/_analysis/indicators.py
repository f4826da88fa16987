"""Chaos indicators: GALI, SALI and the fast Lyapunov indicator."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base import xp
from .._base.checks import count
from .._base.help import with_shared_arguments
from .._base.labels import unless_failed
from .._dynamics.posing import pose, run_length
from .._dynamics.problem import Problem
from .._engine.compiled import answer, one_program
from .result import Result
from .triangles import fold_triangles, product


class Indicator(Result):
    """This is a chaos indicator. It is exact for its steps, so it has no error bar."""

    value: Float[Array, ""]
    """This is the indicator after the last step."""
    history: Float[Array, " step"] | None
    """This is the indicator after each step, if that was asked for."""

    _shown: ClassVar = {"value": None}


def _align(V: Float[Array, "k k"], R: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Unit vectors that are never orthogonalised, in the coordinates of the frame.

    V stays triangular, so the volume is a product, good far below the 1e-16 of a determinant.
    """
    V = product(R, V)
    return V / xp.sqrt(xp.sum(V * V, axis=0))


def _volume(V: Float[Array, "k k"]) -> Float[Array, ""]:
    return abs(xp.prod(xp.diagonal(V)))


def _nearer_distance(V: Float[Array, "2 2"]) -> Float[Array, ""]:
    return abs(V[1, 1]) * xp.sqrt(2 / (1 + abs(V[0, 1])))


def _grow(memory: tuple[Array, Array], R: Float[Array, "1 1"]) -> tuple[Array, Array]:
    length = memory[0] + xp.log(abs(R[0, 0]))
    return length, xp.maximum(memory[1], length)


def _longest(memory: tuple[Array, Array]) -> Float[Array, ""]:
    return memory[1]


@one_program
def _indicator(problem: Problem, name: str, steps: int, transient: int, history: bool) -> Indicator:
    identity = np.eye(problem.k, dtype=problem.layout.dtype)
    recipes: dict[str, tuple[Any, Any, Any]] = {
        "gali": (_align, identity, _volume),
        "sali": (_align, identity, _nearer_distance),
        "fli": (_grow, (0 * identity[0, 0],) * 2, _longest),
    }
    update, initial, read = recipes[name]
    shown = read if history else None
    memory, series, status = fold_triangles(problem, update, initial, steps, transient, shown)
    value, series = unless_failed(status, (read(memory), series))
    return Indicator(value, series, status=status)


def _run(
    name: str,
    k: int,
    system: tuple,
    steps: Any,
    transient: Any,
    history: bool,
    inputs: Any,
    check_jacobian: bool,
    progress: bool | None,
) -> Indicator:
    length, skipped = run_length(steps, transient)
    problem = pose(
        *system, length=length + skipped, inputs=inputs, k=k, check_jacobian=check_jacobian
    )
    return answer(_indicator, problem, name, length, skipped, bool(history), progress=progress)


@with_shared_arguments
def gali(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    steps: float,
    k: int = 2,
    transient: float = 0,
    history: bool = False,
    inputs: PyTree = None,
    check_jacobian: bool = True,
    progress: bool | None = None,
) -> Indicator:
    """The generalised alignment index: the volume spanned by `k` unit tangent vectors.

    In chaos it falls at the rate (μ1 - μ2) + ... + (μ1 - μk). On an N-torus of a system with N
    degrees of freedom it is constant for k <= N, and falls as t^(-2 (k - N)) beyond. The vectors
    are orthonormal when the transient ends. From Skokos, Bountis and Antonopoulos,
    Physica D 231, 30.

    Args:
        steps: How many steps to follow, after the transient.
        k: How many vectors; at least 2.

    Returns:
        An `Indicator`, with the last `.value`, the `.history` or None, `.ok` and `.status`.

    Example:
        >>> print(jl.gali(jl.systems.Cat(), steps=20).value < 1e-14)  # In chaos they soon align.
        True
    """
    k = count("k", k, 2)
    return _run(
        "gali", k, (f, x0, params), steps, transient, history, inputs, check_jacobian, progress
    )


@with_shared_arguments
def sali(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    steps: float,
    transient: float = 0,
    history: bool = False,
    inputs: PyTree = None,
    check_jacobian: bool = True,
    progress: bool | None = None,
) -> Indicator:
    """The smaller alignment index, min |v ± w| of two unit tangent vectors.

    It falls to zero in chaos, at the rate μ1 - μ2, much as `gali` does with k = 2.

    Args:
        steps: How many steps to follow, after the transient.

    Returns:
        An `Indicator`, with the last `.value`, the `.history` or None, `.ok` and `.status`.

    Example:
        >>> turn = lambda x: [0.6 * x[0] - 0.8 * x[1], 0.8 * x[0] + 0.6 * x[1]]
        >>> print(f"{jl.sali(turn, [1, 0], steps=100).value:.4f}")  # √2, for a right angle.
        1.4142
    """
    return _run(
        "sali", 2, (f, x0, params), steps, transient, history, inputs, check_jacobian, progress
    )


@with_shared_arguments
def fli(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    steps: float,
    transient: float = 0,
    history: bool = False,
    inputs: PyTree = None,
    check_jacobian: bool = True,
    progress: bool | None = None,
) -> Indicator:
    """The fast Lyapunov indicator: the largest ln |v| so far of a tangent vector, from |v| = 1.

    It grows like μ1 t in chaos, and like ln t on a torus with shear. From Froeschlé, Lega and
    Gonczi, Celest. Mech. Dyn. Astron. 67, 41 (1997).

    Args:
        steps: How many steps to follow, after the transient.

    Returns:
        An `Indicator`, with the last `.value`, the `.history` or None, `.ok` and `.status`.

    Example:
        >>> print(f"{jl.fli(lambda x: 3 * x % 1, 0.1, steps=10).value:.4f}")  # 10 ln 3
        10.9861
    """
    return _run(
        "fli", 1, (f, x0, params), steps, transient, history, inputs, check_jacobian, progress
    )

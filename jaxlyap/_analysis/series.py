"""The raw series: states and stretches, step by step."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Float, PyTree

from .._base.help import with_shared_arguments
from .._dynamics.problem import pose, run_length
from .._engine.compiled import compiled
from .._engine.series import record, state_of, stretch_of

_record = compiled(record)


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
    found = _record(problem, state_of, length, skipped, progress=progress)
    return problem.layout.unflatten(found.values)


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
    progress: bool | None = None,
) -> Float[Array, "steps k"]:
    """How much each tangent vector grows at each step: ln R_jj, whose mean is an exponent.

    Args:
        steps: How many steps to give, after the transient.

    Returns:
        An array (steps, k), per unit time for a flow. Its columns are in the order of the frame. A
        stretch that is zero or below rounding is -inf, and all are NaN once the orbit has failed.

    Example:
        >>> print(jnp.exp(jl.stretches(lambda x: x**2, 2.0, steps=3))[:, 0].round(6))  # |f'(x)|
        [ 4.  8. 32.]
    """
    length, skipped = run_length(steps, transient)
    problem = pose(f, x0, params, length=length + skipped, inputs=inputs, k=k)
    return (
        _record(problem, stretch_of, length, skipped, progress=progress).values / problem.duration
    )

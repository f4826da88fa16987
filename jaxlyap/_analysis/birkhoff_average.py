"""Weighted Birkhoff averages of functions on phase space."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
from jaxtyping import Array, PyTree

from .._base import xp
from .._base.help import with_shared_arguments
from .._dynamics.posing import pose, run_length
from .._dynamics.problem import Problem
from .._engine.blind_spots import warning_of_jumps
from .._engine.compiled import answer, one_program
from .averages import average, read_observable
from .result import Result
from .weighting import WeightLike, read_weights


class BirkhoffAverage(Result):
    """This is a time average.

    Its `value`, `error` and `digits` are shaped like what was averaged.
    """

    value: PyTree
    """This is the weighted mean."""
    error: PyTree
    """This is one standard error."""
    state: PyTree
    """This is the last state."""

    _shown: ClassVar = {"value": "error"}

    @property
    def digits(self) -> PyTree:
        """This is -log10(error).

        It counts decimal places: many on a regular orbit, few in chaos.
        """

        def places(error: Array) -> Array:
            return -xp.log10(xp.maximum(error, xp.finfo(error.dtype).eps / 2))

        return jax.tree.map(places, self.error)


@one_program
def _averaged(
    problem: Problem, observable: Any, weight: Any, steps: int, transient: int
) -> BirkhoffAverage:
    found = average(problem, observable, weight, steps, steps, transient)
    state = problem.layout.unflatten(found.x)
    return BirkhoffAverage(found.value, found.error, state, status=found.status)


def _birkhoff_average(problem: Problem, *settings: Any) -> BirkhoffAverage:
    return warning_of_jumps(_averaged(problem, *settings), problem)


@with_shared_arguments
def birkhoff_average(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    observable: Callable[..., PyTree],
    steps: float,
    transient: float = 0,
    weight: WeightLike | Sequence[WeightLike] = "wba",
    inputs: PyTree = None,
    progress: bool | None = None,
) -> BirkhoffAverage:
    """The weighted time average of `observable(x)` along an orbit. No Jacobian is computed.

    Under the default weight it converges faster than any power of `steps` on a regular orbit, and
    as one over its square root in chaos, so the digits reached tell the two apart.

    A flow's state is read once in each `dt`. If that is a simple fraction of a cycle's period, the
    result is the mean of those few states. For the flow's own mean, add a coordinate q with dq/dt =
    observable(x), and take its `rotation_vector`.

    Args:
        observable: A function `h(x)` or `h(x, params)`, which may return any pytree. If there are
            no `params`, it gets `f` or its vector field, whose fields they then are.

    Returns:
        A `BirkhoffAverage`. Its `.value`, standard `.error` and `.digits` are shaped like the
        observable. It also has the last `.state`, `.ok` and `.status`.

    Example:
        >>> mean = jl.birkhoff_average(lambda x: x + 1, 0.0, observable=lambda x: jnp.sin(x) ** 2,
        ...                            steps=1000)
        >>> print(mean.value.round(10))
        0.5
    """
    length, skipped = run_length(steps, transient)
    problem = pose(f, x0, params, length=length + skipped, inputs=inputs, tangents=False)
    weights = read_weights(weight, length, problem)
    observe = read_observable(observable, problem, f, params)
    return answer(_birkhoff_average, problem, observe, weights, length, skipped, progress=progress)

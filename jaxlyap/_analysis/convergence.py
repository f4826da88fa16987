"""Every weight at every horizon, from one orbit."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from .._base import xp
from .._base.checks import count, is_traced
from .._base.help import with_shared_arguments
from .._dynamics.posing import pose, run_length
from .._dynamics.problem import Problem
from .._engine.blind_spots import warning_of_jumps
from .._engine.compiled import answer, one_program
from ..weights import _name
from .averages import average, average_stretches, read_observable
from .result import Result
from .weighting import WeightLike, read_weights


class Convergence(Result):
    """These are averages with the axes (weight, horizon, k or the observable's shape)."""

    values: PyTree
    """These are the exponents, or the means of the observable."""
    error: PyTree
    """This is one standard error of each value. It widens if the run changes its nature, but that
    sets no status here."""
    horizons: Int[Array, " horizon"]
    """These are the numbers of steps that were averaged over."""
    weights: tuple[str, ...] = eqx.field(static=True)
    """These are the names of the weights."""

    _shown: ClassVar = {"weights": None, "horizons": None, "values": "error"}


def _read_horizons(horizons: Any) -> Int[np.ndarray, " horizon"]:
    if is_traced(horizons):
        raise TypeError("`horizons` set the length of the run, so they cannot be traced.")
    values = np.asarray(horizons)
    if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf":
        raise ValueError(
            f"`horizons` must be a list of step counts, such as np.geomspace(1e3, 1e6, 50), not "
            f"{horizons!r}."
        )
    return np.array([count("horizons", value, 1) for value in np.round(values)])


@one_program
def _averaged(
    problem: Problem,
    observable: Any,
    weights: Any,
    names: tuple[str, ...],
    horizons: Int[Array, " horizon"],
    steps: int,
    transient: int,
) -> Convergence:
    found: Any
    if observable is None:
        found = average_stretches(problem, weights, horizons, steps, transient)
    else:
        found = average(problem, observable, weights, horizons, steps, transient)
    return Convergence(found.value, found.error, xp.asarray(horizons), names, status=found.status)


def _convergence(problem: Problem, observable: Any, *settings: Any) -> Convergence:
    found = _averaged(problem, observable, *settings)
    return found if observable is None else warning_of_jumps(found, problem)


@with_shared_arguments
def convergence(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    horizons: Sequence[float] | ArrayLike,
    transient: float = 0,
    weights: WeightLike | Sequence[WeightLike] = ("uniform", "wba", "skew", "left", "megno"),
    k: int | None = None,
    observable: Callable[..., PyTree] | None = None,
    inputs: PyTree = None,
    check_jacobian: bool = True,
    progress: bool | None = None,
) -> Convergence:
    """The exponents, or the mean of `observable`, as `steps` runs through `horizons`.

    All come from one orbit. `jaxlyap.plot.convergence` draws the result.

    Args:
        horizons: The numbers of steps to average over, in any order. They are rounded.
        weights: The weights to compare: names, `jaxlyap.weights` objects or functions g(tau).
        observable: A function `h(x)` or `h(x, params)`, to average in place of the stretches.
        inputs: A drive with one entry for each step of the transient and the longest horizon.

    Returns:
        A `Convergence`, whose `.values` and `.error` have the axes (weight, horizon, exponent), or
        the observable's shape in place of the last. `.weights` and `.horizons` label them.

    Example:
        >>> study = jl.convergence(jl.systems.Cat(), horizons=[100, 1000], weights="wba")
        >>> print(study.values[0, :, 0].round(4))  # ln((3 + √5) / 2)
        [0.9624 0.9624]
    """
    if observable is not None and k is not None:
        raise ValueError("Give `k` for exponents or `observable` for an average, not both.")
    lengths = _read_horizons(horizons)
    steps, skipped = run_length(lengths.max(), transient)
    problem = pose(
        f, x0, params, length=steps + skipped, inputs=inputs, k=k, tangents=observable is None,
        check_jacobian=check_jacobian,
    )  # fmt: skip
    specs = weights if isinstance(weights, list | tuple) else [weights]
    return answer(
        _convergence,
        problem,
        None if observable is None else read_observable(observable, problem, f, params),
        read_weights(specs, int(lengths.min()), problem, "horizons"),  # type: ignore[arg-type]
        tuple(map(_name, specs)),
        lengths,
        steps,
        skipped,
        progress=progress,
        averages_stretches=True,
    )

"""Exponents to a tolerance: how long to run, and with which weight."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from ..._backend import limits
from ..._base import xp
from ..._base.checks import count, positive
from ..._base.help import with_shared_arguments
from ..._base.labels import Label
from ..._dynamics.posing import length_of, pose, run_length
from ..._dynamics.problem import Problem
from ..._engine.compiled import answer, one_program
from ..._engine.form import ensemble_size
from ..result import Result
from ..weighting import read_weights
from .search import Settings, search

_FEWEST = 60
"""The search needs at least this many steps, a third of which make its first stage."""


class ChosenWeight(Label):
    meanings: ClassVar[dict[str, str]] = dict.fromkeys(("uniform", "wba", "shear"), "")


class Estimate(Result):
    """These are exponents that meet a tolerance, or the best there is, with `tol_not_met`."""

    exponents: Float[Array, " k"]
    """The exponents descend. They are natural logarithms per step, or per unit time for a flow."""
    error: Float[Array, " k"]
    """This is one standard error of each exponent."""
    weight: ChosenWeight
    """The weight that was chosen compares with its name. `weight.name` is what `spectrum` takes."""
    steps: Int[Array, ""]
    """This many steps were averaged: the last ones of the run, in all its orbits."""
    total_steps: Int[Array, ""]
    """This many steps were taken after the transient."""

    _shown: ClassVar = {"exponents": "error", "weight": None, "steps": None, "total_steps": None}


@one_program
def _estimate(problem: Problem, settings: Settings) -> Estimate:
    settings = settings._replace(
        orbits=settings.orbits or ensemble_size(problem.layout.size, problem.k)
    )
    value, error, weight, averaged, total, status = search(problem, settings)
    return Estimate(
        value, error, ChosenWeight(weight.astype(np.int8)), averaged, total, status=status
    )


@with_shared_arguments
def estimate(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    tol: Float[ArrayLike, ""],
    max_steps: float = 1e8,
    min_steps: float = 3000,
    transient: float = 0,
    k: int | None = None,
    inputs: PyTree = None,
    orbits: int | None = None,
    check_jacobian: bool = True,
    progress: bool | None = None,
) -> Estimate:
    """Run until the standard error of every exponent is at most `tol`.

    The orbit is followed in stages of doubling length, each under the uniform, `wba` and `shear`
    weights, and the early stages serve as a transient. A result counts once a later stage has
    confirmed it. If the orbit is chaotic, many are started beside it, and the error comes from how
    they differ. To differentiate, call `spectrum` with the weight and steps reported.

    If some of those orbits escape or settle, the chaos is transient, and the first orbit goes on
    alone. It also goes alone if `max_steps` leaves each orbit under about 300 / μ1 steps, or if all
    would share a phase, as under forcing whose period is not `dt`.

    Args:
        tol: The largest standard error to accept.
        max_steps: The most steps to take after the transient, in all orbits together.
        min_steps: The fewest.
        inputs: A drive with one entry for each step, of any length. The run ends with it, and keeps
            to one orbit.
        orbits: How many to spread over in chaos: 1 for none, or at least 8. By default 40 for a
            small system (500 on a GPU), and 20 for a large one.

    Returns:
        An `Estimate`, with `.exponents`, `.error`, the `.weight` chosen, the `.steps` averaged and
        the `.total_steps` taken. Its `.status` is `tol_not_met` if `max_steps` came first.

    Example:
        >>> found = jl.estimate(jl.systems.Henon(), tol=1e-4)
        >>> print(found.exponents.round(2), found.ok)
        [ 0.42 -1.62] True
    """
    positive("tol", tol)
    most = min(count("max_steps", max_steps, _FEWEST), limits.MOST_STEPS // 2)
    most, skipped = run_length(most, transient)
    length = most + skipped if inputs is None else length_of(inputs, skipped + _FEWEST)
    most = min(most, length - skipped)
    first = min(count("min_steps", min_steps, _FEWEST), most) // 3
    problem = pose(f, x0, params, length=length, inputs=inputs, k=k, check_jacobian=check_jacobian)
    if orbits is None and inputs is not None:
        orbits = 1
    if orbits is not None and count("orbits", orbits, 1) > 1 and (orbits < 8 or inputs is not None):
        raise ValueError(
            f"`orbits` must be at least 8 to gauge an error, and 1 with `inputs`, not {orbits}."
        )
    weights = read_weights(list(ChosenWeight.meanings), first, problem)
    tol = xp.asarray(tol, problem.layout.dtype)
    first, most, skipped = map(xp.asarray, (first, most, skipped))
    settings = Settings(weights, tol, first, most, skipped, int(orbits or 0))  # type: ignore[arg-type]
    return answer(
        _estimate,
        problem,
        settings,
        progress=progress,
        averages_stretches=True,
        breadth="ensembles",
    )

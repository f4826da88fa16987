"""Exponents to a tolerance: how long to run, and with which weight."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._base.checks import count, positive
from .._base.labels import Label, Status, unless_failed
from .._dynamics.problem import Problem, pose, run_length
from .._dynamics.stepper import choose
from .._engine.compiled import compiled
from .._engine.spaces import generic_frame
from .._engine.units import in_balanced_units
from .._errors.stages import Stage, combine, finite
from .._measures.averages import average_stretches
from .._measures.result import Result
from .._measures.weighting import read_weights


class ChosenWeight(Label):
    meanings: ClassVar[dict[str, str]] = dict.fromkeys(("uniform", "wba", "shear"), "")


class Estimate(Result):
    """Exponents that meet a tolerance, or the status `tol_not_met` and the best there is."""

    exponents: Float[Array, " k"]
    error: Float[Array, " k"]
    """One standard error."""
    weight: ChosenWeight
    """Compares with its name; `weight.name` is what `spectrum` takes."""
    steps: Int[Array, ""]
    """How many steps were averaged: the last ones of the run."""
    total_steps: Int[Array, ""]
    """How many were taken after the transient."""

    _shown: ClassVar = {"exponents": "error", "weight": None, "steps": None, "total_steps": None}


@compiled
def _estimate(
    problem: Problem, weights: Any, tol: Array, first: int, most: int, transient: int
) -> Estimate:
    problem = in_balanced_units(problem)
    n, k, dtype = problem.layout.size, problem.k, problem.layout.dtype

    def is_unfinished(found: Estimate) -> Bool[Array, ""]:
        return found.status == "tol_not_met"

    def next_stage(carry: Any) -> Any:
        taken, x, frame, last, found = carry
        steps = jnp.maximum(2 * last.steps, first)
        # What could not make a longer stage after this one is spent on this one.
        steps = jnp.where((taken > 0) & (most - taken < 3 * steps), most - taken, steps)
        skipped = jnp.where(taken == 0, transient, 0)
        start = problem.start + taken + transient - skipped
        here = dataclasses.replace(problem, x0=x, frame=frame, start=start)
        run = average_stretches(here, weights, steps, steps, skipped)
        stage = Stage(run.value, run.error, steps)
        value, error, best, averaged = combine(last, stage)
        # An unresolved exponent never meets a tolerance, but the others still can.
        status = Status._first(
            run.status,
            tol_not_met=~run.status._failed & ((taken == 0) | jnp.any(finite(error) > tol)),
        )
        value, error = unless_failed(status, (value, error))
        weight = ChosenWeight(best.astype(jnp.int8))
        new = Estimate(value, error, weight, averaged, taken + steps, status=status)
        return (
            taken + steps,
            run.end.x,
            run.end.frame,
            stage,
            choose(is_unfinished(found), new, found),
        )

    zero, blank = jnp.zeros((), int), jnp.zeros((len(weights), k), dtype)
    nothing = Estimate(
        blank[0], blank[0], ChosenWeight._first("uniform"), zero, zero,
        status=Status._first("tol_not_met"),
    )  # fmt: skip
    frame = jnp.asarray(generic_frame(n, k).T, dtype)
    frame = frame if problem.unit is None else frame * problem.unit[:, None]
    # Under vmap the orbits stay in step, so that they share their weights.
    return jax.lax.while_loop(
        lambda carry: (carry[0] < most) & unvmap_any(is_unfinished(carry[-1])),
        next_stage,
        (zero, problem.x0, frame, Stage(blank, blank, zero), nothing),
    )[-1]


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
) -> Estimate:
    """Run until the standard error of every exponent is at most `tol`.

    The orbit is followed in stages of doubling length, each under the uniform, `wba` and `shear`
    weights, and the early stages serve as a transient. It takes between `min_steps` and
    `max_steps` steps. To differentiate, call `spectrum` with the weight and steps reported.
    """
    positive("tol", tol)
    most, skipped = run_length(count("max_steps", max_steps, 60), transient)
    first = min(count("min_steps", min_steps, 60), most) // 3
    problem = pose(f, x0, params, length=most + skipped, k=k)
    weights = read_weights(list(ChosenWeight.meanings), first, problem)
    return _estimate(problem, weights, jnp.asarray(tol, problem.layout.dtype), first, most, skipped)

"""This module gauges numerical errors that repeat at every step, which no average can reveal.

A few more steps are taken from the end of the run, each one twice: as before, and by a *twin* that
should agree. A map's twin starts a rounding error away, and an integrator's takes finer steps.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._base import xp
from .._base.leaves import scattered
from .._dynamics.points import Growth
from .._dynamics.problem import Problem
from .._engine import loop
from .._engine.probing import Push, probing
from .._engine.qr import is_lost
from .._engine.series import record
from .._engine.sink import Sum
from .._engine.tangent import tangent_step
from .._tracing.staged import numpy_or_jit
from .sources import slow_recovery

_COARSE = 0.1
"""A delay equation's grid is too coarse if a finer one moves the top stretch by this much."""
_MOST_STEPS = 64
"""The twin takes a hundredth of the run's steps, but as a rule no more than this many."""
_LOCKED_TIMING = 10
"""An error in the timing of a step averages away, unless `dt` is nearly commensurate with a cycle.
It then biases the mean stretch by up to this many times itself, over the number of steps."""


class Bias(NamedTuple):
    fresh: Float[ArrayLike, "#k"] = 0.0
    """This is the mean change in each stretch, for a twin that starts afresh at each step."""
    kept: Float[ArrayLike, ""] = 0.0
    """This is the change for a twin that keeps the roundings of all its `steps`, as a stable cycle
    would."""
    steps: Any = 1
    is_superstable: Bool[ArrayLike, ""] = False
    """This is true if the top vector shrinks to zero, to within the rounding of the state."""
    is_too_coarse: Bool[ArrayLike, ""] = False

    def size(self, top: Array, is_stable: Array) -> Float[Array, "#k"]:
        """Return what to add to the error of each stretch, given the `top` exponent."""
        fresh, kept, steps = (xp.asarray(part, top.dtype) for part in self[:3])
        kept = xp.where(is_stable & (kept < 0.1), kept * slow_recovery(top, steps), 0)
        return xp.maximum(fresh, kept)


@probing()
def rounding_of_state(push: Push, problem: Problem, x: Array, frame: Array, steps: Any) -> Bias:
    """Measure how the first stretch changes when the state is moved by its last bit.

    The later stretches need no such check, since the noise of the QR covers them.
    """
    eps = np.finfo(x.dtype).eps
    nudges = (1 + np.outer([0, eps, eps], np.sign(scattered(len(x))))).astype(x.dtype)
    unit = 1 if problem.unit is None else problem.unit

    def all_three(t: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        states, q, total, was_noise = carry
        images, vectors = xp.vmap(lambda x: push(x, q, t))(states * nudges)
        lengths = xp.sqrt(xp.sum((vectors / unit) ** 2, axis=1))
        changes = abs(xp.finite(lengths[1:] / lengths[0] - 1))
        is_noise = (lengths[0] < eps**0.75) & (lengths[0] > 0) & (changes[0] > 0.1)
        states = xp.where(np.array([[True], [True], [False]]), images[0], images)
        return states, vectors[0] / lengths[0], total + changes, was_noise | is_noise

    first = xp.broadcast_to(x, nudges.shape), frame[:, 0], xp.zeros(2, x.dtype), False
    *_, total, is_noise = xp.repeat_for(steps * problem.every, all_three, first)
    fresh, kept = total / xp.asarray(steps, x.dtype)
    return Bias(fresh, kept, steps, is_noise)


def _change_by(twin: Problem, step: loop.Step) -> Float[Array, "2 k"]:
    """Find how the twin changes each stretch, and its first moment in time if that is kept."""
    _, *taken = tangent_step(twin, step.space, step.before, step.t, step.inputs)

    def measured(growth: Growth) -> Array:
        logs = jnp.asarray(growth.logs)
        both = jnp.stack([logs, 0 * logs if growth.timing is None else growth.timing.moments[1]])
        return jnp.where(is_lost(growth.noise, logs)[None], jnp.nan, both)

    change = xp.finite(measured(step.space.with_factors(*taken)) - measured(step.growth))  # type: ignore[arg-type]
    # With noise, most of the change is as often up as down.
    return change if twin.traits.is_random else abs(change)


@numpy_or_jit
def _of_changes(total: Array, steps: Any, taken: Any, *, most: float) -> Bias:
    in_logs, in_timing = abs(total) / xp.asarray(steps, total.dtype)
    size = in_logs + in_timing * _LOCKED_TIMING / xp.asarray(taken, total.dtype)
    return Bias(size, is_too_coarse=size[0] > most)


def integrator(problem: Problem, steps: Any, taken: Any) -> Bias:
    """Measure how each stretch changes when `steps` steps are integrated more finely."""
    twin = dataclasses.replace(problem, stepper=problem.stepper._refined(), inputs=[])  # type: ignore[arg-type]
    end = loop.run(problem, Partial(_change_by, twin.equations_only()), Sum(), steps, is_check=True)
    most = _COARSE * problem.every if problem.traits.has_history else np.inf
    return _of_changes(end.total, steps, taken, most=most)


def bias(problem: Problem, end: loop.End, taken: Any) -> Bias:
    """Gauge the bias of the stretches at the end of a run of `taken` steps."""
    if problem.traits.reports_its_error:
        return Bias()
    steps = xp.asarray(xp.minimum(taken, xp.clip(taken // 100, 8, _MOST_STEPS)))
    if problem.traits.is_map:
        later = problem.onward(end.x, end.frame, taken, steps)
        bare = later.equations_only(0, _MOST_STEPS)
        return rounding_of_state(bare, later.x0, later.frame, steps)
    steps = steps + (taken // 50 if problem.traits.is_random and not problem.inputs else 0)
    return integrator(problem.onward(end.x, end.frame, taken, steps), steps, taken)


@numpy_or_jit
def _distances(coarse: PyTree, fine: PyTree, *, is_random: bool) -> PyTree:
    def distance(a: Array, b: Array) -> Array:
        change = xp.finite(xp.stop_gradient(a - b))
        apart = abs(change.mean(axis=0)) if is_random else abs(change).mean(axis=0)
        # Chaos parts any two orbits, and that is no bias. A bias at most adds up from step to step.
        return xp.minimum(apart, len(a) * abs(change[:4]).mean(axis=0))

    return jax.tree.map(distance, coarse, fine)


def integrator_in_averages(
    problem: Problem, observe: loop.Observe, end: loop.End, taken: int
) -> PyTree | None:
    """Return how far an observable moves when the orbit is integrated more finely.

    A map has no integrator, and gets None.
    """
    refined = problem.stepper._refined()
    if refined is None:
        return None
    steps = min(taken, max(16, taken // 50), 2048)
    coarse = problem.onward(end.x, end.frame, taken, steps)
    fine = dataclasses.replace(coarse, stepper=refined).without_gradient()
    series = (record(p, observe, steps, 0, is_check=True).values for p in (coarse, fine))
    return _distances(*series, is_random=problem.traits.is_random)

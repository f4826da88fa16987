"""Numerical errors that repeat at every step, so that no average can reveal them.

A few more steps are taken from the end of the run, each one twice: as before, and by a *twin* that
should agree. A map's twin starts a rounding error away; an integrator's takes finer steps.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._base.leaves import finite, scattered
from .._dynamics.delay import DelayMap
from .._dynamics.problem import Problem
from .._dynamics.stepper import Map
from .._engine import loop
from .._engine.fold import mean
from .._engine.qr import is_lost
from .._engine.recorder import Recorder
from .sources import slow_recovery

_COARSE = 0.1
"""A delay equation's grid is too coarse if a finer one moves the top stretch by this much."""


class Bias(NamedTuple):
    size: Float[ArrayLike, "#k"]
    is_superstable: Bool[ArrayLike, ""] = False
    """The top stretch is zero, to within the rounding of the state."""
    is_too_coarse: Bool[Array, ""] | bool = False


def _onward(problem: Problem, end: loop.End, taken: Any, steps: Any) -> Problem:
    return dataclasses.replace(
        problem,
        x0=end.x,
        frame=end.frame if problem.k else None,
        start=problem.start + taken * problem.every,
        inputs=[leaf[-steps * problem.every :] for leaf in problem.inputs],
    ).without_gradient()


def rounding_of_state(problem: Problem, steps: int, top: Array, is_stable: Array) -> Bias:
    """From the first vector alone: the noise of the QR covers the later ones.

    A stable cycle is displaced by the roundings of many steps, so a second twin keeps them.
    """
    eps = jnp.finfo(problem.x0.dtype).eps
    nudges = 1 + np.outer([0, eps, eps], np.sign(scattered(len(problem.x0))))
    unit = 1 if problem.unit is None else problem.unit

    def all_three(carry: tuple[Array, Array], item: Any) -> tuple[tuple[Array, Array], Array]:
        states, q = carry
        call = problem.call(*item)
        push = jax.vmap(
            lambda x: jax.jvp(lambda x: problem.stepper._equations(x, call), (x,), (q,))
        )
        images, vectors = push(states * nudges.astype(q.dtype))
        lengths = jnp.sqrt(jnp.sum((vectors / unit) ** 2, axis=1))
        states = jnp.where(np.array([[True], [True], [False]]), images[0], images)
        return (states, vectors[0] / lengths[0]), lengths

    assert problem.frame is not None
    clocks = problem.start + jnp.arange(steps * problem.every)
    first = jnp.broadcast_to(problem.x0, nudges.shape), problem.frame[:, 0]
    _, lengths = jax.lax.scan(all_three, first, (problem.inputs, clocks))
    changes = finite(lengths[:, 1:] / lengths[:, :1] - 1)
    is_noise = (lengths[:, 0] < eps**0.75) & (lengths[:, 0] > 0) & (abs(changes[:, 0]) > 0.1)
    fresh, kept = jnp.mean(abs(changes), axis=0) * problem.every
    kept = jnp.where(is_stable & (kept < 0.1), kept * slow_recovery(top, steps), 0)
    return Bias(jnp.maximum(fresh, kept), jnp.any(is_noise))


def integrator(problem: Problem, steps: Any) -> Bias:
    twin = dataclasses.replace(problem, stepper=problem.stepper._refined())  # type: ignore[arg-type]

    def change(step: loop.Step) -> Array:
        _, *taken = loop.tangent_step(twin, step.space, step.before, step.t, step.inputs)
        coarse, fine = (
            jnp.where(is_lost(g.noise, g.logs), jnp.nan, jnp.asarray(g.logs))
            for g in (step.growth, step.space.with_factors(*taken))  # type: ignore[arg-type]
        )
        # With noise, most of the change is as often up as down.
        return finite(fine - coarse) if problem.stepper._is_random else abs(finite(fine - coarse))

    size = abs(mean(problem, change, jnp.zeros(problem.k, problem.layout.dtype), steps))
    is_coarse = isinstance(problem.stepper, DelayMap) and size[0] > _COARSE * problem.every
    return Bias(size, is_too_coarse=is_coarse)


def bias(problem: Problem, end: loop.End, taken: int | Array, top: Array, is_stable: Array) -> Bias:
    """What to add to the error of each stretch, after `taken` steps with the top exponent `top`."""
    steps: Any = min(taken, max(8, taken // 100), 64) if isinstance(taken, int) else 60
    if isinstance(problem.stepper, Map):
        return rounding_of_state(_onward(problem, end, taken, steps), steps, top, is_stable)
    if problem.stepper._reports_its_error:
        return Bias(0.0)
    steps += taken // 50 if problem.stepper._is_random and not problem.inputs else 0
    return integrator(_onward(problem, end, taken, steps), steps)


def integrator_in_averages(
    problem: Problem, observe: Callable[[loop.Step], PyTree], end: loop.End, taken: int
) -> PyTree | None:
    """How far what is observed moves when the orbit is integrated more finely; None for a map."""
    refined = problem.stepper._refined()
    if refined is None:
        return None
    steps = min(taken, max(16, taken // 50), 2048)
    coarse, recorder = _onward(problem, end, taken, steps), Recorder(steps)
    fine = dataclasses.replace(coarse, stepper=refined).without_gradient()
    series = (
        recorder.finish(loop.run(p, observe, recorder, steps, 0).total) for p in (coarse, fine)
    )

    def distance(a: Array, b: Array) -> Array:
        change = finite(jax.lax.stop_gradient(a - b))
        apart = abs(change.mean(axis=0)) if problem.stepper._is_random else abs(change).mean(axis=0)
        # Chaos parts any two orbits, and that is no bias. A bias at most adds up from step to step.
        return jnp.minimum(apart, steps * abs(change[:4]).mean(axis=0))

    return jax.tree.map(distance, *series)

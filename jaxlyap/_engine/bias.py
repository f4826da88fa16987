"""Numerical errors that repeat at every step, so that no average can reveal them.

A few more steps are taken from the end of the run, each one twice: as before, and by a twin that
should agree. A map's twin starts a rounding error away; an integrator's takes finer steps.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._dynamics.problem import Problem
from .._dynamics.stepper import Map
from . import loop
from .qr import UNRESOLVED
from .recorder import Recorder


class Bias(NamedTuple):
    size: Float[ArrayLike, "#k"]
    is_superstable: Bool[ArrayLike, ""]
    """The top stretch is zero, to within the rounding of the state."""


def _twin_steps(problem: Problem, twin: Problem, nudge: ArrayLike, steps: int) -> tuple[Array, ...]:
    """The stretches of `steps` steps, and how far the twin's are from them."""

    def observe(step: loop.Step) -> tuple[Array, Array]:
        space = step.space
        start = space.pack(space.state(step.before) * (1 + nudge), space.frame(step.before))
        _, other = loop.tangent_step(twin, space, start, step.t, step.inputs)
        logs, others = (
            jnp.where(jnp.asarray(g.noise) < UNRESOLVED / 2, jnp.asarray(g.logs), jnp.nan)
            for g in (step.growth, other)
        )
        return logs, others - logs

    recorder = Recorder(steps)
    return recorder.finish(loop.run(problem, observe, recorder, steps, 0).total)


def bias(problem: Problem, end: loop.End, taken: int | Array) -> Bias:
    """What to add to the error of each stretch, after a run of `taken` steps."""
    is_map, refined = isinstance(problem.stepper, Map), problem.stepper._refined()
    if not is_map and refined is None:
        return Bias(0.0, False)
    steps = min(taken, max(8, taken // 100), 64) if isinstance(taken, int) else 64
    k = 1 if is_map else problem.k  # The later stretches of a map are covered by their noise.
    problem = dataclasses.replace(
        problem,
        x0=end.x,
        frame=end.frame[:, :k],
        k=k,
        start=problem.start + taken * problem.every,
        inputs=jax.tree.map(lambda leaf: leaf[-steps * problem.every :], problem.inputs),
    )
    problem = jax.tree.map(_without_gradient, problem)
    if is_map:
        nudge = jnp.finfo(end.x.dtype).eps * jnp.sign(jnp.cos(jnp.arange(len(end.x)) * 2.4))
        logs, changes = _twin_steps(problem, problem, nudge.astype(end.x.dtype), steps)
    else:
        twin = dataclasses.replace(problem, stepper=jax.tree.map(_without_gradient, refined))
        logs, changes = _twin_steps(problem, twin, 0.0, steps)
    is_flat = logs[:, 0] < 0.75 * jnp.log(jnp.finfo(logs.dtype).eps)
    # NaN marks a lost stretch. If only the twin's is, the nudge landed on the critical point.
    is_noise = jnp.isnan(changes[:, 0]) | (abs(changes[:, 0]) > 0.1)
    size = jnp.mean(jnp.where(jnp.isfinite(changes), abs(changes), 0), axis=0)
    return Bias(size, is_map and jnp.any(is_flat & is_noise))


def _without_gradient(leaf: object) -> object:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf

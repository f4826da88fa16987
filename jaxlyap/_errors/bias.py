"""Numerical errors that repeat at every step, so that no average can reveal them.

A few more steps are taken from the end of the run, each one twice: as before, and by a twin that
should agree. A map's twin starts a rounding error away; an integrator's takes finer steps.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._dynamics.problem import Problem
from .._dynamics.stepper import Call, Map, Space
from .._engine import loop
from .._engine.qr import is_lost
from .._engine.recorder import Recorder


class Bias(NamedTuple):
    size: Float[ArrayLike, "#k"]
    is_superstable: Bool[ArrayLike, ""]
    """The top stretch is zero, to within the rounding of the state."""


def _mean_size(changes: Float[Array, "step ..."]) -> Array:
    return jnp.mean(jnp.where(jnp.isfinite(changes), abs(changes), 0), axis=0)


def rounding_of_state(problem: Problem, steps: int) -> Bias:
    """From the first vector alone: the noise of the QR covers the later ones."""
    eps = jnp.finfo(problem.x0.dtype).eps
    nudges = 1 + np.outer([0, eps], np.sign(np.cos(2.4 * np.arange(len(problem.x0)))))

    def both(carry: tuple[Array, Array], inputs: Any) -> tuple[tuple[Array, Array], Array]:
        x, q = carry
        call = Call(Space(), problem.layout, problem.params, inputs, 0)
        push = jax.vmap(
            lambda x: jax.jvp(lambda x: problem.stepper._equations(x, call), (x,), (q,))
        )
        images, vectors = push(x * nudges.astype(x.dtype))
        lengths = jnp.sqrt(jnp.sum(vectors**2, axis=1))
        return (images[0], vectors[0] / lengths[0]), lengths

    assert problem.frame is not None
    _, lengths = jax.lax.scan(
        both, (problem.x0, problem.frame[:, 0]), problem.inputs, steps * problem.every
    )
    changes = lengths[:, 1] / lengths[:, 0] - 1
    is_noise = (lengths[:, 0] < eps**0.75) & (lengths[:, 0] > 0) & (abs(changes) > 0.1)
    return Bias(_mean_size(changes) * problem.every, jnp.any(is_noise))


def integrator(problem: Problem, steps: int) -> Bias:
    twin = dataclasses.replace(problem, stepper=problem.stepper._refined())  # type: ignore[arg-type]

    def change(step: loop.Step) -> Array:
        _, *taken = loop.tangent_step(twin, step.space, step.before, step.t, step.inputs)
        coarse, fine = (
            jnp.where(is_lost(jnp.asarray(g.noise)), jnp.nan, jnp.asarray(g.logs))
            for g in (step.growth, step.space.with_factors(*taken))  # type: ignore[arg-type]
        )
        return fine - coarse

    recorder = Recorder(steps)
    return Bias(
        _mean_size(recorder.finish(loop.run(problem, change, recorder, steps, 0).total)), False
    )


def bias(problem: Problem, end: loop.End, taken: int | Array) -> Bias:
    """What to add to the error of each stretch, after a run of `taken` steps."""
    is_map = isinstance(problem.stepper, Map)
    if not is_map and problem.stepper._refined() is None:
        return Bias(0.0, False)
    steps = min(taken, max(8, taken // 100), 64) if isinstance(taken, int) else 64
    onward = dataclasses.replace(
        problem,
        x0=end.x,
        frame=end.frame,
        start=problem.start + taken * problem.every,
        inputs=jax.tree.map(lambda leaf: leaf[-steps * problem.every :], problem.inputs),
    )
    return (rounding_of_state if is_map else integrator)(
        jax.tree.map(_without_gradient, onward), steps
    )


def _without_gradient(leaf: object) -> object:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf

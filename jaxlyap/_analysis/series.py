"""The raw series: states and stretches, step by step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._base.labels import Status
from .._dynamics.problem import Problem, pose, run_length
from .._engine import loop
from .._engine.compiled import compiled
from .._engine.qr import UNRESOLVED
from .._engine.recorder import Recorder


class Series(NamedTuple):
    values: PyTree
    status: Status


def record(
    problem: Problem,
    observe: Callable[[loop.Step], PyTree],
    steps: int,
    transient: int,
    keeps_R: bool = False,
) -> Series:
    recorder = Recorder(steps)
    end = loop.run(problem, observe, recorder, steps, transient, keeps_R=keeps_R)
    return Series(recorder.finish(end.total), end.status)


def state_of(step: loop.Step) -> Float[Array, " n"]:
    return step.space.state(step.before)


def stretch_of(step: loop.Step) -> Float[Array, " k"]:
    logs, noise = jnp.asarray(step.growth.logs), jnp.asarray(step.growth.noise)
    return jnp.where(step.is_well, jnp.where(noise >= UNRESOLVED / 2, -jnp.inf, logs), jnp.nan)


_record = compiled(record)


def orbit(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    steps: float,
    transient: float = 0,
    inputs: PyTree = None,
) -> PyTree:
    """`steps` states along a new leading axis, from the one that ends the transient.

    An orbit that fails shows it as inf or NaN from there on.
    """
    length, skipped = run_length(steps, transient)
    problem = pose(f, x0, params, length=length + skipped, inputs=inputs, tangents=False)
    return problem.layout.unflatten(_record(problem, state_of, length, skipped).values)


def stretches(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    steps: float,
    transient: float = 0,
    k: int | None = None,
    inputs: PyTree = None,
) -> Float[Array, "steps k"]:
    """The series ln R_jj whose averages are the exponents; per unit time for a flow.

    Columns are in the order of the frame. A stretch that is zero or below rounding is -inf, and
    all are NaN once the orbit has failed.
    """
    length, skipped = run_length(steps, transient)
    problem = pose(f, x0, params, length=length + skipped, inputs=inputs, k=k)
    return _record(problem, stretch_of, length, skipped).values / problem.duration

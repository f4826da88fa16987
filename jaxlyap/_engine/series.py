"""Keeping what is observed at every step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._base.labels import Status
from .._dynamics.problem import Problem
from . import loop
from .qr import is_lost
from .recorder import Recorder


class Series(NamedTuple):
    values: PyTree
    status: Status


def record(
    problem: Problem,
    observe: Callable[[loop.Step], PyTree],
    steps: int,
    transient: int,
    keeps_R: bool = False,
    is_pilot: bool = False,
) -> Series:
    recorder = Recorder(steps)
    end = loop.run(problem, observe, recorder, steps, transient, keeps_R=keeps_R, is_pilot=is_pilot)
    return Series(recorder.finish(end.total), end.status)


def state_of(step: loop.Step) -> Float[Array, " n"]:
    return step.space.state(step.before)


def stretch_of(step: loop.Step) -> Float[Array, " k"]:
    logs, noise = jnp.asarray(step.growth.logs), jnp.asarray(step.growth.noise)
    return jnp.where(step.is_well, jnp.where(is_lost(noise, logs), -jnp.inf, logs), jnp.nan)

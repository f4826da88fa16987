"""This module keeps what is observed at every step of a run."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._backend import limits
from .._base import internals, xp
from .._dynamics.problem import Problem
from .._tracing.staged import numpy_or_jit
from . import driver, loop
from .qr import is_lost
from .recorder import Recorder

_PAGE = 1 << 20
"""One orbit hands its series to the host in pages of this many bytes."""


class Series(NamedTuple):
    values: PyTree
    end: loop.End


_writable = functools.partial(np.require, requirements="W")


def _by_pages(run: loop.Run, steps: int) -> Series:
    """Record a series a page at a time, so that one compiled loop serves for any length."""
    chunk = run.shapes()
    limits.check_series(steps, chunk)
    size = max(_PAGE // limits.bytes_per_step(chunk), run.chunks().length)
    run = run._replace(sink=Recorder(size))
    values = jax.tree.map(lambda leaf: np.zeros((steps, *leaf.shape[1:]), leaf.dtype), chunk)

    def next_page(now: Any) -> Any:
        first, values, carry = int(now[0]), jax.tree.map(_writable, now[1]), now[2]
        stop = min(first + size, steps)
        page = Recorder(size, np.asarray(first))
        carry = run._replace(sink=page, steps=np.asarray(stop)).follow(carry, steps - stop)
        parts = jax.tree.leaves(page.finish(carry.total))
        for whole, part in zip(jax.tree.leaves(values), parts, strict=True):
            whole[first:stop] = part[: stop - first]
        return np.asarray(stop), values, carry

    _, values, carry = driver.loop(lambda now: now[0] < steps, next_page, (0, values, run.begin()))
    return Series(values, run.end(carry))


@numpy_or_jit
def _finished(recorder: Recorder, end: loop.End) -> Series:
    return Series(recorder.finish(end.total), end._replace(total=None))


def record(
    problem: Problem, observe: loop.Observe, steps: int, transient: Any, **how: Any
) -> Series:
    run = loop.plan(problem, observe, Recorder(steps), steps, transient, **how)
    if xp.is_on_host():
        return _by_pages(run, steps)
    if sizes := internals.batch_sizes():
        limits.check_batch(math.prod(sizes) * steps // run.chunks().length, run.shapes())
    return _finished(Recorder(steps), run.finished())


def state_of(step: loop.Step) -> Float[Array, " n"]:
    return step.space.state(step.before)


def stretch_of(step: loop.Step) -> Float[Array, " k"]:
    """Return a step's stretches, with -inf for a lost vector and NaN once the orbit has failed."""
    logs, noise = jnp.asarray(step.growth.logs), jnp.asarray(step.growth.noise)
    return jnp.where(step.is_well, jnp.where(is_lost(noise, logs), -jnp.inf, logs), jnp.nan)

"""A short first run, which tells what kind of orbit this is, and leaves points on its attractor."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._backend.batching import pinned
from ..._base import xp
from ..._base.labels import Status
from ..._dynamics.problem import Problem
from ..._engine import driver
from ..._engine.form import choose_form
from ..._engine.series import record, stretch_of
from ..._engine.spaces import space_for
from ..._engine.tangent import first_point
from ..._tracing.staged import numpy_or_jit
from .returns import closest_returns, smoothed

LEGS = 16
"""The pilot run is made of this many legs."""
_SETTLING = 4
"""This many legs come first, only to settle on the attractor."""
_DIP = 3.0
"""A logarithm this far below its mean may be near a zero of the stretch."""
_WEAKEST = 0.2
"""With a lower exponent per step, a segment would not spread in the steps that it is given."""
_CONTRACTING = -0.01
"""The second exponent must be lower, or a segment would keep to one value of a slow variable."""


class Seeds(NamedTuple):
    """Points on the attractor, with frames that have aligned."""

    x: Float[Array, "seed n"]
    frame: Float[Array, "seed n k"]
    clock: Int[Array, " seed"]


class Pilot(NamedTuple):
    seeds: Seeds
    mean: Float[Array, " k"]
    """Of the stretches, per step."""
    is_singular_circle: Bool[Array, ""]
    is_expanding: Bool[Array, ""]
    status: Status


def _dips(logs: Float[Array, "t *k"]) -> Bool[Array, "*k"]:
    return xp.min(logs, axis=0) < xp.mean(logs, axis=0) - _DIP


def _recurs(logs: Float[Array, " t"]) -> Bool[Array, ""]:
    returns = closest_returns(smoothed(logs), len(logs))
    return (returns.distance < 0.1) & (returns.closest > 16)


def _expands_uniformly(logs: Float[Array, " t"]) -> Bool[Array, ""]:
    growth = xp.cumsum(logs)
    always_grows = xp.min(growth[16:] - growth[:-16]) > 0
    return (xp.mean(logs) > _WEAKEST) & always_grows & ~_dips(logs)


def pilot(problem: Problem, leg: int, transient: int) -> Pilot:
    dimension = problem.dimension
    wider = dataclasses.replace(problem, k=max(problem.k, min(2, dimension)))

    def one_leg(now: tuple[Array, Seeds, Any]) -> tuple[Array, Seeds, Any]:
        index, seed, legs = now
        skipped = xp.where(index == 0, transient, 0)
        logs, end = record(starting_at(wider, seed), stretch_of, leg, skipped)
        seed = Seeds(end.x, end.frame, seed.clock + skipped + leg)
        return index + 1, seed, driver.filled(legs, index, (seed, logs, end.status))

    first = _first_leg(wider, leg=leg)
    return _read(driver.loop(lambda now: now[0] < LEGS, one_leg, first)[2], k=problem.k)


@numpy_or_jit
def _first_leg(problem: Problem, *, leg: int) -> tuple[Any, Seeds, Any]:
    space = space_for(problem, choose_form(problem))
    x, frame = pinned((problem.x0, space.frame(first_point(problem, space)).T), problem)
    seed = Seeds(x, frame, problem.start)
    one = seed, np.zeros((leg, problem.k), x.dtype), Status._first("ok")
    legs = jax.tree.map(lambda leaf: xp.zeros((LEGS, *leaf.shape), leaf.dtype), one)
    return np.asarray(0), seed, pinned(legs, problem)


@numpy_or_jit
def _read(legs: tuple[Seeds, Array, Status], *, k: int) -> Pilot:
    seeds, logs, statuses = jax.tree.map(lambda leaf: leaf[_SETTLING:], legs)
    logs, is_well = logs.reshape(-1, logs.shape[-1]), xp.all(statuses == "ok")
    mean, volumes = xp.mean(logs, axis=0), xp.cumsum(logs[:, :k], axis=1)
    is_circle = is_well & xp.any(_dips(volumes) & xp.vmap(_recurs)(volumes.T))
    is_expanding = ~is_circle & _expands_uniformly(logs[:, 0]) & ~xp.any(mean[1:] > _CONTRACTING)
    seeds = seeds._replace(frame=seeds.frame[..., :k])
    return Pilot(seeds, mean[:k], is_circle, is_well & is_expanding, statuses[0])


def starting_at(problem: Problem, seed: Seeds) -> Problem:
    return dataclasses.replace(problem, x0=seed.x, frame=seed.frame, start=seed.clock)

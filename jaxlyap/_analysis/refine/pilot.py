"""A short first run, which tells what kind of orbit this is, and leaves points on its attractor."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._base.labels import Status
from ..._dynamics.problem import Problem
from ..._engine import loop
from ..._engine.recorder import Recorder
from ..._engine.series import stretch_of
from .returns import closest_returns, smoothed

LEGS = 16
"""The run has this many. The first four are only there to settle on the attractor."""
_SETTLING = 4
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
    has_dips: Bool[Array, ""]
    is_singular_circle: Bool[Array, ""]
    is_expanding: Bool[Array, ""]
    status: Status


def _dips(logs: Float[Array, "t *k"]) -> Bool[Array, "*k"]:
    return jnp.min(logs, axis=0) < jnp.mean(logs, axis=0) - _DIP


def _recurs(logs: Float[Array, " t"]) -> Bool[Array, ""]:
    returns = closest_returns(smoothed(logs), len(logs))
    return (returns.distance < 0.1) & (returns.closest > 16)


def _expands_uniformly(logs: Float[Array, " t"]) -> Bool[Array, ""]:
    growth = jnp.cumsum(logs)
    always_grows = jnp.min(growth[16:] - growth[:-16]) > 0
    return (jnp.mean(logs) > _WEAKEST) & always_grows & ~_dips(logs)


def pilot(problem: Problem, leg: int, transient: int) -> Pilot:
    recorder, k = Recorder(leg), problem.k
    dimension = problem.stepper._dimension(problem.layout.size)
    problem = dataclasses.replace(problem, k=max(k, min(2, dimension)))

    def one_leg(seed: Seeds, skipped: Array) -> tuple[Seeds, tuple[Seeds, Array, Status]]:
        end = loop.run(starting_at(problem, seed), stretch_of, recorder, leg, skipped)
        seed = Seeds(end.x, end.frame, seed.clock + skipped + leg)
        return seed, (seed, recorder.finish(end.total), end.status)

    first = Seeds(problem.x0, loop.first_frame(problem), jnp.asarray(problem.start))
    _, legs = lax.scan(one_leg, first, jnp.zeros(LEGS, int).at[0].set(transient))
    seeds, logs, statuses = jax.tree.map(lambda leaf: leaf[_SETTLING:], legs)
    logs, is_well = logs.reshape(-1, problem.k), jnp.all(statuses == "ok")
    mean, volumes = jnp.mean(logs, axis=0), jnp.cumsum(logs[:, :k], axis=1)
    has_dips = _dips(volumes)
    is_circle = is_well & jnp.any(has_dips & jax.vmap(_recurs, 1)(volumes))
    is_expanding = ~is_circle & _expands_uniformly(logs[:, 0]) & ~jnp.any(mean[1:] > _CONTRACTING)
    seeds = seeds._replace(frame=seeds.frame[..., :k])
    return Pilot(seeds, mean[:k], jnp.any(has_dips), is_circle, is_well & is_expanding, statuses[0])


def starting_at(problem: Problem, seed: Seeds) -> Problem:
    return dataclasses.replace(problem, x0=seed.x, frame=seed.frame, start=seed.clock)

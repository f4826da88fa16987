"""Chaotic exponents from many orbits of one attractor, with an error from how they differ.

The orbits start a hair apart and run in rounds. Once they have forgotten their common start, each
round is checked against those before it, and joins them if it agrees.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._base.leaves import finite
from ..._dynamics.problem import Problem
from ..._engine import loop, summing
from ..._engine.summing import Observed
from ..._error_bars import sources
from ..._error_bars.exponents import by_exponent
from ..._error_bars.samples import Sample, joined, standard_error

_FORGETTING = 20
"""The growth, as a logarithm, to wait for once the orbits have come apart."""
_ROUND = 120
"""The same for the shortest round."""
_SHORTEST, _LONGEST = 200, 1_000_000
"""Of a round, in steps. A float64 orbit hardly closes on itself within the longest."""
_RAMP = 0.08
_QUIET = 0.1
"""An orbit that grew at under this share of the mean rate for a whole round has stuck, or left."""


class _Sums(NamedTuple):
    """The sink: a flat weight with smooth ends, which drop what oscillates; and its trend."""

    steps: Int[Array, ""]
    dtype: np.dtype
    takes_sums: bool = True

    def start(self, series: Observed) -> PyTree:
        zeros = jax.tree.map(lambda s: jnp.zeros((2, *s.shape[1:]), s.dtype), series.signal)
        return zeros, jnp.zeros(2, self.dtype)

    def request(self, t: Int[Array, " chunk"]) -> summing.Request:
        middle = (2 * t + 1).astype(self.dtype) / self.steps.astype(self.dtype) - 1
        ramp = jnp.clip((1 - abs(middle)) / (2 * _RAMP), 0, 1)
        rows = ramp**2 * (3 - 2 * ramp) * jnp.stack([jnp.ones_like(middle), 2 * middle])

        def add(total: PyTree, sums: Observed) -> PyTree:
            return jax.tree.map(jnp.add, total, (sums.signal[0], rows.sum(axis=1)))

        return summing.Request(Observed([rows], [], []), add)

    def add(self, total: PyTree, series: Observed, t: Int[Array, " chunk"]) -> PyTree:
        return self.request(t).filled(total, series)


class Request(NamedTuple):
    """Rates are per step."""

    guess: Float[Array, " k"]
    """From one orbit; -inf for an exponent that it lost."""
    noise: Float[Array, ""]
    """The standard deviation of one step of the top stretch, from the same."""
    floor: Float[Array, " k"]
    drain: Float[Array, ""]
    """The share of an exponent that is added to its error for each step on the clock."""
    tol: Float[Array, ""]
    budget: Int[Array, ""]
    """Steps of all the orbits together."""
    is_wanted: Bool[Array, ""]


class Outcome(NamedTuple):
    value: Float[Array, " k"]
    error: Float[Array, " k"]
    """Infinite until the orbits have come apart."""
    averaged: Int[Array, ""]
    spent: Int[Array, ""]
    """Both in steps of all the orbits together."""
    is_met: Bool[Array, ""]
    is_transient: Bool[Array, ""]
    """Whether orbits escaped, or settled for good."""
    is_unfit: Bool[Array, ""]
    """Whether they failed to come apart."""


class _Progress(NamedTuple):
    x: Float[Array, "orbit n"]
    frame: Float[Array, "orbit n k"]
    taken: Int[Array, ""]
    steps: Int[Array, ""]
    """Of the next round."""
    growth: Float[Array, ""]
    kept: Sample
    is_quiet: Bool[Array, " orbit"]
    has_resumed: Bool[Array, ""]
    outcome: Outcome


def _round(
    problem: Problem, now: _Progress, guess: Float[Array, " k"]
) -> tuple[Sample, Array, loop.End]:
    """Each orbit's mean stretches, their trends, and its end."""
    centre = finite(guess)

    def run(index: Array, x: Array, frame: Array) -> tuple[Array, loop.End]:
        stepper, start = problem.stepper._reseeded(index), problem.start + now.taken
        own = dataclasses.replace(problem, stepper=stepper, x0=x, frame=frame, start=start)

        def observe(step: loop.Step) -> PyTree:  # Centred sums keep their digits in float32.
            return Observed(
                jax.tree.map(jnp.subtract, step.growth.logs, step.space.per_vector(centre))
            )

        end = loop.run(own, observe, _Sums(now.steps, now.x.dtype), now.steps, 0)
        return by_exponent(end.total[0]) / end.total[1][0], end

    sums, end = jax.vmap(run)(jnp.arange(len(now.x)), now.x, now.frame)
    sums = jnp.where(jnp.isfinite(guess)[:, None], sums, 0)
    return Sample(centre + sums[..., 0], now.steps), sums[..., 1], end


def _steps_to_grow(logarithm: Any, request: Request) -> Int[Array, ""]:
    return jnp.clip(logarithm / jnp.maximum(request.guess[0], 0), _SHORTEST, _LONGEST).astype(int)


def _errors(request: Request, kept: Sample, shared: Array, age: Array) -> tuple[Array, ...]:
    """The exponents in order, the part of the errors that steps shrink, and the rest."""
    is_lost, value = ~jnp.isfinite(request.guess), jnp.mean(kept.means, axis=0)
    value = jnp.where(is_lost, -jnp.inf, value)
    order = jnp.argsort(-value)
    value, scatter = value[order], jnp.hypot(standard_error(kept), shared)[order]
    scatter = jnp.maximum(scatter, sources.close_exponents(value, 1 / age))
    floor = request.floor + abs(value) * request.drain * age + 16 * jnp.finfo(age.dtype).eps
    return value, scatter, jnp.where(is_lost, 0, floor)


def _length_of_next(request: Request, kept: Sample, scatter: Array, floor: Array) -> Array:
    """Most of the way to the tolerance, as the scatter is a guess; and enough to confirm it."""
    shortfall = jnp.max(scatter / jnp.maximum(request.tol - floor, request.tol / 100)) ** 2
    more = kept.steps.astype(scatter.dtype) * jnp.clip(shortfall**0.7 - 0.95, 0.15, 3)
    return jnp.maximum(_steps_to_grow(_ROUND, request), jnp.minimum(more, _LONGEST).astype(int))


def _next(problem: Problem, request: Request, now: _Progress) -> _Progress:
    orbits, dtype, taken = len(now.x), now.x.dtype, now.taken + now.steps
    new, trend, end = _round(problem, now, request.guess)
    rate, length = jnp.mean(new.means[:, 0]), now.steps.astype(dtype)
    growth = now.growth + jnp.maximum(rate * length, 0)
    was_apart, is_apart = (part >= _parting(dtype) for part in (now.growth, growth))
    kept, shared, is_confirmed = joined(now.kept, new, trend)
    kept = kept._replace(steps=kept.steps * was_apart)
    value, scatter, floor = _errors(request, kept, shared, (problem.start + taken).astype(dtype))

    # Sticking and leaving look alike, until an orbit is seen to come back.
    is_quiet = new.means[:, 0] < _QUIET * jnp.maximum(rate, _QUIET * request.guess[0])
    has_resumed = now.has_resumed | jnp.any(now.is_quiet & ~is_quiet)
    may_have_left = jnp.any(is_quiet) & ~has_resumed
    have_left = was_apart & (jnp.mean(now.is_quiet & is_quiet) > jnp.where(has_resumed, 0.95, 0.5))
    have_settled = rate * length < -sources.CHAOTIC_GROWTH
    are_alike = jnp.std(new.means[:, 0]) * jnp.sqrt(length) < 1e-3 * request.noise
    outcome = Outcome(
        value,
        jnp.where(was_apart, scatter + floor, jnp.inf),
        orbits * kept.steps,
        orbits * taken,
        is_confirmed & ~may_have_left & jnp.all(scatter + floor <= request.tol),
        jnp.any(end.status._failed) | have_left | have_settled,
        jnp.where(was_apart, are_alike, taken > 100 * _wait(request)) | ~jnp.isfinite(rate),
    )
    steps = _length_of_next(request, kept, scatter, floor)
    steps = jnp.maximum(steps, jnp.minimum(taken, _LONGEST) * (may_have_left | ~is_apart))
    steps = jnp.minimum(steps, request.budget // orbits - taken)
    # A nudge toward a neighbour ends any cycle of rounding.
    x = end.x + 16 * jnp.finfo(dtype).eps * (jnp.roll(end.x, 1, axis=0) - end.x)
    return _Progress(x, end.frame, taken, steps, growth, kept, is_quiet, has_resumed, outcome)


def _hair(dtype: Any) -> float:
    """How far apart the orbits start, as a share of the attractor."""
    return float(jnp.finfo(dtype).eps) ** 0.6


def _parting(dtype: Any) -> float:
    """The growth, as a logarithm, in which the orbits come apart and forget their start."""
    return _FORGETTING - math.log(_hair(dtype))


def _wait(request: Request) -> Int[Array, ""]:
    return _steps_to_grow(1.5 * _parting(request.guess.dtype), request)


def is_affordable(request: Request, orbits: int) -> Bool[Array, ""]:
    return request.budget // orbits >= _wait(request) + 2 * _steps_to_grow(_ROUND, request)


def spread(problem: Problem, earlier: Float[Array, " n"], request: Request, orbits: int) -> Outcome:
    """From the state and frame of `problem`, with orbits nudged toward an `earlier` state.

    That keeps them beside the attractor, and in any invariant subspace that holds it.
    """
    dtype, zero, no = problem.layout.dtype, jnp.zeros((), int), jnp.array(False)
    problem = dataclasses.replace(problem, is_dithered=dtype == np.float32)
    shares = (_hair(dtype) * (1 + np.arange(orbits) / orbits)).astype(dtype)
    assert problem.frame is not None
    first = _Progress(
        problem.x0 + shares[:, None] * (earlier - problem.x0),
        jnp.broadcast_to(problem.frame, (orbits, *problem.frame.shape)),
        zero,
        jnp.where(request.is_wanted, _wait(request), 0),
        jnp.zeros((), dtype),
        Sample(jnp.zeros((orbits, problem.k), dtype), zero),
        jnp.zeros(orbits, bool),
        no,
        Outcome(request.guess, jnp.full_like(request.guess, jnp.inf), zero, zero, no, no, no),
    )

    def goes_on(now: _Progress) -> Bool[Array, ""]:
        found = now.outcome
        return (now.steps > 0) & ~(found.is_met | found.is_transient | found.is_unfit)

    return lax.while_loop(goes_on, lambda now: _next(problem, request, now), first).outcome

"""Chaotic exponents from many orbits of one attractor, with an error from how they differ.

The orbits start a hair apart and run in rounds. Once they have forgotten their common start, each
round is checked against those before it, and joins them if it agrees.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._backend.batching import pinned
from ..._backend.tiles import in_tiles
from ..._base import xp
from ..._dynamics.problem import Problem
from ..._engine import driver, loop, summing
from ..._engine.form import widest_tile
from ..._engine.summing import Observed
from ..._error_bars import sources
from ..._error_bars.samples import Sample, joined, standard_error
from ..._tracing.staged import is_staging, numpy_or_jit

_FORGETTING = 20
"""Once the orbits have come apart, a vector must grow by e to this power before they are
averaged."""
_ROUND = 120
"""In the shortest round, a vector grows by e to this power."""
_SHORTEST, _LONGEST = 200, 1_000_000
"""A round has between so many steps. A float64 orbit hardly closes on itself within the longest."""
_RAMP = 0.08
"""The weight of a round rises and falls smoothly, over this share of the round at each end."""
_TOGETHER = 0.02
"""The orbits share a phase if one coordinate spreads over under this share of its mean movement."""
_QUIET = 0.1
"""An orbit that grew at under this share of the mean rate for a whole round has stuck, or left."""


class _Sums(NamedTuple):
    """This sink sums under a flat weight with smooth ends, which drop what oscillates.

    It also sums the trend under that weight.
    """

    steps: Int[Array, ""]
    dtype: np.dtype
    takes_sums: bool = True

    def start(self, series: Observed) -> PyTree:
        zeros = jax.tree.map(lambda s: xp.zeros((2, *s.shape[1:]), s.dtype), series.signal)
        return zeros, xp.zeros(2, self.dtype)

    def request(self, total: PyTree, t: Int[Array, " chunk"]) -> summing.Request:
        middle = (2 * t + 1).astype(self.dtype) / self.steps.astype(self.dtype) - 1
        ramp = xp.clip((1 - abs(middle)) / (2 * _RAMP), 0, 1)
        rows = ramp**2 * (3 - 2 * ramp) * xp.stack([xp.ones_like(middle), 2 * middle])

        def add(sums: Observed) -> PyTree:
            return jax.tree.map(xp.add, total, (sums.signal[0], rows.sum(axis=1)))

        return summing.Request(Observed([rows], [], []), add)

    def add(self, total: PyTree, series: Observed, t: Int[Array, " chunk"]) -> PyTree:
        return self.request(total, t).filled(series)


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
    earlier: Float[Array, " n"]
    """A state to nudge them toward, which keeps them in any invariant subspace that holds both."""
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
    share_a_phase: Bool[Array, ""]
    """Whether some coordinate moves, and yet keeps them together."""


class _Progress(NamedTuple):
    x: Float[Array, "orbit n"]
    frame: Float[Array, "orbit n k"]
    taken: Int[Array, ""]
    steps: Int[Array, ""]
    """Of the next round; 0 once it is over."""
    growth: Float[Array, ""]
    kept: Sample
    is_quiet: Bool[Array, " orbit"]
    has_resumed: Bool[Array, ""]
    outcome: Outcome


def _centred(centre: Float[Array, " k"], step: loop.Step) -> Observed:
    """Centred sums keep their digits in float32."""
    own = step.space.per_vector(xp.finite(centre))
    return Observed(jax.tree.map(xp.subtract, step.growth.logs, own))


def _round(problem: Problem, request: Request, now: _Progress) -> _Progress:
    start = problem.start + now.taken

    def run(orbit: tuple[Array, Array, Array]) -> loop.End:
        stepper = problem.stepper._reseeded(orbit[0])
        own = dataclasses.replace(
            problem, stepper=stepper, x0=orbit[1], frame=orbit[2], start=start
        )
        sink = _Sums(now.steps, now.x.dtype)
        return loop.run(own, Partial(_centred, request.guess), sink, now.steps)

    return _next(request, now, driver.vmap(run, (np.arange(len(now.x)), now.x, now.frame)), start)


def _steps_to_grow(logarithm: Any, request: Request) -> Int[Array, ""]:
    return xp.clip(logarithm / xp.maximum(request.guess[0], 0), _SHORTEST, _LONGEST).astype(int)


def _errors(request: Request, kept: Sample, shared: Array, age: Array) -> tuple[Array, ...]:
    """The exponents in order, the part of the errors that steps shrink, and the rest."""
    is_lost, value = ~xp.isfinite(request.guess), xp.mean(kept.means, axis=0)
    value = xp.where(is_lost, -np.inf, value)
    order = xp.argsort(-value)
    value, scatter = value[order], xp.hypot(standard_error(kept), shared)[order]
    scatter = xp.maximum(scatter, sources.close_exponents(value, 1 / age))
    floor = request.floor + abs(value) * request.drain * age + 16 * np.finfo(age.dtype).eps
    return value, scatter, xp.where(is_lost, 0, floor)


def _length_of_next(request: Request, kept: Sample, scatter: Array, floor: Array) -> Array:
    """Most of the way to the tolerance, as the scatter is a guess; and enough to confirm it."""
    shortfall = xp.max(scatter / xp.maximum(request.tol - floor, request.tol / 100)) ** 2
    more = kept.steps.astype(scatter.dtype) * xp.clip(shortfall**0.7 - 0.95, 0.15, 3)
    return xp.maximum(_steps_to_grow(_ROUND, request), xp.minimum(more, _LONGEST).astype(int))


@numpy_or_jit
def _next(request: Request, now: _Progress, end: loop.End, start: Array) -> _Progress:
    orbits, dtype, taken = len(now.x), now.x.dtype, now.taken + now.steps
    sums, norms = end.total
    sums = xp.stack(sums, axis=-1) if isinstance(sums, tuple) else sums
    sums = xp.where(xp.isfinite(request.guess), sums / norms[:, :1, None], 0)
    new, trend = Sample(xp.finite(request.guess) + sums[:, 0], now.steps), sums[:, 1]
    rate, length = xp.mean(new.means[:, 0]), now.steps.astype(dtype)
    growth = now.growth + xp.maximum(rate * length, 0)
    was_apart, is_apart = (part >= _parting(dtype) for part in (now.growth, growth))
    kept, shared, is_confirmed = joined(now.kept, new, trend)
    kept = kept._replace(steps=kept.steps * was_apart)
    value, scatter, floor = _errors(request, kept, shared, (start + now.steps).astype(dtype))

    # Sticking and leaving look alike, until an orbit is seen to come back.
    is_quiet = new.means[:, 0] < _QUIET * xp.maximum(rate, _QUIET * request.guess[0])
    has_resumed = now.has_resumed | xp.any(now.is_quiet & ~is_quiet)
    may_have_left = xp.any(is_quiet) & ~has_resumed
    have_left = was_apart & (xp.mean(now.is_quiet & is_quiet) > xp.where(has_resumed, 0.95, 0.5))
    have_settled = rate * length < -sources.CHAOTIC_GROWTH
    are_alike = xp.std(new.means[:, 0]) * xp.sqrt(length) < 1e-3 * request.noise
    moved = abs(xp.mean(end.x - now.x, axis=0))
    share_a_phase = is_apart & xp.any(xp.ptp(end.x, axis=0) < _TOGETHER * moved)
    outcome = Outcome(
        value,
        xp.where(was_apart, scatter + floor, np.inf),
        orbits * kept.steps,
        orbits * taken,
        is_confirmed & ~may_have_left & xp.all(scatter + floor <= request.tol),
        xp.any(end.status._failed) | have_left | have_settled,
        xp.where(was_apart, are_alike, taken > 100 * _wait(request))
        | ~xp.isfinite(rate)
        | share_a_phase,
        share_a_phase,
    )
    steps = _length_of_next(request, kept, scatter, floor)
    steps = xp.maximum(steps, xp.minimum(taken, _LONGEST) * (may_have_left | ~is_apart))
    steps = xp.minimum(steps, request.budget // orbits - taken)
    # A nudge toward a neighbour ends any cycle of rounding.
    x = end.x + 16 * np.finfo(dtype).eps * (xp.roll(end.x, 1, axis=0) - end.x)
    is_over = outcome.is_met | outcome.is_transient | outcome.is_unfit
    steps = xp.where(is_over, 0, xp.maximum(steps, 0))
    after = _Progress(x, end.frame, taken, steps, growth, kept, is_quiet, has_resumed, outcome)
    return xp.choose(now.steps > 0, after, now)


def _hair(dtype: Any) -> float:
    """How far apart the orbits start, as a share of the attractor."""
    return float(np.finfo(dtype).eps) ** 0.6


def _parting(dtype: Any) -> float:
    """The growth, as a logarithm, in which the orbits come apart and forget their start."""
    return _FORGETTING - math.log(_hair(dtype))


def _wait(request: Request) -> Int[Array, ""]:
    return _steps_to_grow(1.5 * _parting(request.guess.dtype), request)


def is_affordable(request: Request, orbits: int) -> Bool[Array, ""]:
    return request.budget // orbits >= _wait(request) + 2 * _steps_to_grow(_ROUND, request)


@numpy_or_jit
def _first(problem: Problem, request: Request, *, orbits: int) -> _Progress:
    x, frame = problem.x0, xp.asarray(problem.frame)
    dtype, zero, no = x.dtype, xp.asarray(0), xp.asarray(False)
    shares = (_hair(dtype) * (1 + np.arange(orbits) / orbits)).astype(dtype)
    first = _Progress(
        x + shares[:, None] * (request.earlier - x),
        xp.broadcast_to(frame, (orbits, *frame.shape)),
        zero,
        xp.where(request.is_wanted, _wait(request), 0),
        xp.zeros((), dtype),
        Sample(xp.zeros((orbits, frame.shape[1]), dtype), zero),
        xp.zeros(orbits, bool),
        no,
        Outcome(request.guess, xp.full_like(request.guess, np.inf), zero, zero, *[no] * 4),
    )
    return pinned(first, (x, request))


def spread(problem: Problem, request: Request, orbits: int) -> Outcome:
    """From the state and frame of `problem`."""
    problem = dataclasses.replace(problem, is_dithered=problem.layout.dtype == np.float32)

    def rounds() -> Outcome:
        first = _first(problem, request, orbits=orbits)
        one = functools.partial(_round, problem, request)
        return driver.loop(lambda now: now.steps > 0, one, first).outcome

    tile = max(1, widest_tile(problem.layout.size, problem.k) // orbits)
    return in_tiles(rounds, tile) if is_staging() else rounds()

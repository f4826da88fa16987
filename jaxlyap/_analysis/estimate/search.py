"""The stages of `estimate`: one orbit for as long as it looks regular, and many in chaos."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool, Float, Int

from ..._backend import tuning
from ..._backend.quarantine import without_derivative
from ..._backend.tiles import in_tiles
from ..._base.labels import Status, unless_failed
from ..._base.leaves import finite
from ..._dynamics.problem import Problem
from ..._dynamics.stepper import choose
from ..._engine.spaces import generic_frame
from ..._error_bars.exponents import Exponents
from ..._error_bars.sources import CHAOTIC_GROWTH
from ..._error_bars.stages import Stage, combine, is_in_doubt
from ..averages import average_stretches
from . import ensemble

_PATIENCE = 100_000
"""Steps after which an exponent that stays in doubt is accepted, with an error of its own size."""
_LIFETIMES = 10
"""How long to wait for the orbit to leave chaos that others have left, by their steps."""


class Settings(NamedTuple):
    weights: Any
    tol: Float[Array, ""]
    first: int
    most: int
    transient: int
    orbits: int
    """0 until the device is known, for its default."""


class Answer(NamedTuple):
    value: Float[Array, " k"]
    error: Float[Array, " k"]
    weight: Int[Array, ""]
    averaged: Int[Array, ""]
    total: Int[Array, ""]
    status: Status


class _History(NamedTuple):
    """What earlier stages have found."""

    spent: Int[Array, ""]
    """By ensembles."""
    was_chaotic: Bool[Array, ""]
    may_spread: Bool[Array, ""]
    is_transient: Bool[Array, ""]
    is_over: Bool[Array, ""]


class _Carry(NamedTuple):
    taken: Int[Array, ""]
    x: Float[Array, " n"]
    frame: Float[Array, "n k"]
    last: Stage
    history: _History
    answer: Answer


def _of_one_orbit(
    settings: Settings, now: _Carry, run: Exponents, stage: Stage, duration: Array
) -> tuple[Answer, Bool[Array, ""]]:
    """The answer, and whether it is confirmed and within the tolerance."""
    value, error, best, averaged = combine(now.last, stage)
    taken = now.taken + stage.steps
    in_doubt = is_in_doubt(run, duration * stage.steps.astype(value.dtype))
    error = jnp.maximum(error, jnp.where(in_doubt & jnp.isfinite(value), abs(run.value[1, 0]), 0))
    is_confirmed = (
        (now.taken > 0)
        & (stage.is_chaotic == now.last.is_chaotic)
        & (run.status != "not_stationary")
        & (~in_doubt | (taken >= _PATIENCE))
    )
    answer = Answer(value, error, best, averaged, taken + now.history.spent, run.status)
    # An unresolved exponent never meets a tolerance, but the others still can.
    return answer, is_confirmed & jnp.all(finite(error) <= settings.tol)


def _of_many(
    settings: Settings,
    problem: Problem,
    earlier: Array,
    run: Exponents,
    one: Answer,
    is_wanted: Array,
) -> ensemble.Outcome:
    """`problem` stands at the end of `run`."""
    duration, dtype = problem.duration, problem.layout.dtype
    request = ensemble.Request(
        run.value[0] * duration,
        run.error[0, 0] * duration * jnp.sqrt(one.averaged.astype(dtype)),
        run.floor[0] * duration,
        jnp.asarray(run.drain.error(jnp.ones((), dtype)) / problem.start.astype(dtype), dtype),
        settings.tol * duration,
        settings.most - one.total,
        is_wanted,
    )
    request = request._replace(
        is_wanted=is_wanted & ensemble.is_affordable(request, settings.orbits)
    )
    earlier, request = jax.lax.stop_gradient((earlier, request))
    problem = problem.without_gradient()
    tile = max(1, tuning.tile(problem.layout.size, problem.k) // settings.orbits)
    found = in_tiles(lambda: ensemble.spread(problem, earlier, request, settings.orbits), tile)
    return found._replace(value=found.value / duration, error=found.error / duration)


def _stage(problem: Problem, settings: Settings, now: _Carry) -> _Carry:
    taken, past, most = now.taken, now.history, settings.most
    steps = jnp.maximum(2 * now.last.steps, settings.first)
    # What could not make a longer stage after this one is spent on this one.
    steps = jnp.where((taken > 0) & (most - taken < 3 * steps), most - taken, steps)
    skipped = jnp.where(taken == 0, settings.transient, 0)
    start = problem.start + taken + settings.transient - skipped
    here = dataclasses.replace(problem, x0=now.x, frame=now.frame, start=start)
    run = average_stretches(here, settings.weights, steps, steps, skipped, origin=problem.x0)
    growth = run.value[:, 0] * problem.duration * steps.astype(run.value.dtype)
    stage = Stage(run.value, run.error, steps, growth[0] > CHAOTIC_GROWTH)
    answer, is_met = _of_one_orbit(settings, now, run, stage, problem.duration)

    # Unstable motion that is regular, or whose stretch is constant, is best left to one orbit.
    is_smooth = (answer.weight > 0) & (growth[1] > CHAOTIC_GROWTH)
    is_smooth |= run.error[0, 0] <= 10 * run.floor[0, 0]
    is_chaos = stage.is_chaotic & ~is_smooth & (taken > 0)
    history = past._replace(was_chaotic=past.was_chaotic | is_chaos)
    if settings.orbits > 1:
        is_wanted = is_chaos & past.may_spread & ~past.is_over & ~run.status._failed
        onward = dataclasses.replace(
            problem, x0=run.end.x, frame=run.end.frame, start=start + skipped + steps
        )
        earlier = jnp.where(jnp.all(now.x == run.end.x), problem.x0, now.x)
        many = _of_many(settings, onward, earlier, run, answer, is_wanted)
        # A budget too small for many orbits is best spent whole on one.
        is_met &= ~is_wanted | (many.spent > 0) | (taken + steps == most)
        is_void = many.is_transient | many.is_unfit
        is_used = ~is_void & jnp.all(many.error < jnp.inf)
        history = history._replace(
            spent=past.spent + many.spent,
            may_spread=past.may_spread & (many.spent == 0),
            is_transient=past.is_transient | many.is_transient,
            is_over=is_used,
        )
        value = without_derivative(many.value, answer.value)
        error = jnp.where(jnp.isfinite(many.value), many.error, answer.error)
        answer = answer._replace(total=answer.total + many.spent)
        ours = answer._replace(value=value, error=error, weight=0, averaged=many.averaged)  # type: ignore[arg-type]
        answer, is_met = choose(is_used, (ours, many.is_met), (answer, is_met))

    has_left = history.was_chaotic & ~stage.is_chaotic
    will_leave = history.is_transient & stage.is_chaotic
    is_met &= ~will_leave | (taken + steps >= _LIFETIMES * history.spent)
    # The next stage is at least twice as long, and must fit beside what the ensembles spent.
    is_spent = (history.spent > 0) & (most - taken - steps < history.spent + 6 * steps)
    is_over = is_met | history.is_over | is_spent | run.status._failed
    status = Status._first(
        Status(jnp.where(run.status == "not_stationary", 0, run.status.code).astype(jnp.int8)),
        not_stationary=~run.status._failed & (will_leave | (has_left & is_met)),
        tol_not_met=~run.status._failed & ~is_met,
    )
    value, error = unless_failed(status, (answer.value, answer.error))
    answer = answer._replace(value=value, error=error, status=status)
    kept = choose(past.is_over, (past, now.answer), (history._replace(is_over=is_over), answer))
    return _Carry(taken + steps, run.end.x, run.end.frame, stage, *kept)


def search(problem: Problem, settings: Settings) -> Answer:
    n, k, dtype = problem.layout.size, problem.k, problem.layout.dtype
    zero, no, blank = (
        jnp.zeros((), int),
        jnp.array(False),
        jnp.zeros((len(settings.weights), k), dtype),
    )
    frame = jnp.asarray(generic_frame(n, k).T, dtype)
    first = _Carry(
        zero,
        problem.x0,
        frame if problem.unit is None else frame * problem.unit[:, None],
        Stage(blank, blank, zero, no),
        _History(zero, no, ~no, no, no),
        Answer(blank[0], blank[0], zero, zero, zero, Status._first("tol_not_met")),
    )
    # Under vmap the orbits stay in step, so that they share their weights.
    return jax.lax.while_loop(
        lambda now: (now.taken < settings.most) & unvmap_any(~now.history.is_over),
        lambda now: _stage(problem, settings, now),
        first,
    ).answer

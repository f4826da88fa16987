"""The stages of `estimate`: one orbit for as long as it looks regular, and many in chaos."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._backend.batching import pinned
from ..._backend.quarantine import without_derivative
from ..._base import xp
from ..._base.labels import Status, unless_failed
from ..._dynamics.problem import Problem, steps_differ
from ..._engine import driver
from ..._engine.spaces import generic_frame
from ..._error_bars.exponents import Exponents
from ..._error_bars.sources import CHAOTIC_GROWTH
from ..._error_bars.stages import Stage, combine, is_in_doubt
from ..._tracing.staged import call_light, numpy_or_jit
from ..averages import average_stretches
from . import ensemble

_PATIENCE = 100_000
"""An exponent that stays in doubt is accepted after this many steps, with an error of its own size.
One orbit runs as long if it has a phase that an ensemble would share, since that may be slow."""
_LIFETIMES = 10
"""If other orbits have left the chaos, the first is given this many times their steps to leave
too."""


class Settings(NamedTuple):
    weights: Any
    tol: Float[Array, ""]
    first: Int[Array, ""]
    most: Int[Array, ""]
    transient: Int[Array, ""]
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
    has_phase: Bool[Array, ""]
    is_transient: Bool[Array, ""]
    is_over: Bool[Array, ""]


class _Carry(NamedTuple):
    taken: Int[Array, ""]
    x: Float[Array, " n"]
    frame: Float[Array, "n k"]
    last: Stage
    history: _History
    answer: Answer


def _stands(status: Status) -> Bool[Array, ""]:
    """Whether no further steps would mend it."""
    return status._failed | (status == "misleading_jacobian")


def _of_one_orbit(
    settings: Settings, now: _Carry, run: Exponents, stage: Stage, duration: Array
) -> tuple[Answer, Bool[Array, ""]]:
    """The answer, and whether it is confirmed and within the tolerance."""
    value, error, best, averaged = combine(now.last, stage)
    taken = now.taken + stage.steps
    in_doubt = is_in_doubt(run, duration * stage.steps.astype(value.dtype))
    error = xp.maximum(error, xp.where(in_doubt & xp.isfinite(value), abs(run.value[1, 0]), 0))
    is_confirmed = (
        (now.taken > 0)
        & (stage.is_chaotic == now.last.is_chaotic)
        & (run.status != "not_stationary")
        & (~in_doubt | (taken >= _PATIENCE))
    )
    answer = Answer(value, error, best, averaged, taken + now.history.spent, run.status)
    # An unresolved exponent never meets a tolerance, but the others still can.
    return answer, is_confirmed & xp.all(xp.finite(error) <= settings.tol)


class _Verdict(NamedTuple):
    """On one stage, before any ensemble has had its say."""

    stage: Stage
    answer: Answer
    is_met: Bool[Array, ""]
    is_chaos: Bool[Array, ""]
    is_wanted: Bool[Array, ""]
    """Whether an ensemble would help, if the budget allows one."""
    request: ensemble.Request


@numpy_or_jit
def _judged(
    settings: Settings,
    now: _Carry,
    run: Exponents,
    steps: Array,
    x0: Array,
    duration: Array,
    clock: Array,
) -> _Verdict:
    dtype, past = run.value.dtype, now.history
    growth = run.value[:, 0] * duration * steps.astype(dtype)
    stage = Stage(run.value, run.error, steps, growth[0] > CHAOTIC_GROWTH)
    answer, is_met = _of_one_orbit(settings, now, run, stage, duration)
    # Unstable motion that is regular, or whose stretch is constant, is best left to one orbit.
    is_smooth = (answer.weight > 0) & (growth[1] > CHAOTIC_GROWTH)
    is_smooth |= run.error[0, 0] <= 10 * run.floor[0, 0]
    is_chaos = stage.is_chaotic & ~is_smooth & (now.taken > 0)
    is_wanted = is_chaos & past.may_spread & ~past.has_phase & ~past.is_over & ~_stands(run.status)
    request = ensemble.Request(
        run.value[0] * duration,
        run.error[0, 0] * duration * xp.sqrt(answer.averaged.astype(dtype)),
        run.floor[0] * duration,
        run.drain.error(xp.ones((), dtype)) / clock.astype(dtype),
        settings.tol * duration,
        settings.most - answer.total,
        xp.where(xp.all(now.x == run.end.x), x0, now.x),
        is_wanted,
    )
    request = request._replace(
        is_wanted=is_wanted & ensemble.is_affordable(request, settings.orbits)
    )
    return _Verdict(stage, answer, is_met, is_chaos, is_wanted, xp.stop_gradient(request))


@numpy_or_jit
def _concluded(
    settings: Settings,
    now: _Carry,
    run: Exponents,
    seen: _Verdict,
    many: ensemble.Outcome | None,
    duration: Array,
) -> _Carry:
    (stage, answer, is_met, *_), past, most = seen, now.history, settings.most
    taken = now.taken + stage.steps
    history = past._replace(was_chaotic=past.was_chaotic | seen.is_chaos)
    if many is not None:
        # A budget too small for many orbits is best spent whole on one.
        is_met &= ~seen.is_wanted | (many.spent > 0) | (taken == most)
        is_used = ~(many.is_transient | many.is_unfit) & xp.all(many.error < np.inf)
        history = history._replace(
            spent=past.spent + many.spent,
            may_spread=past.may_spread & (many.spent == 0),
            has_phase=past.has_phase | many.share_a_phase,
            is_transient=past.is_transient | many.is_transient,
            is_over=is_used,
        )
        value = without_derivative(many.value / xp.stop_gradient(duration), answer.value)
        error = xp.where(
            xp.isfinite(many.value), many.error / xp.stop_gradient(duration), answer.error
        )
        answer = answer._replace(total=answer.total + many.spent)
        ours = answer._replace(value=value, error=error, weight=0, averaged=many.averaged)  # type: ignore[arg-type]
        answer, is_met = xp.choose(is_used, (ours, many.is_met), (answer, is_met))

    is_met &= ~(history.has_phase & seen.is_chaos) | (taken >= _PATIENCE)
    has_left = history.was_chaotic & ~stage.is_chaotic
    will_leave = history.is_transient & stage.is_chaotic
    is_met = is_met & (~will_leave | (taken >= _LIFETIMES * history.spent))
    # The next stage is at least twice as long, and must fit beside what the ensembles spent.
    is_spent = (history.spent > 0) & (most - taken < history.spent + 6 * stage.steps)
    is_over = is_met | history.is_over | is_spent | _stands(run.status)
    status = Status._first(
        Status(xp.where(run.status == "not_stationary", 0, run.status.code).astype(np.int8)),
        not_stationary=~_stands(run.status) & (will_leave | (has_left & is_met)),
        tol_not_met=~_stands(run.status) & ~is_met,
    )
    value, error = unless_failed(status, (answer.value, answer.error))
    answer = answer._replace(value=value, error=error, status=status)
    kept = xp.choose(past.is_over, (past, now.answer), (history._replace(is_over=is_over), answer))
    return _Carry(taken, run.end.x, run.end.frame, stage, *kept)


def _stage(problem: Problem, settings: Settings, now: _Carry) -> _Carry:
    taken, left, duration = now.taken, settings.most - now.taken, problem.duration
    steps = xp.maximum(2 * now.last.steps, settings.first)
    # What could not make a longer stage after this one is spent on this one.
    steps = xp.where((taken > 0) & (left < 3 * steps), left, steps)
    skipped = xp.where(taken == 0, settings.transient, 0)
    start = problem.start + taken + settings.transient - skipped
    here = dataclasses.replace(problem, x0=now.x, frame=now.frame, start=start, first_input=start)
    run = average_stretches(here, settings.weights, steps, steps, skipped, origin=problem.x0)
    clock = start + skipped + steps
    seen, many = _judged(settings, now, run, steps, problem.x0, duration, clock), None
    if settings.orbits > 1:
        onward = dataclasses.replace(problem, x0=run.end.x, frame=run.end.frame, start=clock)
        many = ensemble.spread(onward.without_gradient(), seen.request, settings.orbits)
    return _concluded(settings, now, run, seen, many, duration)


@numpy_or_jit
def _first(problem: Problem, weights: Any, has_phase: Array) -> _Carry:
    n, k, dtype = problem.layout.size, problem.k, problem.layout.dtype
    zero, no, blank = xp.asarray(0), xp.asarray(False), xp.zeros((len(weights), k), dtype)
    frame = generic_frame(n, k).T.astype(dtype)
    frame = frame if problem.unit is None else frame * problem.unit[:, None]
    history = _History(zero, no, ~no, has_phase, no, no)
    answer = Answer(blank[0], blank[0], zero, zero, zero, Status._first("tol_not_met"))
    own = pinned((problem.x0, frame, blank, no, history, answer), (problem, weights))
    # Under vmap the orbits stay in step, so that they share their weights.
    return _Carry(zero, own[0], own[1], Stage(own[2], own[2], zero, own[3]), *own[4:])


def search(problem: Problem, settings: Settings) -> Answer:
    has_phase = xp.asarray(False)
    if (problem.traits.is_flow or problem.is_forced_map) and not problem.inputs:
        bare, x = xp.stop_gradient((problem.equations_only(), problem.x0))
        has_phase = xp.to_numpy(call_light(steps_differ, bare, x))
    return driver.loop(
        lambda now: (now.taken < settings.most) & ~now.history.is_over,
        lambda now: _stage(problem, settings, now),
        _first(problem, settings.weights, has_phase),
    ).answer

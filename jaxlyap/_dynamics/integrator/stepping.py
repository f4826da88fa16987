"""The loop that takes a state and its frame through a span of time.

Each pass makes one trial step, and then takes it, refuses it, or crosses a surface in its place.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._backend import reversible
from ..._backend.fence import once
from ..._base.internals import unvmap_any
from ..._base.labels import Status
from ..._base.xp import choose, finite
from ..timing import Change
from . import controller, root_finding
from .controller import Controller
from .hybrid import lead_time
from .ivp import IVP, NOTHING, STEP, Action, Move, Place, act, trial
from .switches import Time

_MOST_QUICK_CROSSINGS = 30
"""This many crossings may follow each other at once, besides those of a network in synchrony."""
_TIMING_SLACK = 10_000
"""The mean over a step of a vector's log-length may miss by this many times the tolerance. Such a
miss does not add up from step to step, but second derivatives multiply it by the run's length."""
_TRIALS_IN_A_ROW = 8
"""A GPU takes so many trial steps between tests of the end, while the end is over six away."""


class _Recent(NamedTuple):
    """The last crossings, by which to know chatter."""

    time: Time
    gap: Int[Array, ""]
    quick: Int[Array, ""]
    """How many in a row came hard on the one before."""


class Progress(NamedTuple):
    """All that the loop carries besides its `Place`. No derivative passes through it."""

    controller: Controller
    retry: Time
    """The longest step to try, after one that passed a surface."""
    recent: _Recent
    error: Time
    is_done: Bool[Array, ""]
    failure: Int[Array, ""]

    @property
    def is_active(self) -> Bool[Array, ""]:
        return ~self.is_done & (self.failure == 0)


class _Choice(NamedTuple):
    action: Action
    moved: Move
    verdict: controller.Verdict
    retry: Time
    is_last: Bool[Array, ""]


def _next_share(ivp: IVP, place: Place, step_size: Time, longest: Time) -> Time:
    elapsed = place.elapsed / ivp.span
    if ivp.substeps:
        share = (jnp.floor(elapsed * ivp.substeps + 1e-3) + 1) / ivp.substeps
        share = jnp.where(share > 1 - 0.5 / ivp.substeps, 1, share)
    else:
        pieces = jnp.ceil((ivp.span - place.elapsed) / step_size)  # All alike, so none is tiny.
        share = jnp.where(pieces > 1, elapsed + (1 - elapsed) / pieces, 1)
    return once(jnp.minimum(share, elapsed + longest / ivp.span))


def _error_of_lag(place: Place, error: Change | None, h: Time) -> Time:
    """Express the error in the timing of the stretches as a rate that the controller can judge."""
    timing = place.growth.timing
    if error is None or timing is None or timing.turns is not None:
        return 0 * h
    return jnp.max(abs(finite(error))) / (abs(h) * _TIMING_SLACK + jnp.finfo(h.dtype).tiny)


def _try(ivp: IVP, place: Place, now: Progress, longest: Time, count: Array) -> _Choice:
    """One step, judged by its error alone."""
    share = _next_share(ivp, place, now.controller.step_size, longest)
    moved, error, h = trial(ivp, place, share)
    if ivp.substeps:
        scale, verdict = (
            ivp.span,
            controller.Verdict(jnp.array(True), 0 * h, jnp.array(False), now.controller),
        )
    else:
        scale, space = jnp.minimum(ivp.span, 16 * now.controller.step_size), ivp.space
        t, x = ivp.start + place.elapsed, place.point.x
        beyond = controller.beyond_rounding(error.point.x, ivp.field, t, x, space)
        of_lag = _error_of_lag(place, error.mean_change, h)
        of_frame = controller.largest((of_lag, space.in_units(error.point.Q)))
        is_patient = count < min(ivp.max_steps, ivp.most_trials)
        least = jnp.where(is_patient, 0, controller.worst_tolerance(h.dtype))
        move = jax.tree.map(jnp.subtract, moved.point, place.point)
        seen = controller.Trial(
            h=abs(h),
            x=moved.point.x,
            state_error=beyond,
            frame_error=of_frame,
            state_move=move.x,
            frame_move=controller.largest((0 * h, space.in_units(move.Q))),
        )
        verdict = controller.judge(
            now.controller, seen, ivp.tolerance.at_least(least.astype(h.dtype))
        )
    action = Action(jnp.where(verdict.is_accurate, STEP, NOTHING), share, scale)
    return _Choice(action, moved, verdict, now.retry, share == 1)


def _try_among_surfaces(ivp: IVP, place: Place, now: Progress, count: Array) -> _Choice:
    hybrid, region, space = ivp.hybrid, place.region, ivp.space
    assert hybrid and region
    t, eps = ivp.start + place.elapsed, jnp.finfo(ivp.span.dtype).eps
    step_size = jnp.minimum(now.controller.step_size, ivp.span / 16)
    near = eps**0.45 * step_size + 2 * lead_time(t, 16 * step_size) + ivp.end_lead
    start = root_finding.end_at(hybrid, region, t, space.state(place.point))
    longest = jnp.minimum(now.retry, root_finding.longest_step(start, near))
    action, moved, verdict, _, is_last = _try(ivp, place, now, longest, count)
    h, lead = action.share * ivp.span - place.elapsed, ivp.end_lead * is_last
    end = root_finding.end_at(hybrid, region, t + h, space.state(moved.point))
    found = root_finding.look_for_roots(hybrid, region, start, end, h, near, lead)
    # A trial that is merely too long says nothing of the surfaces.
    is_telling = verdict.is_accurate | ~jnp.all(jnp.isfinite(end.x))
    kind = jnp.where(found.is_clear, action.kind, NOTHING)
    kind = jnp.where(is_telling & (found.gap >= 0), found.gap, kind)
    retry = jnp.where(is_telling & (kind == NOTHING), found.retry, jnp.inf)
    # Past a crossing the field may have quite another time scale.
    onward = verdict.controller._replace(longest=verdict.controller.longest * (kind < 0))
    verdict, is_last = verdict._replace(controller=onward), is_last & ~found.is_pending
    return _Choice(action._replace(kind=kind), moved, verdict, retry, is_last)


def _chatters(
    last: _Recent, place: Place, action: Action, has_fired: Array
) -> tuple[_Recent, Array]:
    time = place.elapsed
    most = _MOST_QUICK_CROSSINGS + (2 * len(place.region.modes) if place.region else 0)
    is_quick = time - last.time < jnp.finfo(time.dtype).eps ** 0.32 * action.scale
    recent, crosses = _Recent(time, action.kind, (last.quick + 1) * is_quick), action.kind >= 0
    repeats = is_quick & has_fired & (action.kind == last.gap)
    return choose(crosses, recent, last), crosses & (repeats | (recent.quick > most))


def _pass(ivp: IVP, place: Place, now: Progress, count: Array) -> tuple[Place, Progress, Action]:
    if ivp.hybrid:
        action, moved, verdict, retry, is_last = _try_among_surfaces(ivp, place, now, count)
    else:
        action, moved, verdict, retry, is_last = _try(ivp, place, now, now.retry, count)
    action = action._replace(kind=jnp.where(now.is_active, action.kind, NOTHING).astype(jnp.int32))
    before = place
    place, outcome = act(ivp, place, moved, action)
    if ivp.hybrid and before.region and ivp.substeps:  # Adaptive steps see a jump themselves.
        times = ivp.start + jnp.stack([before.elapsed, place.elapsed])
        states = (ivp.space.state(side.point) for side in (before, place))
        checked_for_jumps = ivp.hybrid.checked_for_jumps(
            before.region, place.growth, times, *states
        )
        place = place._replace(growth=choose(action.kind == STEP, checked_for_jumps, place.growth))
    recent, chatters = _chatters(now.recent, place, action, outcome.has_fired)
    precision, has_stepped = jnp.finfo(retry.dtype), action.kind == STEP
    shortest = 2 * precision.eps * place.elapsed + precision.tiny**0.5 * action.scale
    failure = Status._first(
        Status(outcome.failure),
        chatter=chatters,
        unfollowed_jump=verdict.meets_a_jump,
        solver_failed=(action.kind == NOTHING)
        & ~(jnp.minimum(retry, verdict.controller.step_size) > shortest),
    )
    error = now.error + jnp.where(has_stepped, verdict.error, 0)
    is_done = (is_last & has_stepped) | outcome.is_final
    new = Progress(verdict.controller, retry, recent, error, is_done, failure.code)
    return place, choose(now.is_active, new, now), action


def step_through(ivp: IVP, place: Place, known: Controller) -> tuple[Place, Progress]:
    """Go to the end of the span, or until the orbit fails."""

    def is_unfinished(carry: Any) -> Array:
        # The orbits of a batch stay in step, so that they share the count.
        return unvmap_any(carry[1].is_active) & (carry[2] < ivp.most_trials)

    def deciding(carry: Any) -> tuple[Any, Action]:
        place, now, action = _pass(ivp, *carry)
        return (place, now, carry[2] + 1), action

    def again(carry: Any) -> Any:
        return deciding(carry)[0]

    def as_decided(carry: Any, action: Action) -> Any:
        # A refused step may not be finite, and must stay out of the derivative.
        here = lax.stop_gradient(carry[0].elapsed / ivp.span)
        moved, *_ = trial(ivp, carry[0], choose(action.kind == STEP, action.share, here))
        return act(ivp, carry[0], moved, action)[0], *carry[1:]

    def is_far_from_the_end(carry: Any) -> Array:
        place, now, count = carry
        is_far = ivp.span - place.elapsed > (_TRIALS_IN_A_ROW - 2) * now.controller.step_size
        return unvmap_any(now.is_active & is_far) & (count + _TRIALS_IN_A_ROW <= ivp.most_trials)

    def several(carry: Any) -> Any:
        return lax.fori_loop(0, _TRIALS_IN_A_ROW, lambda _, carry: again(carry), carry)

    zero, never = jnp.zeros_like(ivp.span), jnp.full_like(ivp.span, jnp.inf)
    known = known._replace(step_size=jnp.where(known.step_size > 0, known.step_size, ivp.span / 16))
    # A state that has already failed would use up every trial at every later step.
    is_dead = ~jnp.all(jnp.isfinite(ivp.space.state(place.point)))
    first = Progress(
        known, never, _Recent(-never, jnp.int32(-1), jnp.int32(0)), zero, is_dead, jnp.int8(0)
    )
    carry = place, lax.stop_gradient(first), jnp.int32(0)
    if ivp.is_differentiated:
        carry = reversible.while_loop(is_unfinished, as_decided, carry, ivp.most_trials, deciding)
        return carry[:2]
    # Among surfaces the end cannot be foreseen, and a second copy of the step is slow to compile.
    if ivp.space.avoids_waits and not ivp.hybrid:
        carry = lax.while_loop(is_far_from_the_end, several, carry)
    return lax.while_loop(is_unfinished, again, carry)[:2]

"""What to integrate, and the two things that can be done on the way: a step, or a crossing.

The tangent vectors go through the same stages as the state, so they are its exact derivative.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._backend.fence import once
from ..._backend.sums import weighted_sums
from ..._base.internals import unvmap_any
from ..._base.xp import choose
from ..points import Growth, Point, Space
from ..state import Vector, less_whole_turns
from ..timing import Change, Moments, lag_of, quadrature_rows, steady_lag
from . import runge_kutta
from .controller import Tolerance
from .hybrid import Crossed, Hybrid, Region, lead_time
from .runge_kutta import Tableau, Taken
from .switches import Time

PATIENCE = 4
"""After `max_steps` trials it gives up digits, and after this many times as many it fails."""
_MOST_TRIALS = 2**30
"""Trials are counted in 32 bits."""
NOTHING, STEP = -2, -1
"""What a pass did, unless it crossed the gap of that number."""


class IVP(NamedTuple):
    """What to integrate, and how."""

    field: Callable[[Time, Vector], Vector]
    hybrid: Hybrid | None
    space: Space
    start: Time
    span: Time
    substeps: int | None
    """None for adaptive steps."""
    max_steps: int
    tolerance: Tolerance
    lead: Time | None = None
    """For a return map, whose span has no end worth landing on: how far past x0 to begin."""
    is_differentiated: bool = False
    """Whether the steps are being taken for a derivative, which needs their timing in full."""

    @property
    def most_trials(self) -> int:
        return min(PATIENCE * self.max_steps + 2 * (self.substeps or 0), _MOST_TRIALS)

    @property
    def end_lead(self) -> Time:
        """A crossing this close after the end of a span belongs to it, and not to the next."""
        return lead_time(self.start + self.span, self.span) * (self.lead is None)


class Place(NamedTuple):
    """All that a derivative passes through."""

    point: Point
    growth: Growth
    elapsed: Time
    region: Region | None


class Move(NamedTuple):
    """Where a step or a crossing leads."""

    point: Point
    lag: Moments | None
    """What `timing.lag_of` gives for the way there, if it is timed within the step."""


class Error(NamedTuple):
    """The estimated error of an adaptive step."""

    point: Point
    """The error of the state and the frame, per unit time."""
    mean_change: Change | None
    """The error in the step's mean of what is timed, if the step has a lag."""


class Action(NamedTuple):
    kind: Int[Array, ""]
    share: Time
    """Of the span, at the end of the step."""
    scale: Time
    """A typical time, for a crossing."""


class Outcome(NamedTuple):
    has_fired: Bool[Array, ""]
    is_final: Bool[Array, ""]
    failure: Int[Array, ""]


def first_place(ivp: IVP, point: Point, growth: Growth) -> Place:
    region = None
    if ivp.hybrid:
        lead = lead_time(ivp.start, ivp.span) if ivp.lead is None else ivp.lead
        region = ivp.hybrid.enter(ivp.start, ivp.space.state(point), lead)
        point = ivp.hybrid.set_out(region, ivp.start, point, ivp.span)
    return Place(point, growth, jnp.zeros_like(ivp.span), region)


def _change(space: Space, place: Place, point: Point) -> Change:
    """Return the change, from `place` to `point`, of the quantity that is being timed."""
    assert place.growth.timing is not None
    if place.growth.timing.turns is not None:
        return space.state(point) - space.state(place.point)
    return space.log_lengths(point)


def _with_lag(ivp: IVP, place: Place, tableau: Tableau, taken: Taken, h: Time) -> tuple[Move, Any]:
    """Return the move of a step, with its lag, and the errors of both.

    The lag is a quadrature over the step's stages, and so has the order of the step.
    """
    errors = tableau.errors or np.zeros(len(tableau.nodes))
    rows = np.array([*quadrature_rows(tableau.nodes, tableau.weights), errors], h.dtype)
    used = np.flatnonzero(rows.any(axis=0))
    stages = jax.tree.map(lambda leaf: jnp.stack([leaf[stage] for stage in used]), taken.stages)
    changes = jax.vmap(functools.partial(_change, ivp.space, place))(stages)
    *means, error = weighted_sums(jnp.asarray(rows[:, used]), changes)
    lag = lag_of(place.elapsed / ivp.span, h / ivp.span, means)
    return Move(taken.end, lag), Error(taken.error, error)


def trial(ivp: IVP, place: Place, share: Time) -> tuple[Move, Error, Time]:
    """Try a step to `share` of the span, and return its move, its error and its length."""
    h = share * ivp.span - place.elapsed

    def slope(fraction: Any, y: Point) -> Point:
        t = ivp.start + (place.elapsed + fraction * h)
        if ivp.hybrid and place.region:
            return ivp.hybrid.lifted(place.region, t, y)
        return ivp.space.lift(functools.partial(ivp.field, t), y)

    def apart(fraction: Any, y: Point) -> Point:
        return once(slope(fraction, once(y)))

    tableau = runge_kutta.RK4 if ivp.substeps else runge_kutta.dopri8()
    # Jumps and derivatives need what is timed to be followed within each step. The mere values of
    # a smooth flow can do with the ends of the steps.
    has_lag = place.growth.timing is not None and (ivp.hybrid is not None or ivp.is_differentiated)
    if ivp.space.is_compact or ivp.is_differentiated:
        taken = runge_kutta.compact_step(tableau, slope, place.point, h, has_lag)
    elif ivp.hybrid is None:
        taken = runge_kutta.step(tableau, apart, place.point, h)
    else:
        taken = runge_kutta.step_in_a_loop(tableau, slope, place.point, h, has_lag)
    if has_lag:
        return *_with_lag(ivp, place, tableau, taken, h), h
    return Move(once(taken.end), None), Error(taken.error, None), h


def _across_the_flow(ivp: IVP, place: Place, keep: Array) -> Point:
    """Take the direction of the flow out of the frame, which could otherwise collapse onto it."""
    assert ivp.hybrid and place.region
    x, t = ivp.space.state(place.point), ivp.start + place.elapsed
    slope = ivp.hybrid.equations(place.region, t, x)[0]
    dual = slope / ivp.space.units() ** 2
    overlap = jnp.sum(dual * slope)
    dual = dual / jnp.where(keep | (overlap == 0), jnp.inf, overlap)
    return ivp.space.lift(lambda y: y - slope * jnp.sum(dual * (y - x)), place.point)


def _timed(ivp: IVP, before: Place, after: Place, lag: Moments | None, laps: Any) -> Place:
    """Add the way from `before` to the timing of `after`. The `laps` do not count as a move."""
    timing, space = after.growth.timing, ivp.space
    if timing is None:
        return after
    change = space.timed_change((before.point, before.growth), (after.point, after.growth))
    change = change if laps is None else change - laps
    timing = timing.with_piece(before.elapsed / ivp.span, after.elapsed / ivp.span, change, lag)
    return after._replace(growth=after.growth._replace(timing=timing))


def _timing_of_crossing(ivp: IVP, place: Place, crossed: Crossed) -> tuple[Moments | None, Any]:
    """Return the lag of the slide onto the surface, and any whole turns that a reset has made.

    The slide is tiny, so to take its rate as steady gets its first two derivatives right.
    """
    timing, space = place.growth.timing, ivp.space
    if timing is None:
        return None, None
    slide = _change(space, place, crossed.on_surface)
    lag = steady_lag(place.elapsed / ivp.span, crossed.shift / ivp.span, slide)
    if timing.turns is None:
        return lag, None
    jump = space.state(crossed.point) - space.state(crossed.on_surface)
    return lag, jump - less_whole_turns(jump, timing.turns)


def act(ivp: IVP, place: Place, moved: Move, action: Action) -> tuple[Place, Outcome]:
    """Carry out an action, given the move that its step would make."""
    new, no = place._replace(point=moved.point, elapsed=action.share * ivp.span), jnp.array(False)
    events, crosses = Outcome(no, no, jnp.int8(0)), action.kind >= 0
    turns = place.growth.timing and place.growth.timing.turns
    lag, laps = moved.lag, None if turns is None else jnp.zeros_like(turns)

    def cross() -> tuple[Place, Outcome, Any, Any]:
        assert ivp.hybrid and place.region
        t, gap = ivp.start + place.elapsed, jnp.maximum(action.kind, -1)
        crossed = ivp.hybrid.cross(place.region, gap, t, place.point, action.scale)
        beyond = Place(crossed.point, place.growth, place.elapsed + crossed.shift, crossed.region)
        outcome = Outcome(crossed.has_fired, crossed.is_final, crossed.failure)
        timed = _timing_of_crossing(ivp, place, crossed)
        return choose(crosses, (beyond, outcome, *timed), (new, events, lag, laps))

    if ivp.hybrid:
        new, events, lag, laps = lax.cond(
            unvmap_any(crosses), cross, lambda: (new, events, lag, laps)
        )
    point = new.point if ivp.lead is None else _across_the_flow(ivp, new, events.is_final)
    point, growth = ivp.space.orthonormalise(point, new.growth, crosses if ivp.hybrid else None)
    new = _timed(ivp, place, new._replace(point=point, growth=growth), lag, laps)
    return choose(action.kind != NOTHING, new, place), events

"""What to integrate, and the two things that can be done on the way: a step, or a crossing.

The tangent vectors go through the same stages as the state, so they are its exact derivative.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._backend.fence import fenced
from ..._base.internals import unvmap_any
from ..._base.xp import choose
from ..state import Vector
from ..stepper import Growth, Point, Space
from . import runge_kutta
from .hybrid import Hybrid, Region, lead_time
from .switches import Time

PATIENCE = 4
"""After `max_steps` trials it gives up digits, and after this many times as many it fails."""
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
    tolerance: float
    lead: Time | None = None
    """For a return map, whose span has no end worth landing on: how far past x0 to begin."""

    @property
    def most_trials(self) -> int:
        return PATIENCE * self.max_steps + 2 * (self.substeps or 0)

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


def trial(
    ivp: IVP,
    place: Place,
    share: Time,
    count: Array | None = None,
    is_spelt_out: bool = False,
) -> tuple[Point, Any, Time]:
    """The point at `share` of the span, its error per unit time, and the length of the step."""
    h = share * ivp.span - place.elapsed

    def slope(fraction: Any, y: Point) -> Point:
        t = ivp.start + (place.elapsed + fraction * h)
        if ivp.hybrid and place.region:
            return ivp.hybrid.lifted(place.region, t, y)
        return ivp.space.lift(functools.partial(ivp.field, t), y)

    def apart(fraction: Any, y: Point) -> Point:
        if count is None:
            return slope(fraction, y)
        # A loop's count is never negative, which XLA does not know.
        return fenced(lambda y: slope(fraction, y), y, count >= 0)

    tableau = runge_kutta.RK4 if ivp.substeps else runge_kutta.dopri8()
    if ivp.space.is_compact:
        return *runge_kutta.compact_step(tableau, slope, place.point, h), h
    step = runge_kutta.step if is_spelt_out else runge_kutta.step_in_a_loop
    return *step(tableau, apart, place.point, h), h


def _across_the_flow(ivp: IVP, place: Place, keep: Array) -> Point:
    """Take the direction of the flow out of the frame, which could otherwise collapse onto it."""
    assert ivp.hybrid and place.region
    x, t = ivp.space.state(place.point), ivp.start + place.elapsed
    slope = ivp.hybrid.equations(place.region, t, x)[0]
    dual = slope / ivp.space.units() ** 2
    overlap = jnp.sum(dual * slope)
    dual = dual / jnp.where(keep | (overlap == 0), jnp.inf, overlap)
    return ivp.space.lift(lambda y: y - slope * jnp.sum(dual * (y - x)), place.point)


def act(ivp: IVP, place: Place, moved: Point, action: Action) -> tuple[Place, Outcome]:
    """Carry out an action, given the point that its step would reach."""
    new, no = place._replace(point=moved, elapsed=action.share * ivp.span), jnp.array(False)
    events, crosses = Outcome(no, no, jnp.int8(0)), action.kind >= 0

    def cross() -> tuple[Place, Outcome]:
        assert ivp.hybrid and place.region
        t, gap = ivp.start + place.elapsed, jnp.maximum(action.kind, -1)
        point, shift, region, *rest = ivp.hybrid.cross(
            place.region, gap, t, place.point, action.scale
        )
        crossed = Place(point, place.growth, place.elapsed + shift, region), Outcome(*rest)
        return choose(crosses, crossed, (new, events))

    if ivp.hybrid:
        new, events = lax.cond(unvmap_any(crosses), cross, lambda: (new, events))
    point = new.point if ivp.lead is None else _across_the_flow(ivp, new, events.is_final)
    point, growth = ivp.space.orthonormalise(point, new.growth, crosses if ivp.hybrid else None)
    return choose(action.kind != NOTHING, new._replace(point=point, growth=growth), place), events

"""A flow with switches and events: its equations between two crossings, and a crossing.

To cross, the state and its frame slide onto the surface, and the frame is then multiplied by the
saltation matrix: the derivative of "go on to the surface, reset, and come back by as much time
along the new field". See docs/method.md.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._base.internals import unvmap_any
from ..._base.labels import Status
from ..._base.xp import choose
from ..points import Call, Growth, Point
from ..state import Vector
from . import runge_kutta, ties
from .jump_detection import JumpDetector
from .switches import Modes, Switches, Time

_DEAD_BOUNCE = 1e-3
"""A reset that stays on its surface with less of its speed than this cannot be told from rest."""


class Trigger(NamedTuple):
    """An event, on one real vector."""

    level: Callable[[Time, Vector], Float[Array, ""]]
    reset: Callable[[Time, Vector], Vector] | None
    """None ends the step there."""
    direction: int


class Region(NamedTuple):
    """Which smooth field is in force."""

    modes: Modes
    beyond: Modes
    """While sliding, the modes on the other side of the surface; else the same."""
    surface: Int[Array, ""]
    """The gap that is held at zero by sliding, or -1."""

    @classmethod
    def of(cls, modes: Modes) -> "Region":
        return cls(modes, modes, jnp.int32(-1))


class Crossed(NamedTuple):
    point: Point
    on_surface: Point
    """The point just before the jump."""
    shift: Time
    """How far the time moved to reach the surface."""
    region: Region
    has_fired: Bool[Array, ""]
    is_final: Bool[Array, ""]
    failure: Int[Array, ""]


def lead_time(t: Time, scale: Time) -> Time:
    """Far below any step, and far above the rounding of a crossing."""
    eps = jnp.finfo(t.dtype).eps
    return lax.stop_gradient(eps**0.64 * scale + 4 * eps * abs(t))


def _hair(scale: Time) -> Time:
    return jnp.finfo(scale.dtype).eps ** 0.83 * scale


def _if_finite(new: Any, old: Any) -> Any:
    """A frozen field may have no value past its surface, as with max(x, 0) ** 1.5."""
    are_finite = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(new)]
    return choose(jnp.all(jnp.array(are_finite)), new, old)


class Hybrid:
    def __init__(self, switches: Switches, triggers: Sequence[Trigger], call: Call):
        self._switches, self._triggers = switches, triggers
        self._space, self._is_watched = call.space, call.is_watched
        self.equations = jax.jit(self._equations)  # A step needs it a dozen times: trace it once.

    def enter(self, t: Time, x: Vector, lead: Any) -> Region:
        """The region that the orbit is in a time `lead` from now."""
        slope, modes = self._switches.natural(t, x)
        free = jnp.zeros(modes.shape, bool)
        return Region.of(self._switches.ahead(t, x, slope, lead, modes, free))

    def set_out(self, region: Region, t: Time, point: Point, scale: Time) -> Point:
        """A band too narrow to stop in is left at once: the formula outside may be 0/0 in there."""
        if not self._switches.follows_bands:
            return point
        x = lax.stop_gradient(self._space.state(point))
        has_value = jnp.all(jnp.isfinite(self._switches.frozen(region.modes, t, x)[0]))
        hair = lax.stop_gradient(_hair(scale) * self._switches.as_written(t, x) * ~has_value)
        return self._space.lift(lambda y: y + hair, point)

    def _equations(self, region: Region, t: Time, x: Vector) -> tuple[Vector, Float[Array, " gap"]]:
        """The slope, and all gaps. The last two close when sliding ends, to either side."""
        slope, gaps = self._switches.frozen(region.modes, t, x)
        plain = slope, jnp.concatenate([gaps, jnp.ones(2, x.dtype)])
        if not self._switches.found.has_switches:
            return plain
        is_sliding = region.surface >= 0

        def sliding() -> tuple[Vector, Array]:
            """Filippov's rule: the mixture of the two fields that stays on the surface."""
            other, other_gaps = self._switches.frozen(region.beyond, t, x)
            _, change = jax.linearize(
                lambda t, x: self._switches.frozen(region.modes, t, x)[1][region.surface], t, x
            )
            inward, back = (change(jnp.ones_like(t), way) for way in (slope, other))
            share = inward / jnp.where(is_sliding, inward - back, 1)
            is_held = (region.modes != region.beyond)[self._switches.owners(t, x)]
            both = jnp.where(is_held, 1, jnp.minimum(gaps, other_gaps))
            mixed = slope + share * (other - slope), jnp.append(both, jnp.stack([-inward, back]))
            return choose(is_sliding, mixed, plain)

        return lax.cond(unvmap_any(is_sliding), sliding, lambda: plain)

    def checked_for_jumps(
        self, region: Region, growth: Growth, t: Float[Array, "2"], a: Vector, b: Vector
    ) -> Growth:
        """`growth`, failing if the frozen field still jumps between `a` and `b`."""
        if not self._is_watched:
            return growth
        detector = JumpDetector(lambda t, x: self._switches.frozen(region.modes, t, x)[0], a, True)
        return detector.over_step(growth, t, a, b)

    def motion(self, region: Region, t: Time, x: Vector) -> tuple[Vector, Array, Array]:
        """The slope, the gaps, and their rates of change."""
        (slope, gaps), change = jax.linearize(lambda *at: self.equations(region, *at), t, x)
        return slope, gaps, change(jnp.ones_like(t), slope)[1]

    def lifted(self, region: Region, t: Time, point: Point) -> Point:
        return self._space.lift(lambda x: self.equations(region, t, x)[0], point)

    def _onto_surface(
        self, region: Region, gap: Array, t: Time, point: Point
    ) -> tuple[Point, Time, Vector, Array]:
        """The point on the surface and the time to it, with the slope and the gap's rate there.

        The move is tiny. Two of Newton's steps make its first two derivatives right, as well.
        """

        def improve(carry: Any, _: Any) -> tuple[Any, None]:
            point, shift, *known = carry
            slope, gaps, rates = self.motion(region, t + shift, self._space.state(point))
            rate = jnp.where(gap >= 0, rates[gap], -1)
            h = -jnp.where(gap >= 0, gaps[gap], 0) / rate
            onward, *_ = runge_kutta.step_in_a_loop(
                runge_kutta.MIDPOINT,
                lambda c, y: self.lifted(region, t + shift + c * h, y),
                point,
                h,
            )
            moved = _if_finite((onward, shift + h), (point, shift))
            return (*moved, *_if_finite([slope, rate], known)), None

        x, zero = self._space.state(point), jnp.zeros_like(t)
        return lax.scan(improve, (point, zero, 0 * x, zero - 1), length=3)[0]

    def _reset(self, fired: Sequence[Array], t: Time, x: Vector) -> Vector:
        for trigger, has_fired in zip(self._triggers, fired, strict=True):
            x = x if trigger.reset is None else jnp.where(has_fired, trigger.reset(t, x), x)
        return x

    def _fired(self, old: Modes, new: Modes) -> list[Array]:
        rises = (new - old)[len(old) - len(self._triggers) :]
        pairs = zip(rises, self._triggers, strict=True)
        return [(rise != 0) & (rise * trigger.direction >= 0) for rise, trigger in pairs]

    def _of_modes(self, t: Time, x: Vector, holds: Bool[Array, " gap"]) -> Bool[Array, " mode"]:
        """Where it holds for any of a mode's gaps."""
        owners = self._switches.owners(t, x)
        return jnp.zeros(owners.max() + 1, bool).at[owners].max(holds[: len(owners)])

    def _past(self, region: Region, at: ties.Instant, hair: Vector, waits: Array) -> ties.Side:
        """The far side of every surface here, but for those whose gaps are kept waiting."""
        t, x, old = at.t, at.x, region.modes
        # Any crossing ends sliding. If the surface still attracts, it is met again at once.
        is_held = (old != region.beyond) | self._of_modes(t, x, waits)
        modes = self._switches.ahead(t, x, at.slope, at.lead, old, is_held)
        modes = jnp.where(at.gap == len(waits) - 1, region.beyond, modes)
        fired = self._fired(old, modes)
        has_fired = jnp.any(jnp.array(fired, bool))
        landing, stays = self._reset(fired, t, x) + hair * ~has_fired, jnp.zeros_like(waits)
        if any(trigger.reset for trigger in self._triggers):
            stays = abs(self.equations(region, t, landing)[1]) <= 2 * at.lead * abs(at.rates)
            # An event that is about to fire too must not be stepped over.
            looks_ahead = jnp.append(jnp.ones(len(old) - len(fired), bool), jnp.array(fired))
            anew = self.enter(t, landing, at.lead * looks_ahead).modes
            modes = jnp.where(has_fired & ~self._of_modes(t, x, waits & stays), anew, modes)
        slope, gaps = self._switches.frozen(modes, t, landing)
        return ties.Side(modes, fired, has_fired, landing, slope, jnp.pad(gaps, (0, 2)), stays)

    def cross(self, region: Region, gap: Array, t: Time, point: Point, scale: Time) -> Crossed:
        """Pass through the surface on which `gap` closes. `scale` is a typical time.

        Any other surface that is met at the same instant waits for a crossing of its own.
        """
        point, shift, before, rate = self._onto_surface(region, gap, t, point)
        t, x = t + shift, self._space.state(point)
        one = jnp.ones_like(t)
        (slope, gaps), change = jax.linearize(lambda *at: self.equations(region, *at), t, x)
        # If the orbit grazes the surface, even Newton's last step changes the gap's rate. The
        # saltation divides by that rate, so it must be read where the tangent vectors now are.
        own_rate = jnp.where(gap >= 0, change(one, slope)[1][gap], -1)
        before, rate = _if_finite([slope, own_rate], [before, rate])
        miss = lax.stop_gradient(2 * abs(jnp.where(gap >= 0, gaps[gap], 0) / rate))
        at = ties.instant(t, x, before, gaps, change, gap, lead_time(t, scale) + miss, scale)
        # The new field is read a hair past the surface, where it surely has a value.
        hair = lax.stop_gradient((_hair(scale) + miss) * before)
        past = functools.partial(self._past, region, at, hair)
        if len(region.modes) == 1:
            side, order_matters = past(jnp.zeros(len(gaps), bool)), jnp.array(False)
        else:
            sides = jax.vmap(past)(ties.orders(at))
            side = jax.tree.map(lambda leaf: leaf[0], sides)
            order_matters = ties.order_matters(at, sides, change)
        fired, has_fired, after = side.fired, side.has_fired, side.slope
        stops = (f for f, trigger in zip(fired, self._triggers, strict=True) if not trigger.reset)
        is_final, back = next(stops, jnp.array(False)), change(one, after)[1][gap]
        is_dead = has_fired & side.stays[gap] & (abs(back) < _DEAD_BOUNCE * abs(rate))
        slides = (back > 0) & ~has_fired & (gap < len(gaps) - 2)
        after = jnp.where(
            slides, before + rate / jnp.where(slides, rate - back, 1) * (after - before), after
        )

        def across(y: Vector) -> Vector:
            wait = -change(0 * one, y - x)[1][gap] / rate
            image = self._reset(fired, t + wait, y + wait * before)
            return image - wait * after * ~is_final + hair * ~(slides | has_fired)

        failure = Status._first(
            "ok",
            chatter=is_dead,
            multiple_sliding=slides & (region.surface >= 0),
            # A return map ends here, and would lose the crossing that waits.
            simultaneous_crossings=order_matters | (is_final & at.is_exact),
        )
        return Crossed(
            self._space.lift(across, point),
            point,
            shift,
            choose(slides, Region(region.modes, side.modes, gap), Region.of(side.modes)),
            has_fired,
            is_final,
            failure.code,
        )

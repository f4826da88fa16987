"""A flow with switches and events: its equations between two crossings, and a crossing.

To cross, the state and its frame slide onto the surface, and the frame is then multiplied by the
saltation matrix: the derivative of "go on to the surface, reset, and come back by as much time
along the new field". See docs/flows.md.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._base.internals import unvmap_any
from ..._base.labels import Status
from ..._base.xp import choose
from ..stepper import Growth, Point, Space
from . import runge_kutta
from .jump_detection import JumpDetector
from .switches import Modes, Switches, Time, Vector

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


def _if_finite(new: Any, old: Any) -> Any:
    """A frozen field may have no value past its surface, as with max(x, 0) ** 1.5."""
    are_finite = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(new)]
    return choose(jnp.all(jnp.array(are_finite)), new, old)


class Hybrid:
    def __init__(self, switches: Switches, triggers: Sequence[Trigger], space: Space):
        self._switches, self._triggers, self._space = switches, triggers, space
        self.equations = jax.jit(self._equations)  # A step needs it a dozen times: trace it once.

    def enter(self, t: Time, x: Vector, lead: Any) -> Region:
        """The region that the orbit is in a time `lead` from now."""
        slope, modes = self._switches.natural(t, x)
        free = jnp.zeros(modes.shape, bool)
        return Region.of(self._switches.ahead(t, x, slope, lead, modes, free))

    def _equations(self, region: Region, t: Time, x: Vector) -> tuple[Vector, Float[Array, " gap"]]:
        """The slope, and all gaps. The last two close when sliding ends, to either side."""
        slope, gaps = self._switches.frozen(region.modes, t, x)
        plain = slope, jnp.concatenate([gaps, jnp.ones(2, x.dtype)])
        if not self._switches.are_in_field:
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
        if not self._switches.may_be_hidden:
            return growth
        detector = JumpDetector(lambda t, x: self._switches.frozen(region.modes, t, x)[0], a)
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
            onward, _error = runge_kutta.step_in_a_loop(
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

    def _modes_after_reset(
        self, fired: list[Array], t: Time, x: Vector, lead: Time, count: int
    ) -> Modes:
        # An event that is about to fire too must not be stepped over.
        looks_ahead = jnp.append(jnp.ones(count - len(fired), bool), jnp.array(fired))
        return self.enter(t, x, lead * looks_ahead).modes

    def cross(self, region: Region, gap: Array, t: Time, point: Point, scale: Time) -> Crossed:
        """Pass through the surface on which `gap` closes. `scale` is a typical time."""
        point, shift, before, rate = self._onto_surface(region, gap, t, point)
        t, x = t + shift, self._space.state(point)
        one, eps = jnp.ones_like(t), jnp.finfo(t.dtype).eps
        gaps, change = jax.linearize(lambda *at: self.equations(region, *at)[1], t, x)
        miss = lax.stop_gradient(2 * abs(jnp.where(gap >= 0, gaps[gap], 0) / rate))
        lead, was_sliding = lead_time(t, scale) + miss, region.surface >= 0
        # Any crossing ends sliding. If the surface still attracts, it is met again at once.
        modes = self._switches.ahead(
            t, x, before, lead, region.modes, region.modes != region.beyond
        )
        is_exit = gap >= len(gaps) - 2
        modes = jnp.where(gap == len(gaps) - 1, region.beyond, modes)
        fired = self._fired(region.modes, modes)
        has_fired, no = jnp.any(jnp.array(fired, bool)), jnp.array(False)
        is_final = next((f for f, e in zip(fired, self._triggers, strict=True) if not e.reset), no)
        # The new field is read a hair past the surface, where it surely has a value.
        hair = lax.stop_gradient((eps**0.83 * scale + miss) * before) * ~has_fired
        landing, is_dead = self._reset(fired, t, x) + hair, no
        if can_reset := any(trigger.reset for trigger in self._triggers):
            anew = self._modes_after_reset(fired, t, landing, lead, len(modes))
            modes = jnp.where(has_fired, anew, modes)
        after = self._switches.frozen(modes, t, landing)[0]
        back = change(one, after)[gap]
        if can_reset:
            stays = abs(self.equations(region, t, landing)[1][gap]) <= lead * abs(rate)
            is_dead = has_fired & stays & (abs(back) < _DEAD_BOUNCE * abs(rate))
        slides = (back > 0) & ~has_fired & ~is_exit
        after = jnp.where(
            slides, before + rate / jnp.where(slides, rate - back, 1) * (after - before), after
        )

        def across(y: Vector) -> Vector:
            wait = -change(0 * one, y - x)[gap] / rate
            image = self._reset(fired, t + wait, y + wait * before)
            return image - wait * after * ~is_final + hair * ~slides

        return Crossed(
            self._space.lift(across, point),
            shift,
            choose(slides, Region(region.modes, modes, gap), Region.of(modes)),
            has_fired,
            is_final,
            Status._first("ok", chatter=is_dead, multiple_sliding=slides & was_sliding).code,
        )

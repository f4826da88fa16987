"""This module finds a flow's period, from its returns to a section through the run's last state.

The flow is followed on from that state, the *anchor*, in samples that are as short as its bends
need. So the answer does not depend on `dt`. The orbit is periodic if it passes through the anchor
twice more, after equal times. All distances are shares of each coordinate's range.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._base import xp
from ..._base.leaves import scattered
from ..._dynamics.angles import turns_of
from ..._dynamics.points import Point
from ..._dynamics.problem import Problem
from ..._dynamics.state import Vector, less_whole_turns, scale_of
from ..._engine.form import choose_form
from ..._engine.spaces import space_for
from .laps import RIVAL_RETURN, Approach, Lap

_BEND = 0.15
"""A sample aims to change the velocity by this share, and is taken again at three times that."""
_MOST_SAMPLES = 20_000
"""The search ends after so many samples, or some 300 turns, or after half the run's time."""
_FIRST_PATIENCE = 1024
"""An anchor may lie off the cycle, so it is replaced after so many samples, then twice as many."""
_LEAST_SLACK, _MOST_SLACK = 1e-4, 2e-3
"""An attracting cycle's return may miss by this much, since the run may have had a loose `tol`."""
_EQUAL_LAPS = 1e-3
"""The times of two laps are equal if they differ by no more than this share."""
_DISTINCT = 30
"""A crossing is another part of the cycle if it misses by so many times the distance left."""
_DRIVE_SAMPLES, _SAME_DRIVE = 512, 0.02
"""A drive is compared with itself at so many times, and must agree to this share of its range."""


class _Sample(NamedTuple):
    time: Float[Array, ""]
    x: Vector
    velocity: Vector


class _Passage(NamedTuple):
    """A passage is one crossing of the section."""

    elapsed: Float[Array, ""]
    """The time since the anchor. It is 0 if there has been no such crossing."""
    miss: Float[Array, ""]
    """The distance from the anchor, as a share of how far the orbit has been from it."""
    peaks: Vector
    """How many maxima each coordinate has had so far."""


class _Search(NamedTuple):
    """The search carries this state from each sample to the next."""

    now: _Sample
    memory: PyTree
    """What the integrator has learnt about the length of its own steps."""
    pace: Float[Array, ""]
    """The time that the bends of the orbit allow for a sample."""
    length: Float[Array, ""]
    """The time of the next sample. It is less than the pace if the last one was cut short."""
    tries: Int[Array, ""]
    scale: Vector
    anchor: _Sample
    normal: Vector
    """The section is the plane through the anchor with this normal."""
    height: Float[Array, ""]
    """How far the orbit now is past the section."""
    patience: Int[Array, ""]
    """The anchor is replaced after so many tries."""
    reach: Vector
    """How far each coordinate has been from the anchor."""
    trends: Vector
    """For each coordinate, 1 if it was last seen to rise and -1 if it was last seen to fall."""
    peaks: Vector
    candidate: _Passage
    """An earlier return, which the one after twice its time may confirm."""
    rival: Float[Array, ""]
    """The least miss of all the other crossings since the anchor."""
    lap: Lap


def _size(vector: Vector, scale: Vector) -> Float[Array, ""]:
    return jnp.max(abs(vector) / scale)


def _hidden_turn(first: Vector, mean: Vector, last: Vector, least: Vector) -> Float[Array, ""]:
    """Return the share of a sample at which a velocity may change its sign unseen, or else NaN.

    Each velocity is taken for the parabola with these two ends and this mean. Its extreme counts if
    it has the other sign than all three, and exceeds `least`.
    """
    slope, curvature = 6 * mean - 4 * first - 2 * last, 3 * (first + last) - 6 * mean
    place = -slope / (2 * curvature)
    keeps_its_sign = (first * last > 0) & (first * mean > 0)
    dips = (place > 0) & (place < 1) & (jnp.sign(first) * (first + place * slope / 2) < -least)
    return jnp.nanmin(jnp.where(keeps_its_sign & dips, place, jnp.nan))


class _Follower(NamedTuple):
    """A follower takes the samples, and holds all that stays fixed during a search."""

    problem: Problem
    approach: Approach
    turns: Vector
    """The period of each coordinate that is an angle, and else 0."""
    is_forced: bool

    @property
    def noise(self) -> float:
        """Return the distance that the integrator's own errors may account for."""
        return float(np.finfo(self.problem.layout.dtype).eps) ** 0.53

    @property
    def negligible(self) -> float:
        """Return the size of a move that is too small to be resolved, or to make a peak."""
        return float(np.finfo(self.problem.layout.dtype).eps) ** 0.4

    @property
    def tolerance(self) -> Float[Array, ""]:
        """Return how far a return may miss.

        A forced flow gets no least slack, since under two frequencies it nearly returns too.
        """
        least = 0 if self.is_forced else _LEAST_SLACK * self.approach.attracts
        return self.noise + jnp.clip(self.approach.slack, least, _MOST_SLACK)

    def sample_at(self, time: Array, x: Vector) -> _Sample:
        call = self.problem.call(time / self.problem.duration)
        return _Sample(time, x, self.problem.stepper._local_rule(x, call))

    def stepped(self, search: _Search) -> tuple[_Sample, PyTree]:
        stepper = self.problem.stepper._over(search.length)._at_full_accuracy()
        problem = dataclasses.replace(self.problem, stepper=stepper)
        space = space_for(problem, choose_form(problem, is_brief=True))
        call = problem.call(search.now.time / search.length)._replace(space=space)
        point = Point(search.now.x, (), search.memory)
        point, growth = stepper._advance(point, space.no_growth(), call)
        x = growth.unless_failed(point.x)
        return self.sample_at(search.now.time + search.length, x), point.memory

    def bend(self, search: _Search, new: _Sample) -> Float[Array, ""]:
        """Measure how far a sample is from a short, straight line. A tiny one may pass a jump."""
        old, scale = search.now, search.scale
        change = _size(new.velocity - old.velocity, scale)
        speed = jnp.maximum(_size(old.velocity, scale), _size(new.velocity, scale))
        turn = change / (speed + self.negligible / search.length)
        move = speed * search.length
        # A whole spike, or a reset, may lie between two equal velocities.
        unforeseen = _size(new.x - old.x - search.length * new.velocity, scale)
        unforeseen = jnp.minimum(unforeseen, move / self.negligible)
        return jnp.nan_to_num(jnp.max(jnp.array([turn, move, unforeseen])), nan=np.inf)

    def height(self, search: _Search, x: Vector) -> Float[Array, ""]:
        return jnp.sum(search.normal * less_whole_turns(x - search.anchor.x, self.turns))

    def crossing(self, search: _Search, new: _Sample, height: Array) -> tuple[Array, Array, Array]:
        """Interpolate a crossing: give its share of the sample, its miss, and the doubt in that.

        The share is NaN if the sample does not cross the section in the anchor's direction.
        """
        old, anchor, scale = search.now, search.anchor, search.scale
        move, offset = new.x - old.x, less_whole_turns(old.x - anchor.x, self.turns)
        crosses = (search.height < 0) & (height >= 0)
        share = jnp.where(crosses, search.height / (search.height - height), jnp.nan)
        extent, change = _size(search.reach, scale), new.velocity - old.velocity
        miss = _size(offset + share * move, scale) / extent
        doubt = share * (1 - share) * search.length * _size(change, scale) / extent
        if self.is_forced:  # The velocity shows the phase of the drive, which the state may not.
            speed = _size(anchor.velocity, scale) + extent / (new.time - anchor.time)
            unlike = _size(old.velocity + share * change - anchor.velocity, scale) / speed
            miss, doubt = jnp.maximum(miss, unlike), doubt + share * (1 - share) * _BEND**2
        return jnp.where(extent > self.negligible, share, jnp.nan), miss, doubt

    def counted(self, search: _Search, new: _Sample) -> _Search:
        """Count a peak wherever a coordinate that was rising has fallen, or is about to."""
        trends, peaks, scale = search.trends, search.peaks, search.scale
        move, speed = new.x - search.now.x, _size(new.velocity, scale)
        for change, least in ((move, 1), (new.velocity, speed)):
            signs = jnp.sign(change) * (abs(change) > self.negligible * least * scale)
            peaks += (trends > 0) & (signs < 0)
            trends = jnp.where(signs == 0, trends, signs)
        return search._replace(trends=trends, peaks=peaks)

    def returned(self, search: _Search, passage: _Passage) -> _Search:
        """Note a crossing. A close one either confirms the candidate, or takes its place."""
        first, is_close = search.candidate, passage.miss <= self.tolerance
        lateness = passage.elapsed / first.elapsed - 2
        # Just after a period doubling, every other return is far closer than those between.
        left = self.approach.distance_left(passage.miss, passage.elapsed)
        confirms = is_close & (abs(lateness) <= _EQUAL_LAPS) & (first.miss <= self.noise + 4 * left)
        # So it is just before one, but then the returns between are closing in too.
        confirms &= search.rival > jnp.minimum(_DISTINCT * left, RIVAL_RETURN * passage.miss)
        lap = Lap(passage.elapsed - first.elapsed, passage.peaks - first.peaks)
        replaces = is_close & (lateness >= -_EQUAL_LAPS)
        candidate, dropped = xp.choose(replaces, (passage, first), (first, passage))
        rival = jnp.minimum(search.rival, dropped.miss)
        return search._replace(candidate=candidate, rival=rival, lap=lap.only_if(confirms))

    def cut(self, search: _Search, new: _Sample, share: Array, miss: Array, doubt: Array) -> Array:
        """Return the share at which a sample had better end, at a return or a peak, or else NaN."""
        may_be_close = miss < 10 * doubt + self.tolerance
        is_vague = may_be_close & (doubt > jnp.maximum(self.noise, miss) / 10)
        first, last = (search.length * end.velocity for end in (search.now, new))
        turn = _hidden_turn(first, new.x - search.now.x, last, self.negligible * search.scale)
        return jnp.fmin(jnp.where(is_vague, share, jnp.nan), turn)

    def turn(self, search: _Search) -> _Search:
        """Try one sample. It is refused if it bends too much, or must be cut short."""
        new, memory = self.stepped(search)
        bend, height = self.bend(search, new), self.height(search, new.x)
        share, miss, doubt = self.crossing(search, new, height)
        is_short, is_whole = bend < 3 * _BEND, search.length == search.pace
        cut = self.cut(search, new, share, miss, doubt)
        paced = search.length * jnp.clip(_BEND / bend, 0.2, 2)
        pace = jnp.where(is_whole | ~is_short, paced, search.pace)
        pace = jnp.minimum(pace, self.approach.span / 100)

        reach = jnp.maximum(search.reach, abs(new.x - search.anchor.x))
        scale = jnp.minimum(jnp.maximum(search.scale, reach), _widest(self.turns))
        taken = self.counted(search, new)
        taken = taken._replace(now=new, memory=memory, height=height, reach=reach, scale=scale)
        elapsed = search.now.time + share * search.length - search.anchor.time
        peaks = jnp.where(share < 0.5, search.peaks, taken.peaks)  # A return ends near the anchor.
        returned = self.returned(taken, _Passage(elapsed, miss, peaks))
        taken = xp.choose(jnp.isnan(share), taken, returned)
        is_waiting = new.time - taken.anchor.time < 2.1 * taken.candidate.elapsed
        is_waiting &= search.tries < 3 * search.patience
        taken = xp.choose((search.tries > search.patience) & ~is_waiting, _anchored(taken), taken)

        length = jnp.where(is_short & ~jnp.isnan(cut), cut * search.length, pace)
        kept = xp.choose(is_short & jnp.isnan(cut), taken, search)
        return kept._replace(pace=pace, length=length, tries=search.tries + 1)

    def repeats_its_drive(self, end: _Sample, period: Array) -> Bool[Array, ""]:
        """Whether the equations repeat after `period`.

        Between rare kicks the orbit may repeat, although the drive does not.
        """

        def equations(time: Array) -> Array:
            values = self.problem.stepper._equations_at(time, end.x, self.problem.call())
            return xp.pack(values)[0].real

        times = end.time * (1 + scattered(_DRIVE_SAMPLES)).astype(period.dtype) / 2
        values = lax.map(equations, jnp.concatenate([times, times + period]))
        now, later = jnp.split(values, 2)
        allowed = _SAME_DRIVE * jnp.ptp(values, axis=0) + self.noise * jnp.max(abs(values), axis=0)
        return jnp.sum(jnp.any(abs(later - now) > allowed[None], axis=1)) <= 1


def _widest(turns: Vector) -> Vector:
    return jnp.where(turns > 0, turns, np.inf)


def _anchored(search: _Search) -> _Search:
    """Make the present state the anchor, and forget the returns to any earlier one."""
    never = jnp.full_like(search.height, np.inf)
    return search._replace(
        anchor=search.now,
        normal=search.now.velocity / search.scale**2,
        height=jnp.zeros_like(search.height),
        patience=2 * search.tries + _FIRST_PATIENCE,
        reach=jnp.zeros_like(search.reach),
        candidate=_Passage(jnp.zeros_like(never), never, jnp.zeros_like(search.peaks)),
        rival=never,
    )


def lap_of_a_flow(
    problem: Problem,
    x: Vector,
    time: Float[Array, ""],
    ranges: Vector,
    approach: Approach,
    is_wanted: Bool[Array, ""],
    *,
    is_forced: bool,
) -> Lap:
    """Follow the flow on from the state `x` at this `time`, until it has gone round twice.

    `ranges` says how far each coordinate varied during the run. An orbit at rest has the period 0.
    """
    # A coordinate that hardly varies is measured against its size, and not against its noise.
    scale = scale_of(jnp.maximum(ranges, np.finfo(x.dtype).eps ** 0.2 * abs(x)))
    follower = _Follower(problem, approach, turns_of(problem, x, scale), is_forced)
    x = less_whole_turns(x, follower.turns)  # A large angle would be integrated less accurately.
    start, pace, zeros = follower.sample_at(time, x), problem.duration / 64, jnp.zeros_like(x)
    first = _Search(
        now=start,
        memory=problem.stepper._first_memory(abs(x) + scale),  # This sets the units of its errors.
        pace=pace,
        length=pace,
        tries=jnp.zeros((), int),
        scale=jnp.minimum(scale, _widest(follower.turns)),
        anchor=start,
        normal=zeros,
        height=zeros[0],
        patience=jnp.zeros((), int),
        reach=zeros,
        trends=zeros,
        peaks=zeros,
        candidate=_Passage(zeros[0], zeros[0], zeros),
        rival=zeros[0],
        lap=Lap(zeros[0] + np.nan, zeros + np.nan),
    )

    def is_out_of_time(search: _Search) -> Array:
        return search.now.time - time > approach.span / 2

    def goes_on(search: _Search) -> Array:
        is_over = search.lap.is_found | is_out_of_time(search) | (search.tries >= _MOST_SAMPLES)
        return is_wanted & ~is_over

    end = lax.while_loop(goes_on, follower.turn, _anchored(first))
    lap = end.lap
    if is_forced:
        lap = lap.only_if(follower.repeats_its_drive(start, lap.period))
    has_waited = is_out_of_time(end) & (end.now.time - end.anchor.time > approach.span / 4)
    is_still = _size(end.reach, end.scale) <= follower.negligible + approach.slack
    return xp.choose(has_waited & is_still, Lap(zeros[0], zeros), lap)

"""This module takes one step, notes whether the orbit has failed, and shows it to an analysis."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._base import internals, xp
from .._dynamics.points import UNSETTLED, Growth, Point
from .._dynamics.problem import Problem
from . import health
from .chunks import Chunks
from .recurrence import Mark
from .spaces import ArraySpace
from .tangent import factored, tangent_step


class Step(NamedTuple):
    """This is one step, as an analysis sees it."""

    space: ArraySpace
    t: Int[Array, ""]
    """This counts from the start of the transient, whereas a sink's times count from its end."""
    inputs: PyTree
    before: Point
    after: Point
    growth: Growth
    is_well: Array
    """This is true if the orbit has not failed yet."""
    every: int
    """This step stands for so many of the user's steps."""

    @property
    def unevenness(self) -> Float[Array, "node entry"] | None:
        """Return how the timed change was spread over the step, or None if nothing is timed."""
        return None if self.growth.timing is None else self.growth.timing.unevenness(self.every)


Observe = Callable[[Step], PyTree]
"""An observer returns what an analysis reads of a step. It is part of the key to compiled code, so
it must not be a closure: use a plain function, or a `Partial` of one."""


class Orbit(NamedTuple):
    """The loop carries this from one step to the next."""

    point: Point
    condition: health.Health
    period: Int[Array, ""]
    """The state was seen to recur exactly after this many steps. It is 0 if it never did."""


class Stepping(NamedTuple):
    """This takes the steps of one chunk. Both ways of summing scan over `take`, and sum `look`."""

    problem: Problem
    space: ArraySpace
    chunks: Chunks
    mark: Mark
    observe: Observe
    truncate: int | None

    def quickly_or_again(
        self, through: Callable[["Stepping"], tuple[Orbit, PyTree]]
    ) -> tuple[Orbit, PyTree]:
        """Go `through` the chunk with the form's `quick_passes`, and again if they were too few."""
        space, form = self.space, self.space.form
        if not form.quick_passes or form.factor != "cholesky by solves":
            return through(self)
        quick = through(self._replace(space=dataclasses.replace(space, is_quick=True)))
        patient = dataclasses.replace(space, form=dataclasses.replace(form, avoids_waits=False))
        must_repeat = internals.unvmap_any(quick[0].condition == health.MUST_REPEAT)
        with jax.named_scope("repeated_chunk"):
            return lax.cond(
                must_repeat, lambda: through(self._replace(space=patient)), lambda: quick
            )

    def take(self, orbit: Orbit, item: tuple[Array, PyTree]) -> tuple[Orbit, PyTree]:
        """Take the step whose number and inputs are `item`, and give all that `look` may need."""
        problem, space, chunks, mark = self.problem, self.space, self.chunks, self.mark
        (t, inputs), before = item, orbit.point
        if self.truncate is not None:
            before = xp.choose(t % self.truncate == 0, lax.stop_gradient(before), before)

        def step() -> tuple[Point, Growth, Any]:
            return tangent_step(problem, space, before, t, inputs)

        def rest() -> tuple[Point, Growth, Any]:
            factors = jax.eval_shape(lambda: factored(problem, space, before)[1])
            return before, space.no_growth(), jax.tree.map(jnp.zeros_like, factors)

        is_within = t < chunks.stop
        is_cheap = problem.traits.is_one_formula and space.form.space != "arrays"
        skips = chunks.may_overrun and not chunks.is_fixed and not (is_cheap or space.avoids_waits)
        after, growth, factors = lax.cond(is_within, step, rest) if skips else step()
        condition = health.update(orbit.condition, after.x, growth.failure)
        if space.is_quick:
            is_unsettled = health.is_well(orbit.condition) & (growth.failure == UNSETTLED)
            condition = jnp.where(is_unsettled, health.MUST_REPEAT, condition)
        kept = after, condition
        if chunks.may_overrun and not skips:
            kept = xp.choose(is_within, kept, orbit[:2])
        period = mark.period(orbit.period, before.x, jnp.where(is_within, t, mark.t))
        # A map's growth is all in its factors, and zeros are not worth storing.
        within = None if problem.traits.only_multiplies else growth
        return Orbit(*kept, period), (before, after, within, factors, condition)

    def look(self, t: Array, inputs: PyTree, taken: PyTree) -> PyTree:
        """Observe a step that was taken. Whatever this does not read of it is never stored."""
        before, after, within, factors, condition = taken
        growth = self.space.with_factors(within or self.space.no_growth(), factors)
        is_well, every = health.is_well(condition), self.problem.every
        space = dataclasses.replace(self.space, is_quick=False)  # An observer may factor too.
        step = Step(space, t, inputs, before, after, growth, is_well, every)
        return self.chunks.if_counted(t, self.observe(step))

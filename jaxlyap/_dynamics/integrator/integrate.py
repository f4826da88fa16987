"""The integrator as one function that can be differentiated in both modes.

A loop of unknown length has no reverse mode. And one that is recomputed in stretches, with other
rounding, chooses other steps, so that the stretches no longer join. So a derivative first runs the
loop to record what it did, and then differentiates a replay of that.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ..._backend.batching import pinned
from ..._backend.modes import default_promotion
from ..._backend.rules import jvp_by_moving
from ..._base.internals import bounded_loop
from ..._base.labels import Status
from ..._base.xp import choose
from ..points import Growth, Point
from .ivp import IVP, NOTHING, STEP, Action, Place, act, first_place, trial
from .rest import unless_at_rest
from .stepping import Progress, step_through
from .switches import Time


class Arrival(NamedTuple):
    point: Point
    growth: Growth
    elapsed: Time


def _arrival(ivp: IVP, place: Place, reached: Place, end: Progress) -> Arrival:
    """The numbers of `place`, with what the loop found out on its way to `reached`."""
    reached_span = reached.elapsed == ivp.span
    failure = Status(end.failure)._or(solver_failed=~end.is_done)
    if ivp.lead is not None:  # The orbit is to return to a section.
        x, size = map(ivp.space.state, (reached.point, Point(end.controller.size, ())))
        field, failure = (
            functools.partial(ivp.field, ivp.start),
            failure._or(no_crossing=reached_span),
        )
        failure = unless_at_rest(failure, field, x, size, reached.elapsed, ivp.span)
    so_far = reached.growth
    noise = jax.tree.map(lambda noise: noise + end.error, so_far.noise)
    growth = place.growth._replace(noise=noise, failure=so_far.failure).failing(failure.code)
    x = growth.unless_failed(place.point.x)
    return Arrival(Point(x, place.point.Q, end.controller), growth, place.elapsed)


def _replay(ivp: IVP, place: Place, tape: Action, passes: jax.Array) -> Place:
    def again(carry: tuple[Any, Place]) -> tuple[Any, Place]:
        count, place = carry
        action = jax.tree.map(lambda column: column[count], tape)
        # A refused step may not be finite, and must stay out of the derivative.
        here = lax.stop_gradient(place.elapsed / ivp.span)
        moved, *_ = trial(ivp, place, choose(action.kind == STEP, action.share, here))
        return count + 1, act(ivp, place, moved, action)[0]

    return bounded_loop(
        lambda carry: carry[0] < passes,
        again,
        (jnp.int32(0), place),
        max_steps=ivp.most_trials,
        base=math.isqrt(ivp.most_trials) + 1,
    )[1]


def integrate(
    plan: Callable[..., IVP], arguments: tuple[PyTree, ...], point: Point, growth: Growth
) -> Arrival:
    """Follow `plan(point, *arguments)`, which may read no array but these."""
    arrays, static = eqx.partition((arguments, point, growth), eqx.is_array)

    def set_out(arrays: PyTree, is_differentiated: bool = True) -> tuple[IVP, Place, Any]:
        arguments, point, growth = eqx.combine(arrays, static)
        ivp = plan(point, *arguments)._replace(is_differentiated=is_differentiated)
        growth = growth._replace(failure=jnp.asarray(growth.failure, jnp.int8))
        return ivp, first_place(ivp, point._replace(memory=()), growth), point.memory

    @jax.custom_jvp
    def run(arrays: PyTree) -> Arrival:
        ivp, place, known = set_out(arrays, is_differentiated=False)
        reached, end, *_ = step_through(ivp, place, known)
        return pinned(_arrival(ivp, reached, reached, end), arrays)

    @default_promotion()
    def rule(primals: tuple[PyTree], tangents: tuple[PyTree]) -> Any:
        ivp, place, known = set_out(lax.stop_gradient(primals[0]))
        blank = jnp.zeros(ivp.most_trials, ivp.span.dtype)
        empty = Action(jnp.full(len(blank), NOTHING, jnp.int32), blank, blank)
        reached, end, passes, tape = step_through(ivp, place, known, empty)
        assert tape is not None

        def replayed(arrays: PyTree) -> Arrival:
            ivp, place, _ = set_out(arrays)
            place = _replay(ivp, place, tape, passes)
            return pinned(_arrival(ivp, place, reached, end), arrays)

        return jvp_by_moving(replayed, primals, tangents)

    run.defjvp(rule, symbolic_zeros=True)
    return run(arrays)

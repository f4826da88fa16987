"""`integrate` runs the loop of steps, in a reversible form if it is being differentiated."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ..._backend.batching import pinned
from ..._backend.modes import default_promotion
from ..._backend.rules import jvp_by_moving
from ..._base.labels import Status
from ..points import Growth, Point
from .ivp import IVP, Place, first_place
from .rest import unless_at_rest
from .stepping import Progress, step_through
from .switches import Time


class Arrival(NamedTuple):
    point: Point
    growth: Growth
    elapsed: Time


def _arrival(ivp: IVP, place: Place, end: Progress) -> Arrival:
    """Return the numbers of the last `place`, with what the loop found out on its way there."""
    reached = lax.stop_gradient(place)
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


def integrate(
    plan: Callable[..., IVP], arguments: tuple[PyTree, ...], point: Point, growth: Growth
) -> Arrival:
    """Follow `plan(point, *arguments)`, which may read no array but these."""
    arrays, static = eqx.partition((arguments, point, growth), eqx.is_array)

    def arrive(arrays: PyTree, is_differentiated: bool = True) -> Arrival:
        arguments, point, growth = eqx.combine(arrays, static)
        ivp = plan(point, *arguments)._replace(is_differentiated=is_differentiated)
        growth = growth._replace(failure=jnp.asarray(growth.failure, jnp.int8))
        place = first_place(ivp, point._replace(memory=()), growth)
        return pinned(_arrival(ivp, *step_through(ivp, place, point.memory)), arrays)

    run = jax.custom_jvp(lambda arrays: arrive(arrays, is_differentiated=False))
    run.defjvp(default_promotion()(functools.partial(jvp_by_moving, arrive)), symbolic_zeros=True)
    return run(arrays)

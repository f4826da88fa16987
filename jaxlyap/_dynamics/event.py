"""Resets, impacts and kicks."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._tracing.traced import Function, plain
from .field import bind, check_callable, trace_field
from .integrator.hybrid import Trigger
from .points import Call
from .stepper import Usage


class Event(eqx.Module):
    """When `when(t, x, params)` crosses zero, the state becomes `reset(t, x, params)`.

    Give a list of them to `flow`. Tangent vectors are carried across, with the change in the time
    of the event. A start exactly on the surface counts as just past it, and a reset that moves
    another event's `when` across zero does not fire that one.

    Events on one surface are applied in the order given. One that comes again within 1e-5 `dt`, or
    a bounce that keeps under 0.1 % of its speed, gives the status `chatter`.

    Args:
        when: One number. For a kick at every multiple of T, use sin(2π t / T).
        reset: The new state. `params` may be left out of both if there are none.
        direction: 1 if `when` crosses upward, -1 downward, or 0 for either way.

    Example:
        >>> fire = jl.Event(when=lambda t, v: v - 1, reset=lambda t, v: v - 1)
        >>> ramp = jl.flow(lambda t, v: 1.0, 0.5, events=[fire])
        >>> print(f"{ramp(0.75):.4f}")  # It reaches 1 halfway through the step, and starts again.
        0.2500
    """

    when: Function
    reset: Function
    direction: int = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        check_callable("when", self.when)
        check_callable("reset", self.reset)
        if self.direction not in (1, -1, 0):
            raise ValueError(
                f"`direction` must be 1 (upward), -1 (downward) or 0, not {self.direction!r}."
            )


def traced_event(event: Event, usage: Usage) -> Event:
    when, reset = (
        trace_field(getattr(event, name), usage, name=name) for name in ("when", "reset")
    )
    return Event(when, reset, event.direction)


def trigger(event: Event, call: Call) -> Trigger:
    when = plain(event.when)

    def level(t: Float[Array, ""], x: Float[Array, " n"]) -> Float[Array, ""]:
        value = when(t, call.layout.unflatten(x), call.params, call.inputs)
        if not eqx.is_array(value) or value.size != 1 or value.dtype == bool:
            raise ValueError(
                "`when` must return one number that passes through zero, such as x[0] - 1, and "
                "not a comparison or several. Use one Event for each."
            )
        return jnp.asarray(value, x.dtype).reshape(())

    return Trigger(level, bind(event.reset, call, "reset"), event.direction)

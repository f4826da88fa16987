"""A user's vector field as a function of time and one real vector."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._base.checks import accepts
from .._base.internals import arguments_read
from .._base.leaves import restore
from .._tracing.traced import Traced, trace
from .integrator.guards import has_narrow_jump
from .points import Call
from .stepper import Usage

Field = Callable[..., Float[Array, " n"]]
"""(t, x) to dx/dt; a delay equation also takes the delayed state."""


def trace_field(
    vector_field: Any, usage: Usage, delayed: tuple[PyTree, ...] = (), name: str = "vector_field"
) -> Traced:
    """Trace a function of the time and the state, then any `delayed` state, params and input."""
    function, extras, leading = restore(vector_field), usage.params + usage.inputs, 2 + len(delayed)
    if not usage.params and not accepts(function, leading + len(extras)):
        extras = (None, *extras)  # As in Diffrax, which always passes its `args`.
    if not accepts(function, leading + len(extras)):
        names = ", ".join(
            ["t", "x", *["x_delayed"] * len(delayed), "params", *["input"] * len(usage.inputs)]
        )
        raise TypeError(
            f"`{name}` is called as {name}({names}), which it does not accept. Time comes first, "
            "and the parameters are one object such as a dict."
        )
    time, state = jax.ShapeDtypeStruct((), usage.layout.dtype), usage.layout.example()
    traced = functools.partial(trace, name, vector_field, (time, state, *delayed, *extras))
    try:
        field = traced(slice(1, leading))
        # The integrators also differentiate by the time.
        return traced(slice(0, leading)) if field.is_reversed else field
    except (TypeError, AttributeError) as error:
        if usage.params or "NoneType" not in str(error):
            raise
        raise TypeError(f"`{name}` uses `params`, but none were given.") from error


def trace_switching_field(vector_field: Any, usage: Usage) -> Traced:
    """For the integrator that follows switches."""
    field = trace_field(vector_field, usage)
    return field._replace(has_narrow_jump=has_narrow_jump(field, usage))


def bind(traced: Any, call: Call, name: str = "vector_field") -> Field:
    def field(t: ArrayLike, *xs: Float[Array, " n"]) -> Float[Array, " n"]:
        t, states = jnp.asarray(t, call.layout.dtype), map(call.layout.unflatten, xs)
        slope = traced(t, *states, call.params, call.inputs)
        return jnp.asarray(call.layout.flatten(slope, name))

    return field


def reads(field: Callable[..., Any], x: Float[Array, " n"]) -> list[bool]:
    """Whether the field reads the time, and whether it reads the state."""
    return arguments_read(jax.make_jaxpr(field)(np.zeros((), x.dtype), x))


def is_forced(field: Callable[..., Any], x: Float[Array, " n"]) -> bool:
    return reads(field, x)[0]


def check_callable(name: str, function: Any) -> None:
    if isinstance(function, type) or not callable(function):
        raise TypeError(f"`{name}` must be a function or a callable instance, not {function!r}.")

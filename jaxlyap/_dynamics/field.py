"""A user's vector field as a function of time and one real vector."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, ArrayLike, Float

from .._base.checks import accepts, tracing
from .._base.leaves import restore
from .stepper import Call

Field = Callable[..., Float[Array, " n"]]
"""(t, x) to dx/dt; a delay equation also takes the delayed state."""


def bind(vector_field: Any, call: Call, states: tuple[str, ...] = ("x",)) -> Field:
    vector_field, extras = restore((vector_field, call.params + call.inputs))
    leading = 1 + len(states)
    if not call.params and not accepts(vector_field, leading + len(extras)):
        extras = (None, *extras)  # As in Diffrax, which always passes its `args`.
    if not accepts(vector_field, leading + len(extras)):
        names = ", ".join(["t", *states, "params", *["input"] * len(call.inputs)])
        raise TypeError(
            f"`vector_field` is called as vector_field({names}), which it does not accept. Time "
            "comes first, and the parameters are one object such as a dict."
        )

    def field(t: ArrayLike, *xs: Float[Array, " n"]) -> Float[Array, " n"]:
        with tracing("vector_field"):
            try:
                slope = vector_field(t, *map(call.layout.unflatten, xs), *extras)
            except (TypeError, AttributeError) as error:
                if call.params or "NoneType" not in str(error):
                    raise
                raise TypeError("`vector_field` uses `params`, but none were given.") from error
        return jnp.asarray(call.layout.flatten(slope, "vector_field"))

    return field


def is_forced(field: Field, x: Float[Array, " n"]) -> bool:
    """Whether the field reads the time."""
    traced = jax.make_jaxpr(field)(jnp.zeros((), x.dtype), x).jaxpr
    _, is_read = dce_jaxpr(traced, [True] * len(traced.outvars))
    return is_read[0]


def check_callable(name: str, function: Any) -> None:
    if isinstance(function, type) or not callable(function):
        raise TypeError(f"`{name}` must be a function or a callable instance, not {function!r}.")

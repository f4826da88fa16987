"""The `weight` argument, checked against the length of the run."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .. import weights
from .._backend import meshes
from .._base import xp
from .._base.checks import is_traced
from .._base.leaves import as_arrays
from .._dynamics.problem import Problem
from .._engine.basis import envelope, sample_times
from .._tracing.staged import staged
from .._tracing.traced import Traced, trace
from ..weights import Custom, Weight

WeightLike = str | Weight | Callable[[Array], ArrayLike]


class _UsersWeight(Weight):
    """A weight with code of the user's in it, as its trace at one step."""

    at: Traced
    order: int = eqx.field(static=True)

    def __call__(self, tau: ArrayLike) -> Array:
        return self._envelope(jnp.asarray(tau), jnp.ones_like(tau, shape=()))

    @property
    def _order(self) -> int:
        return self.order

    def _envelope(self, t: Array, steps: Array) -> Array:
        return xp.to_numpy(_at_each(self.at, t, xp.asarray(steps, t.dtype)))


@staged
def _at_each(at: Traced, t: Array, steps: Array) -> Array:
    return jax.vmap(lambda one: at(one, steps))(t.reshape(-1, 1)).reshape(t.shape)


def _traced(weight: Weight, dtype: np.dtype) -> _UsersWeight:
    def at(weight: Weight, t: Array, steps: Array) -> Array:
        return weight._envelope(t, steps)

    examples = (jax.ShapeDtypeStruct((1,), dtype), jax.ShapeDtypeStruct((), dtype))
    return _UsersWeight(trace("weight", weight, examples, slice(0, 0), at), weight._order)


def _check_function(weight: _UsersWeight, steps: int, dtype: np.dtype) -> None:
    """Look at a user's g now, even inside their `jit`. Traced ones show in `.status` instead."""
    if is_traced(weight):
        return
    with meshes.outside_any_trace():
        length = xp.asarray(steps, dtype)
        g = envelope(weight, sample_times(length), length)
    if not np.all(np.isfinite(g)):
        raise ValueError(
            "`weight` is NaN or infinite on [0, 1). Define it at tau = 0 too, with jnp.where."
        )
    if abs(g.sum()) <= 1e3 * np.finfo(dtype).eps * abs(g).sum():
        raise ValueError(
            f"`weight` sums to zero over {steps} steps, which leaves nothing to average. Use more "
            "steps, or a weight whose mean on [0, 1] is not zero."
        )


def _checked(spec: WeightLike, steps: int, problem: Problem, argument: str) -> Weight:
    weight = weights.get(spec)
    if steps < weight._fewest_steps():
        raise ValueError(
            f"`{argument}` = {steps * problem.every} leaves the weight {weights._name(spec)!r} "
            f"nothing to average. Use at least {weight._fewest_steps() * problem.every} steps, or "
            'weight="uniform".'
        )
    dtype, is_function = problem.layout.dtype, isinstance(weight, Custom)
    weight = as_arrays(weight, dtype)
    if type(weight).__module__ == weights.__name__ and not is_function:
        return weight
    traced = _traced(weight, dtype)
    if is_function and not traced.at.fields:
        _check_function(traced, steps, dtype)
    return traced


def read_weights(
    weight: WeightLike | Sequence[WeightLike], steps: int, problem: Problem, argument: str = "steps"
) -> Weight | tuple[Weight, ...]:
    """One weight, or a tuple of them if the user gave a list."""
    if not isinstance(weight, list | tuple):
        return _checked(weight, steps, problem, argument)  # type: ignore[arg-type]
    if not weight:
        raise ValueError(f"The list of weights is empty. Choose from {', '.join(weights.names)}.")
    return tuple(_checked(spec, steps, problem, argument) for spec in weight)


def as_tuple(weight: Weight | tuple[Weight, ...]) -> tuple[Weight, ...]:
    return weight if isinstance(weight, tuple) else (weight,)

"""The `weight` argument, checked against the length of the run."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .. import weights
from .._base.captured import captured
from .._base.checks import is_traced
from .._base.leaves import as_arrays
from .._dynamics.problem import Problem
from .._engine.basis import envelope, sample_times
from ..weights import Custom, Weight

WeightLike = str | Weight | Callable[[Array], ArrayLike]


def _samples(weight: Weight, steps: int, dtype: np.dtype) -> Array:
    length = jnp.asarray(steps, dtype)
    return envelope(weight, sample_times(length), length)


@functools.lru_cache(maxsize=256)
def _check_function(weight: Custom, _: Hashable, steps: int, dtype: np.dtype) -> None:
    """Look at a user's g now, even inside their `jit`. Traced ones show in `.status` instead."""
    traced = jax.make_jaxpr(lambda: _samples(weight, steps, dtype))()
    if is_traced(traced.consts):
        return
    with jax.ensure_compile_time_eval():
        g = np.asarray(jax.jit(jax.extend.core.jaxpr_as_fun(traced))()[0])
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
    if isinstance(weight, Custom) and not any(map(eqx.is_array, jax.tree.leaves(weight))):
        _check_function(weight, captured(weight.g), steps, problem.layout.dtype)
    return as_arrays(weight, problem.layout.dtype)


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


def like(weight: Any, stacked: PyTree) -> PyTree:
    """Drop the leading axis of weights, unless the user gave a list."""
    return stacked if isinstance(weight, tuple) else jax.tree.map(lambda leaf: leaf[0], stacked)

"""A choice between two long computations that pays only for those that it needs."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .._base import internals, xp
from .._base.internals import Tracer


def _known(flag: Bool[Array, ""]) -> bool | None:
    try:
        return bool(flag)
    except jax.errors.TracerBoolConversionError:
        return None


def lazy_cond(
    condition: Bool[Array, ""], yes: Callable[..., Any], no: Callable[..., Any], *arguments: PyTree
) -> PyTree:
    """`lax.cond`, but a branch that no member of a batch takes is not run.

    Outside `jit` it is not compiled either.
    """
    some, all_of_them = xp.in_any_orbit(condition), ~xp.in_any_orbit(~condition)
    if _known(all_of_them):
        return yes(*arguments)
    if _known(some) is False:
        return no(*arguments)

    def run(branch: Callable[..., Any], is_taken: Array, is_needed: Array) -> PyTree:
        # What a branch makes of the other's arguments, NaN perhaps, stays out of the derivative.
        def cut_off(leaf: Any) -> Any:
            may_move = isinstance(leaf, Tracer) and eqx.is_inexact_array(leaf)
            return jnp.where(is_taken, leaf, lax.stop_gradient(leaf)) if may_move else leaf

        own = jax.tree.map(cut_off, arguments) if internals.batch_sizes() is None else arguments
        if _known(is_needed):
            return branch(*own)
        traced = jax.jit(lambda: branch(*own))  # Once, for both the shapes and the branch.
        shapes = traced.eval_shape()
        return lax.cond(is_needed, traced, lambda: jax.tree.map(jnp.zeros_like, shapes))

    results = run(yes, condition, some), run(no, ~condition, ~all_of_them)
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), *results)

"""A warning that is given only if a result is differentiated."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .._base import internals
from .._base.checks import is_traced, warn


def _warned(primals: Sequence[Array], tangents: Sequence[Any], *, message: str) -> Any:
    """Warn, and return unmarked values, so that a second derivative does not warn again."""
    warn(message, RuntimeWarning)
    return list(primals), list(tangents)


_caution: Any = internals.primitive(
    "caution",
    lambda *values, message: list(values),
    lambda *values, message: (list(values), frozenset()),
    batched=lambda values, axes, message: (_caution.bind(*values, message=message), list(axes)),
    jvp=_warned,
    has_many=True,
)


def may_be_differentiated(tree: PyTree) -> bool:
    """Say whether `tree` is traced by anything but `vmap`, and so may yet be differentiated."""
    return is_traced(tree) and internals.batch_sizes() is None


def warning_if_differentiated(tree: PyTree, message: str) -> PyTree:
    """Return `tree` unchanged, but marked so that differentiating it gives one RuntimeWarning."""
    numbers, rest = eqx.partition(tree, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(numbers)
    return eqx.combine(jax.tree.unflatten(structure, _caution.bind(*leaves, message=message)), rest)

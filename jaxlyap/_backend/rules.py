"""A helper for custom derivative rules."""

from collections.abc import Callable
from typing import Any

import jax

from .._base.internals import SymbolicZero


def moving(tangents: Any) -> list[int]:
    """The places of the leaves that are not known to be zero."""
    leaves = jax.tree.leaves(tangents)
    return [i for i, leaf in enumerate(leaves) if not isinstance(leaf, SymbolicZero)]


def jvp_by_moving(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """`jax.jvp` that leaves out symbolic zeros, which would cost time and meet infinities."""
    leaves, structure = jax.tree.flatten(primals)
    dots, places = jax.tree.leaves(tangents), moving(tangents)

    def of_moving(changed: dict[int, Any]) -> Any:
        moved = (changed.get(index, leaf) for index, leaf in enumerate(leaves))
        return function(*jax.tree.unflatten(structure, moved))

    return jax.jvp(of_moving, ({i: leaves[i] for i in places},), ({i: dots[i] for i in places},))

"""Splitting a user's objects into arrays to trace and structure to compile for."""

import dataclasses
from types import SimpleNamespace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree


class _Record(eqx.Module):
    """A plain dataclass or namespace, held as a pytree so that its numbers are traced."""

    _kind: type = eqx.field(static=True)
    _fields: dict[str, Any]

    def __getattr__(self, name: str) -> Any:
        """A gradient shaped like the user's parameters reads as they do."""
        if name not in vars(self).get("_fields", ()):
            raise AttributeError(name)
        return self._fields[name]


def _fields(leaf: Any) -> dict[str, Any] | None:
    if isinstance(leaf, SimpleNamespace):
        return vars(leaf)
    if dataclasses.is_dataclass(leaf) and not isinstance(leaf, type):
        declared = {field.name: getattr(leaf, field.name) for field in dataclasses.fields(leaf)}
        return declared | getattr(leaf, "__dict__", {})
    return None


def as_pytree(tree: Any) -> PyTree:
    """Open up the plain dataclasses in `tree`; `restore` undoes it."""

    def opened(leaf: Any) -> Any:
        fields = _fields(leaf)
        return leaf if fields is None else _Record(type(leaf), as_pytree(fields))

    return jax.tree.map(opened, tree)


def restore(tree: PyTree) -> Any:
    def closed(node: Any) -> Any:
        if not isinstance(node, _Record):
            return node
        record = node._kind.__new__(node._kind)  # type: ignore[call-overload]
        for name, value in node._fields.items():
            object.__setattr__(record, name, restore(value))
        return record

    return jax.tree.map(closed, tree, is_leaf=lambda node: isinstance(node, _Record))


def as_arrays(tree: Any, dtype: np.dtype) -> PyTree:
    """Make every float an array of one precision, so that a new value never recompiles.

    Python ints stay as they are: maps use them as sizes and loop counts.
    """

    def convert(leaf: Any) -> Any:
        if not (isinstance(leaf, float | complex) or eqx.is_inexact_array(leaf)):
            return leaf
        target = jnp.promote_types(dtype, jnp.complex64) if jnp.iscomplexobj(leaf) else dtype
        return (jnp if isinstance(leaf, jax.Array) else np).asarray(leaf, target)

    return jax.tree.map(convert, as_pytree(tree))


def is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def scattered(count: int) -> np.ndarray:
    """Fixed numbers in [-1, 1] with no pattern that a system's symmetry could share."""
    return np.cos(2.4 * np.arange(count))


def uneven(count: int) -> np.ndarray:
    """Fixed factors from 0.5 to 2.5, by which to move each coordinate by an amount of its own."""
    return 1.5 + scattered(count)

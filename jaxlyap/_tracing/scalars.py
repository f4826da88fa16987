"""Running a function of small arrays entry by entry, so that XLA sees nothing but scalars.

An array that has been taken apart is a NumPy array of objects, each a JAX scalar. An operation with
no rule here gets its operands whole again, which is slower and no less right.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backend.kernel import ELEMENTWISE
from .._base.internals import Operation
from .signature import is_inlined
from .walk import bind, run

_MOST_ENTRIES = 64


def _broadcast(a: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(a, new), shape)


def _slice(a: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...)
    return a[index]


def _dot(a: np.ndarray, b: np.ndarray, *, dimension_numbers: Any, **_: Any) -> np.ndarray:
    return np.tensordot(a, b, dimension_numbers[0])


_RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "dot_general": _dot,
    "reduce_sum": lambda a, axes, **_: a.sum(axes, keepdims=True).squeeze(axes),
    "reshape": lambda a, new_sizes, dimensions, **_: a.transpose(
        dimensions or range(a.ndim)
    ).reshape(new_sizes),
    "rev": lambda a, dimensions: np.flip(a, dimensions),
    "slice": _slice,
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, dimensions: a.squeeze(dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "unstack": lambda a, axis: [p.squeeze(axis) for p in np.split(a, a.shape[axis], axis)],
}


def _is_apart(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _objects(entries: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(entries, object).reshape(shape)


def _apart(value: Any) -> np.ndarray:
    if _is_apart(value):
        return value
    value = jnp.asarray(value)
    return _objects((value[index] for index in np.ndindex(value.shape)), value.shape)


def _whole(value: Any) -> Any:
    if not _is_apart(value):
        return value
    return jnp.stack(list(value.flat)).reshape(value.shape) if value.ndim else value.item()


def _has_rule(eqn: Operation) -> bool:
    name = eqn.primitive.name
    types: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    if name == "dot_general" and (
        any(eqn.params["dimension_numbers"][1]) or len({t.dtype for t in types}) > 1
    ):
        return False
    is_known = name in _RULES or name in ELEMENTWISE
    return is_known and all(0 < math.prod(t.shape) <= _MOST_ENTRIES for t in types)


def _apply(eqn: Operation, operands: list[Any]) -> Sequence[Any]:
    name = eqn.primitive.name
    if is_inlined(eqn):
        return run(eqn.params["jaxpr"], operands, _apply)
    if not _has_rule(eqn):
        return bind(eqn, list(map(_whole, operands)))
    parts = list(map(_apart, operands))
    if name in _RULES:
        results = _RULES[name](*parts, **eqn.params)
        return results if eqn.primitive.multiple_results else [results]
    each = np.broadcast(*parts)
    return [_objects((bind(eqn, list(entries))[0] for entries in each), each.shape)]


def entry_by_entry(
    function: Callable[[Float[Array, " n"]], Float[Array, " n"]], x: Sequence[Array]
) -> tuple[Array, ...]:
    """`function` of the vector whose entries are `x`."""
    traced = jax.make_jaxpr(function)(jnp.stack(x))
    return tuple(_apart(run(traced, [_objects(x, (len(x),))], _apply)[0]))

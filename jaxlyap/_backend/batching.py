"""Making a function and its custom derivative rule agree under `vmap`.

JAX batches the two separately, and assumes that each output's batch axis ends up in the same
place in both. Where they are different programs, it need not.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jaxtyping import Array, PyTree

from .._base import internals


def batch_size(arguments: Sequence[Array], axes: Sequence[Any]) -> int:
    return next(a.shape[axis] for a, axis in zip(arguments, axes, strict=True) if axis is not None)


def _batched(arguments: Sequence[Array], axes: Sequence[Any]) -> tuple[Array, int]:
    in_front = internals.batch_in_front(arguments[0], axes[0], batch_size(arguments, axes))
    return _pin.bind(in_front, *arguments[1:]), 0


def _jvp(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Any]:
    return _pin.bind(*primals), tangents[0]


_pin = internals.primitive("pin", lambda value, *_: value, batched=_batched, jvp=_jvp)


def pinned(outputs: PyTree, inputs: PyTree) -> PyTree:
    """`outputs` unchanged, but batched along axis 0 whenever any of `inputs` is batched."""
    traced = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, internals.Tracer)]
    return jax.tree.map(lambda output: _pin.bind(output, *traced), outputs) if traced else outputs

"""Making a function and its custom derivative rule agree under `vmap`.

JAX batches the two separately, and assumes that each output's batch axis ends up in the same
place in both. Where they are different programs, it need not.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree


def batch_size(arguments: Sequence[Array], axes: Sequence[Any]) -> int:
    return next(a.shape[axis] for a, axis in zip(arguments, axes, strict=True) if axis is not None)


def _batched(arguments: Sequence[Array], axes: Sequence[Any]) -> tuple[Array, int]:
    in_front = batching.bdim_at_front(arguments[0], axes[0], batch_size(arguments, axes))
    return _pin.bind(in_front, *arguments[1:]), 0


def _jvp(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Any]:
    return _pin.bind(*primals), tangents[0]


_pin = Primitive("jaxlyap_pin")
_pin.def_impl(lambda value, *_: value)
_pin.def_abstract_eval(lambda value, *_: value)
mlir.register_lowering(_pin, lambda _, value, *inputs: [value])
ad.primitive_jvps[_pin] = _jvp
batching.primitive_batchers[_pin] = _batched


def pinned(outputs: PyTree, inputs: PyTree) -> PyTree:
    """`outputs` unchanged, but batched along axis 0 whenever any of `inputs` is batched."""
    return jax.tree.map(lambda output: _pin.bind(output, *jax.tree.leaves(inputs)), outputs)

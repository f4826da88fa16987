"""Keeping the batch of a `vmap` along the last axis, which is where a CPU's vector lanes lie.

JAX moves a batch to the front of whatever a loop carries. XLA then vectorises along a short axis of
one orbit's arrays, or not at all.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._base import internals
from .._base.internals import lifted
from .batching import batch_size
from .kernel import as_one_kernel
from .modes import default_promotion

FEWEST_LANES = 8
"""A smaller batch than this does not fill the vector lanes, and is left as JAX lays it out."""


def _types(*_: Any, plain: Any, wide: Any) -> Any:
    return plain.out_avals, plain.effects


def _run(*arrays: Array, plain: Any, wide: Any = None) -> list[Array]:
    return internals.evaluated(plain, *arrays)


@default_promotion()
def _batched(arrays: Sequence[Array], axes: Sequence[Any], *, plain: Any, wide: Any) -> Any:
    size = batch_size(arrays, axes)
    if size < FEWEST_LANES:
        outputs = jax.vmap(functools.partial(_run, plain=plain), tuple(axes))(*arrays)
        return outputs, [0] * len(outputs)
    pairs = zip(arrays, axes, strict=True)
    last = [array if axis is None else jnp.moveaxis(array, axis, -1) for array, axis in pairs]
    outputs = wide(size, [None if axis is None else -1 for axis in axes], *last)
    return outputs, [output.ndim - 1 for output in outputs]


# Unlike `custom_vmap`, a primitive can leave its batch last, and vanish under a derivative.
_choice = internals.primitive(
    "lanes", _run, _types, batched=_batched, jvp=internals.jvp_through(_run), has_many=True
)


def either(plain: Callable[..., PyTree], wide: Callable[..., PyTree], *trees: PyTree) -> Any:
    """`plain(*trees)`; under `vmap`, `wide(size, axes, *trees)`, with each axis -1 or None."""
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, trees))
    with default_promotion():
        traced, constants, shapes = internals.opened(plain, *jax.tree.unflatten(structure, leaves))
    skipped = len(constants)

    def flat_wide(size: int, axes: list[Any], *arrays: Array) -> list[Array]:
        own_axes, own = (jax.tree.unflatten(structure, part[skipped:]) for part in (axes, arrays))
        return jax.tree.leaves(wide(size, own_axes, *own))

    outputs = _choice.bind(*constants, *leaves, plain=traced, wide=flat_wide)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def batched(tree: PyTree, axes: PyTree, size: int) -> PyTree:
    """With lanes on every array, for those whose axis is None."""
    return jax.vmap(lambda same: same, (axes,), -1, axis_size=size)(tree)


def scan(
    step: Callable[[PyTree, PyTree], PyTree], carry: PyTree, items: PyTree, unroll: int = 1
) -> PyTree:
    """Run `lax.scan`. Under `vmap`, the scan keeps the batch along the last axis of its arrays."""
    explicit, values = lifted(step, carry, jax.tree.map(lambda leaf: leaf[0], items))

    def plain(values: Any, carry: PyTree, items: PyTree) -> PyTree:
        return lax.scan(functools.partial(explicit, values), carry, items, unroll=unroll)

    def wide(size: int, axes: Any, values: Any, carry: PyTree, items: PyTree) -> PyTree:
        carry = batched(carry, axes[1], size)
        wide_step = jax.vmap(explicit, (axes[0], -1, axes[2]), -1)
        run = functools.partial(lax.scan, functools.partial(wide_step, values), unroll=unroll)
        return as_one_kernel(run, carry, items)

    return either(plain, wide, values, carry, items)

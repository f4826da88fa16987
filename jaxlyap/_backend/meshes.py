"""Working under a user's mesh of devices, without the engine having to know.

With an explicit mesh, and inside `jax.shard_map`, the type of an array says how it lies on the
devices, and a loop must keep the types that it starts with. No analysis talks between devices, so
its arguments shed those types on the way in, and its results take them on the way out.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.sharding import (
    AbstractMesh,
    NamedSharding,
    PartitionSpec,
    get_abstract_mesh,
    use_abstract_mesh,
)
from jaxtyping import Array, PyTree

from .._base import internals
from .._base.internals import Tracer


def _varying(aval: Any) -> frozenset[str]:
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else frozenset()


def _marked(aval: Any, axes: frozenset[str], **_: Any) -> Any:
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))


def _jvp(primals: Any, tangents: Any, **axes: Any) -> tuple[Array, Array]:
    return _mark.bind(*primals, **axes), _mark.bind(*tangents, **axes)


def _transposed(cotangent: Any, _: Any, axes: frozenset[str], was: frozenset[str]) -> list[Any]:
    is_zero = isinstance(cotangent, internals.Zero)
    return [None if is_zero else _mark.bind(cotangent, axes=was, was=axes)]


# Sets the axes of a `shard_map` over which a value counts as varying, and computes nothing.
_mark = internals.primitive(
    "mark", lambda value, **_: value, _marked, jvp=_jvp, transposed=_transposed
)


def detached(array: Any) -> Any:
    """An array made under a mesh that is no longer set, as one that belongs to none."""
    if isinstance(array, Tracer) or not isinstance(array, jax.Array):
        return array
    is_left_over = jax.typeof(array).sharding.mesh.explicit_axes and get_abstract_mesh().empty
    return jax.device_get(array) if is_left_over else array


def is_spread(array: Array) -> bool:
    return len(array.devices()) > 1 or bool(jax.typeof(array).sharding.mesh.explicit_axes)


def on_each_device(function: Callable[..., PyTree], arrays: Sequence[Array]) -> PyTree:
    """`function(*arrays)` of traced arrays. One orbit is never split between devices."""
    meshes = [get_abstract_mesh(), *(jax.typeof(array).sharding.mesh for array in arrays)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), meshes[0])
    if not mesh.explicit_axes:
        return _unmarked(function, *arrays)
    with use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(
            functools.partial(_unmarked, function),
            axes=mesh.explicit_axes,
            out_sharding=PartitionSpec(),
        )(*arrays)


def _unmarked(function: Callable[..., PyTree], *arrays: Array) -> PyTree:
    none: frozenset[str] = frozenset()
    axes = none.union(*(_varying(jax.typeof(array)) for array in arrays))
    if not axes:
        return function(*arrays)

    def shed(array: Any) -> Array:
        # The gradient by what the devices share is the sum over them, which this cast provides.
        missing = tuple(sorted(axes - _varying(jax.typeof(array))))
        return _mark.bind(jax.lax.pcast(array, missing, to="varying"), axes=none, was=axes)

    def marked(array: Any) -> Array:
        is_constant = jax.typeof(array).sharding.mesh.empty
        return array if is_constant else _mark.bind(array, axes=axes, was=none)

    return jax.tree.map(marked, function(*map(shed, arrays)))


@contextlib.contextmanager
def outside_any_trace() -> Iterator[None]:
    """Compute now and on one device, even within a user's `jit` or `shard_map`."""
    with internals.eval_context(), use_abstract_mesh(AbstractMesh((), ())):
        yield


def plain_type(value: Any) -> jax.ShapeDtypeStruct:
    """The shape and dtype of an array, with nothing about devices."""
    dtype = jax.dtypes.canonicalize_dtype(value.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(value.shape, dtype, weak_type=getattr(value, "weak_type", False))


def only_retypes(eqn: internals.Operation) -> bool:
    """Whether an operation does no more than to set or clear the mark, or to place on no mesh."""
    if eqn.primitive.name == "reshard":
        return get_abstract_mesh().empty
    return eqn.primitive is _mark or eqn.primitive.name == "pvary"


@contextlib.contextmanager
def as_traced(eqn: internals.Operation) -> Iterator[None]:
    """Under the settings that an operation was traced with, but on the present mesh."""
    here = get_abstract_mesh()
    with internals.context_of(eqn), contextlib.ExitStack() as stack:
        if get_abstract_mesh() != here:
            stack.enter_context(use_abstract_mesh(AbstractMesh((), ())))
            stack.enter_context(use_abstract_mesh(here))
        yield


def needs_retyping(eqn: internals.Operation) -> bool:
    """Whether it was traced with types that its operands no longer have."""
    here = get_abstract_mesh()
    with internals.context_of(eqn):
        lacks_mesh = bool(here.auto_axes) and get_abstract_mesh() != here
    avals = [atom.aval for atom in (*eqn.invars, *eqn.outvars) if hasattr(atom.aval, "sharding")]
    return lacks_mesh or any(_varying(a) or a.sharding.mesh.explicit_axes for a in avals)


def unplaced(sharding: NamedSharding) -> NamedSharding | None:
    """What becomes of a placement that the user's function asked for."""
    mesh = get_abstract_mesh()
    return None if mesh.empty else NamedSharding(mesh, PartitionSpec(*[None] * len(sharding.spec)))


def on_one(device: Any) -> Any:
    """The sharding of an array that lies on `device` alone. jax 0.12 renames its maker."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)

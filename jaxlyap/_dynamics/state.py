"""Any form of state, to and from one real vector."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._backend.modes import default_promotion
from .._base import xp
from .._base.checks import COUNTERS, is_traced, warn
from .._base.leaves import is_key

Vector = Float[Array, " n"]
"""A state, or a tangent vector, as real numbers."""


@functools.cache
def _warn_of_float32() -> None:
    warn(
        "jaxlyap is running in float32, which limits results to about 6 digits. For float64, put "
        'jax.config.update("jax_enable_x64", True) before you make any array.'
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | complex) or getattr(value, "shape", None) == ()


def _is_vector(node: Any) -> bool:
    """A list or tuple of numbers, or equally long lists of them."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(map(_is_number, node)):
        return type(node) is list or len(set(map(jnp.iscomplexobj, node))) == 1
    rows = all(type(row) is list and _is_vector(row) for row in node)
    return rows and type(node) is list and len(set(map(len, node))) == 1


@default_promotion()
def gather(tree: Any) -> PyTree:
    """Turn each list or tuple of numbers into one array; other lists become tuples."""

    def convert(node: Any) -> Any:
        if _is_vector(node):
            if all(type(entry) in (int, float, complex) for entry in jax.tree.leaves(node)):
                return np.array(node).view(_Untyped)
            return jnp.array(node)
        return tuple(map(gather, node)) if type(node) is list else node

    return jax.tree.map(convert, tree, is_leaf=lambda node: type(node) is list or _is_vector(node))


class _Untyped(np.ndarray):
    """Python numbers gathered into an array: they have no say in the precision."""


def _describe(structure: Any, shapes: Any) -> str:
    if structure.num_nodes == 1 and structure.num_leaves == 1:
        return "a scalar" if shapes[0] == () else f"an array of shape {shapes[0]}"
    return str(structure.unflatten([f"array{list(shape)}" for shape in shapes])).replace("'", "")


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of a state sits in the real vector that the engine advances."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return sum(self._sizes)

    @property
    def _sizes(self) -> list[int]:
        return [math.prod(s) * (1 + c) for s, c in zip(self.shapes, self.is_complex, strict=True)]

    def example(self) -> PyTree:
        """A state with only shapes, to trace a function by."""
        dtypes = (self.dtype, np.promote_types(self.dtype, np.complex64))
        pairs = zip(self.shapes, self.is_complex, strict=True)
        return self.structure.unflatten(jax.ShapeDtypeStruct(s, dtypes[c]) for s, c in pairs)

    def flatten(self, state: Any, name: str = "f") -> Float[Array, " n"]:
        """The vector of a state that the function `name` returned."""
        leaves, structure = jax.tree.flatten(gather(state))
        shapes = tuple(np.shape(leaf) for leaf in leaves)
        if (structure, shapes) != (self.structure, self.shapes):
            raise ValueError(
                f"`{name}` must return a state with the shape and structure of `x0`, "
                f"{_describe(self.structure, self.shapes)}, but it returned "
                f"{_describe(structure, shapes)}. `x0` is one state: for many, use jax.vmap or "
                "jaxlyap.sweep."
            )
        parts = []
        for leaf, is_complex in zip(leaves, self.is_complex, strict=True):
            if jnp.iscomplexobj(leaf) and not is_complex:
                raise TypeError(
                    f"`{name}` returns complex values where `x0` is real. Make `x0` complex, as "
                    "in 0.1 + 0j."
                )
            flat = xp.ravel(xp.asarray(leaf))
            parts += [flat.real, flat.imag] if is_complex else [flat]
        return xp.concatenate([part.astype(self.dtype) for part in parts])

    def unflatten(self, vector: Float[Array, "*batch n"]) -> PyTree:
        leaves, start = [], 0
        for shape, is_complex, size in zip(self.shapes, self.is_complex, self._sizes, strict=True):
            flat = vector[..., start : start + size]
            if is_complex:
                flat = xp.complex(flat[..., : size // 2], flat[..., size // 2 :])
            leaves.append(flat.reshape(vector.shape[:-1] + shape))
            start += size
        return self.structure.unflatten(leaves)


@default_promotion()
def read_state(x0: Any) -> tuple[Layout, Float[Array, " n"]]:
    """The layout of `x0` and its vector, in the precision of its floating-point arrays."""
    if any(isinstance(leaf, jax.Array) and is_key(leaf) for leaf in jax.tree.leaves(x0)):
        raise TypeError(f"`x0` holds a PRNG key. {COUNTERS}")
    leaves, structure = jax.tree.flatten(gather(x0))
    for leaf in leaves:
        if not (is_traced(leaf) or np.asarray(leaf).dtype.kind in "biufcV"):
            raise TypeError(f"`x0` must hold numbers or arrays, not {leaf!r}.")
    if not jax.config.read("jax_enable_x64"):
        _warn_of_float32()
    precisions = [
        jnp.finfo(leaf.dtype).dtype
        for leaf in leaves
        if hasattr(leaf, "dtype")
        and not (isinstance(leaf, _Untyped) or getattr(leaf, "weak_type", False))
        and jnp.issubdtype(leaf.dtype, jnp.inexact)
    ]
    dtype = jnp.result_type(np.float32, *precisions) if precisions else np.float64
    layout = Layout(
        structure,
        tuple(np.shape(leaf) for leaf in leaves),
        tuple(jnp.iscomplexobj(leaf) for leaf in leaves),
        jax.dtypes.canonicalize_dtype(dtype),
    )
    if layout.size == 0:
        raise ValueError("`x0` is empty. Give at least one coordinate.")
    return layout, layout.flatten(x0)


def scale_of(reach: Float[Array, " n"], least_share: float = 1e-6) -> Float[Array, " n"]:
    """A length for each coordinate, from the largest that it has been, which may be zero."""
    largest = xp.where(xp.max(reach) > 0, xp.max(reach), 1)
    return xp.where(reach > 0, xp.maximum(reach, least_share * largest), largest)


def less_whole_turns(difference: Array, turns: Array) -> Array:
    """Take the shortest way round, in each coordinate whose period in `turns` is not 0."""
    return difference - turns * xp.round(difference / xp.where(turns > 0, turns, np.inf))


def apart_on_any_circle(a: Array, b: Array) -> Array:
    """|a - b|, less any whole turns of 1 or of 2π."""
    turns = (a - b - period * xp.round((a - b) / period) for period in (1, 2 * np.pi))
    return xp.minimum(*map(abs, turns))

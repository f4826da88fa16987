"""A user's function of NumPy arrays, as an operation on the real vector of a state."""

import contextlib
import dataclasses
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._backend.callback import on_host
from ..._base.leaves import as_pytree, restore
from ..._tracing.signature import comparable
from ..state import Layout


def as_matrix(value: Any, size: int) -> Any:
    """What a user's `jacobian` returned."""
    shape = np.shape(value)
    if shape != (size, size) and (size != 1 or shape not in ((), (1,))):
        raise ValueError(
            f"`jacobian` must return a matrix of shape ({size}, {size}), with a row for each real "
            f"number of the new state, not the shape {shape}."
        )
    if np.iscomplexobj(value):
        raise TypeError("`jacobian` must be real. A complex number of the state counts as two.")
    return value.reshape(size, size)


@dataclasses.dataclass(frozen=True)
class _Model:
    """The function with its parameters, less their arrays."""

    name: str
    layout: Layout
    structure: Any
    key: Hashable
    leaves: list[Any] = dataclasses.field(compare=False)
    """None in place of an array."""
    has_records: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.layout.size,) * (2 if self.name == "jacobian" else 1)

    @property
    def _is_plain(self) -> bool:
        """Whether the state is one real array, which needs no unpacking."""
        return self.layout.structure.num_nodes == 1 and not self.layout.is_complex[0]

    def _run(self, x: np.ndarray, arrays: tuple[np.ndarray, ...]) -> Any:
        """It gets copies, since a model may write to them, and compiled code may insist on that."""
        layout, own = self.layout, (array.copy() if array.ndim else array[()] for array in arrays)
        tree = self.structure.unflatten([next(own) if a is None else a for a in self.leaves])
        function, *extras = restore(tree) if self.has_records else tree
        if self._is_plain:
            return function(x.reshape(layout.shapes[0]).copy()[()], *extras)
        state = layout.unflatten(x.copy())  # type: ignore[arg-type]
        return function(jax.tree.map(lambda leaf: leaf[()], state), *extras)

    def _read(self, value: Any) -> np.ndarray:
        layout = self.layout
        if self.name == "jacobian":
            dense = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
            return as_matrix(dense, layout.size).astype(layout.dtype)
        # As NumPy's arrays, since JAX must not be called from here.
        with contextlib.suppress(TypeError, ValueError):  # `flatten` says what is wrong with it.
            leaves = [np.asarray(leaf) for leaf in layout.structure.flatten_up_to(value)]
            if (
                self._is_plain
                and leaves[0].shape == layout.shapes[0]
                and leaves[0].dtype.kind == "f"
            ):
                return leaves[0].astype(layout.dtype).ravel()
            if all(leaf.dtype.kind in "biufc" for leaf in leaves):
                value = layout.structure.unflatten(leaves)
        return np.asarray(layout.flatten(value, self.name))

    def __call__(self, x: np.ndarray, is_probe: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        if not np.isfinite(x).all():  # The orbit has failed, and a solver might hang on it.
            return np.full(self.shape, np.nan, x.dtype)
        try:
            value = self._run(x, arrays)
        except Exception:
            if not (is_probe and self._fails_again(x, arrays)):
                raise
            return np.full(self.shape, np.nan, x.dtype)
        return self._read(value)

    def _fails_again(self, x: np.ndarray, arrays: tuple[np.ndarray, ...]) -> bool:
        """Then a state beside the orbit is outside the model's domain, which is no fault."""
        try:
            self._run(x, arrays)
        except Exception:
            return True
        return False


def call_on_host(
    name: str,
    layout: Layout,
    function: Any,
    x: Float[Array, " n"],
    extras: tuple[Any, ...],
    is_probe: Bool[ArrayLike, ""],
) -> Array:
    """`function(x, *extras)`. A *probe* is a state that is not on the orbit."""
    leaves, structure = jax.tree.flatten(as_pytree((function, *extras)))
    rest = [None if eqx.is_array(leaf) else leaf for leaf in leaves]
    has_records = len({structure, jax.tree.structure((function, *extras))}) > 1
    model = _Model(name, layout, structure, comparable(tuple(rest)), rest, has_records)
    return on_host(model, model.shape, x, is_probe, *filter(eqx.is_array, leaves))

"""The recorder is the sink that keeps a series whole."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from .._backend import limits
from .._base import xp


class Recorder(NamedTuple):
    """This sink keeps `steps` entries of a series, from the entry `first` on.

    Its array has a spare chunk at each end, where entries outside that range are written.
    """

    steps: int
    first: Any = 0

    def start(self, series: PyTree[jax.ShapeDtypeStruct]) -> PyTree:
        limits.check_series(self.steps, series)
        return jax.tree.map(
            lambda leaf: xp.zeros((self.steps + 2 * leaf.shape[0], *leaf.shape[1:]), leaf.dtype),
            series,
        )

    def add(self, total: PyTree, series: PyTree, t: Int[Array, " chunk"]) -> PyTree:
        offset = jnp.maximum(t[0] - self.first + len(t), 0)
        return jax.tree.map(
            lambda kept, new: jax.lax.dynamic_update_slice_in_dim(kept, new, offset, 0),
            total,
            series,
        )

    def finish(self, total: PyTree) -> PyTree:
        def trim(kept: Array) -> Array:
            spare = (len(kept) - self.steps) // 2
            return kept[spare : spare + self.steps]

        return jax.tree.map(trim, total)

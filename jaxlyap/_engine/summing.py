"""Summing a chunk's series against rows of weights: once it is stored, or as it goes by."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._backend.sums import weighted_sums


class Observed(NamedTuple):
    """What an analysis gives at each step to a sink that sums."""

    signal: PyTree
    noise: PyTree = ()
    """Summed with no weight, over the steps where the weight is not zero."""
    aside: PyTree = ()
    """Averaged like the signal, but with no blocks kept."""
    unevenness: PyTree = ()
    """For a timed step: like the signal, with a last axis for the nodes of `timing.unevenness`."""


def against(rows: Float[Array, "*row t"], series: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: weighted_sums(rows, leaf), series)


def _node_by_node(leaf: Float[Array, "t ... node"]) -> Float[Array, "t*node ..."]:
    return jnp.moveaxis(leaf, -1, 1).reshape(-1, *leaf.shape[1:-1])


class Request(NamedTuple):
    """All that a sink wants of a chunk."""

    rows: Observed
    """For each part of the series, a list of arrays whose last axis is time."""
    add: Callable[[Observed], PyTree]
    """From the sums against each of those arrays to the sink's new total."""

    def filled(self, series: Observed) -> PyTree:
        """The new total, from a stored series."""
        by_node = jax.tree.map(_node_by_node, series.unevenness)
        parts = zip(self.rows, series._replace(unevenness=by_node), strict=True)
        sums = ([against(rows, part) for rows in own] for own, part in parts)
        return self.add(Observed(*sums))

    def in_passes(
        self,
        begin: Callable[[PyTree], PyTree],
        step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
        look: Callable[..., Observed],
        carry: PyTree,
        items: PyTree,
        shapes: Observed,
        per_pass: int,
    ) -> tuple[PyTree, Observed]:
        """A scan of `step` that keeps only sums of `look`, with several steps in each pass.

        `begin` acts on the carry before each pass. `shapes` are those of a chunk's series.
        """

        def one_step(state: PyTree, item: PyTree) -> tuple[PyTree, None]:
            carry, taken = step(state[0], item[0])
            return (carry, list(map(_added, state[1], item[1], look(*item[0], taken)))), None

        def one_pass(state: PyTree, items: PyTree) -> tuple[PyTree, None]:
            return lax.scan(one_step, (begin(state[0]), state[1]), items, unroll=True)

        columns = list(map(_as_columns, self.rows))
        passes = jax.tree.map(lambda a: a.reshape(-1, per_pass, *a.shape[1:]), (items, columns))
        first = carry, list(map(_zeros, columns, shapes))
        (carry, sums), _ = lax.scan(jax.checkpoint(one_pass, prevent_cse=False), first, passes)
        return carry, Observed(*map(_parted, self.rows, columns, sums))


def _as_columns(rows: list[Array]) -> Float[Array, "t *row"] | None:
    """A lone row loses its axis, so that its sums have the step's own shape, and fuse with it."""
    if not rows:
        return None
    columns = jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in rows]).T
    return columns[:, 0] if columns.shape[1] == 1 else columns


def _zeros(columns: Any, shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda s: jnp.zeros(columns.shape[1:] + s.shape[1:], s.dtype), shapes)


def _added(sums: PyTree, column: Any, seen: PyTree) -> PyTree:
    def added(total: Array, value: Array) -> Array:
        return total + column.reshape(column.shape + (1,) * value.ndim) * value

    return jax.tree.map(added, sums, seen)


def _parted(rows: list[Array], columns: Any, sums: PyTree) -> list[PyTree]:
    """Undoes `_as_columns`."""
    edges = np.cumsum([0, *(math.prod(part.shape[:-1]) for part in rows)])

    def share(index: int, leaf: Array) -> Array:
        entry = leaf.shape[columns.ndim - 1 :]
        own = leaf.reshape(edges[-1], *entry)[edges[index] : edges[index + 1]]
        return own.reshape(rows[index].shape[:-1] + entry)

    return [jax.tree.map(functools.partial(share, index), sums) for index in range(len(rows))]

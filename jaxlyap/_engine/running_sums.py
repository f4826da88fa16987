"""This way of summing adds up a chunk as it goes by, and stores no series.

A GPU uses it wherever a sink needs only sums. Each array that a loop stores would cost it a kernel
launch in every pass, and would split the kernel of the step.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .stepping import Orbit, Stepping
from .summing import Observed


def sums_of_chunk(
    stepping: Stepping, orbit: Orbit, items: tuple[Array, PyTree], rows: Observed, shapes: Observed
) -> tuple[Orbit, Observed]:
    """Return the orbit after the steps in `items`, and the sums of its series against `rows`.

    `shapes` are those that the series would have.
    """

    def one_step(state: PyTree, item: PyTree) -> tuple[PyTree, None]:
        (orbit, sums), ((t, inputs), column) = state, item
        orbit, taken = stepping.take(orbit, (t, inputs))
        seen = stepping.look(t, inputs, taken)
        if stepping.space.form.keeps_steps_apart and stepping.chunks.per_pass > 1:
            orbit, seen = lax.optimization_barrier((orbit, seen))
        return (orbit, list(map(_added, sums, column, seen))), None

    def one_pass(state: PyTree, items: PyTree) -> tuple[PyTree, None]:
        orbit = state[0]._replace(point=stepping.space.completed(state[0].point))
        return lax.scan(one_step, (orbit, state[1]), items, unroll=True)

    def in_passes(leaf: Array) -> Array:
        return leaf.reshape(-1, stepping.chunks.per_pass, *leaf.shape[1:])

    columns = list(map(_as_columns, rows))
    first = orbit, list(map(_zeros, columns, shapes))
    passes = jax.tree.map(in_passes, (items, columns))
    (orbit, sums), _ = lax.scan(jax.checkpoint(one_pass, prevent_cse=False), first, passes)
    return orbit, Observed(*map(_parted, rows, columns, sums))


def _as_columns(rows: list[Array]) -> Float[Array, "t *row"] | None:
    """Join the `rows` into one array with time first, so that the loop can scan over it.

    A lone row loses its axis. Its sums then have the step's own shape, and fuse with the step.
    """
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
    """Split the sums again into those of each of `rows`, which `_as_columns` had joined."""
    edges = np.cumsum([0, *(math.prod(part.shape[:-1]) for part in rows)])

    def share(index: int, leaf: Array) -> Array:
        entry = leaf.shape[columns.ndim - 1 :]
        own = leaf.reshape(edges[-1], *entry)[edges[index] : edges[index + 1]]
        return own.reshape(rows[index].shape[:-1] + entry)

    return [jax.tree.map(functools.partial(share, index), sums) for index in range(len(rows))]

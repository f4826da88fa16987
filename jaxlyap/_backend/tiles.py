"""`jax.vmap` over many orbits, carried out a tile at a time: as many as stay in cache."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from .._base.internals import lifted
from . import device, tuning
from .modes import default_promotion

FlatFunction = Callable[..., list[Array]]


def over_tiles(
    of_a_tile: Callable[[PyTree], PyTree], tiles: PyTree, count: int | Int[Array, ""]
) -> PyTree:
    """The results of the first `count` tiles, and zeros for the rest."""
    capacity = len(jax.tree.leaves(tiles)[0])

    @jax.jit  # Traced once for both the shapes and the loop.
    def run(index: Array) -> PyTree:
        return of_a_tile(jax.tree.map(lambda leaf: leaf[index], tiles))

    def fill(index: Array, outputs: PyTree) -> PyTree:
        def put(output: Array, new: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(output, new, index, 0)

        return jax.tree.map(put, outputs, run(index.astype(jnp.int32)))

    shapes = jax.eval_shape(run, jnp.int32(0))
    empty = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(0, count, fill, empty)


def map_in_tiles(function: Callable[[PyTree], PyTree], items: PyTree, tile: int) -> PyTree:
    """`jax.vmap(function)(items)`."""
    size = len(jax.tree.leaves(items)[0])
    if tile == 1:
        return jax.lax.map(function, items)
    if size <= tile:
        return jax.vmap(function)(items)
    tile = tuning.evened(tile, size)
    count = -(-size // tile)
    # The last item fills up the last tile, so that there is one shape to compile.
    slots = jnp.minimum(jnp.arange(count * tile), size - 1).reshape(count, tile)
    filled = over_tiles(jax.vmap(function), jax.tree.map(lambda leaf: leaf[slots], items), count)
    return jax.tree.map(lambda leaf: leaf.reshape(count * tile, *leaf.shape[2:])[:size], filled)


def _in_shares(function: Callable[[PyTree], PyTree], items: PyTree, size: int, tile: int) -> PyTree:
    """A batch may be sharded, so each device's share is cut into tiles of its own."""
    mesh = jax.sharding.get_abstract_mesh()
    shares = 1 if mesh.manual_axes else math.gcd(size, jax.device_count())
    if shares == 1 or size <= tile:
        return map_in_tiles(function, items, tile)
    parted = jax.tree.map(lambda leaf: leaf.reshape(shares, -1, *leaf.shape[1:]), items)
    tile = tuning.shared_tile(tile, shares)
    found = jax.vmap(lambda share: map_in_tiles(function, share, tile))(parted)
    return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[2:]), found)


def tiled(function: FlatFunction, tile: int, carried: int = 0, depth: int = 1) -> FlatFunction:
    """`function`, with a rule for `depth` nested `vmap`s that keeps its memory within the cache.

    Its first `carried` results renew its first arguments, and are shared wherever those are.
    """
    wrapped, platform = jax.custom_batching.custom_vmap(function), device.platform()

    @wrapped.def_vmap
    @default_promotion()
    @device.tracing_for(platform)
    def rule(size: int, is_batched: list[bool], *arguments: Array) -> tuple[Any, list[bool]]:
        def of_batch(*arguments: Array) -> list[Array]:
            def one(own: dict[int, Array]) -> list[Array]:
                return function(*(own.get(i, same) for i, same in enumerate(arguments)))

            batched = {i: leaf for i, leaf in enumerate(arguments) if is_batched[i]}
            outputs = _in_shares(one, batched, size, tile)
            return [out[0] if i in shared else out for i, out in enumerate(outputs)]

        shared = {i for i in range(carried) if not is_batched[i]}
        outer = (
            of_batch if depth == 1 else tiled(of_batch, max(1, tile // size), carried, depth - 1)
        )
        outputs = outer(*arguments)
        return outputs, [i not in shared for i in range(len(outputs))]

    return wrapped


def in_tiles(compute: Callable[[], PyTree], tile: int) -> PyTree:
    """`compute()`, which under `vmap` runs a tile at a time over whatever it closes over."""
    flat, values, structure = flat_function(compute)
    return jax.tree.unflatten(structure, tiled(flat, tile)(*values))


def renewed_in_tiles(
    renew: Callable[[PyTree], PyTree], carry: PyTree, tile: int, depth: int
) -> Any:
    """`renew(carry)`, likewise."""
    (leaves, structure), (explicit, values) = jax.tree.flatten(carry), lifted(renew, carry)

    def flat(*arrays: Array) -> list[Array]:
        return jax.tree.leaves(explicit(arrays[len(leaves) :], *arrays[: len(leaves)]))

    return jax.tree.unflatten(structure, tiled(flat, tile, len(leaves), depth)(*leaves, *values))


def flat_function(compute: Callable[[], PyTree]) -> tuple[FlatFunction, list[Array], Any]:
    """As a function of the arrays that it closes over; those arrays; and its result's structure."""
    structures = []

    def leaves() -> list[Array]:
        found, structure = jax.tree.flatten(compute())
        structures.append(structure)
        return found

    explicit, values = lifted(leaves)
    return (lambda *values: explicit(values)), values, structures[0]

"""`jax.vmap` over many orbits, carried out a cache-sized tile at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

FlatFunction = Callable[..., list[Array]]


def tiled(function: FlatFunction, tile: int) -> FlatFunction:
    """`function`, with a batching rule that bounds its memory and keeps it in cache."""
    if jax.device_count() > 1:
        return function  # The batch may be sharded, and a loop over tiles would gather it.
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, is_batched: list[bool], *arguments: Array) -> tuple[Any, list[bool]]:
        def one(batched: list[Array]) -> list[Array]:
            remaining = iter(batched)
            pairs = zip(arguments, is_batched, strict=True)
            return function(*(next(remaining) if varies else shared for shared, varies in pairs))

        batched = [leaf for leaf, varies in zip(arguments, is_batched, strict=True) if varies]
        count = -(-size // tile)
        if count <= 1:
            outputs = jax.vmap(one)(batched)
        else:
            # The last orbit fills up the last tile, so that there is one shape to compile.
            index = jnp.minimum(jnp.arange(count * tile), size - 1).reshape(count, tile)
            outputs = jax.lax.map(jax.vmap(one), [leaf[index] for leaf in batched])
            outputs = [leaf.reshape(count * tile, *leaf.shape[2:])[:size] for leaf in outputs]
        return outputs, [True] * len(outputs)

    return wrapped

"""The programs that an H100 would get for a batch of analyses, as the text of their HLO."""

import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxlyap._backend.device import tracing_for
from jaxlyap._base.internals import is_mapped
from jaxlyap._engine import driver
from jaxlyap._tracing.staged import program_for

_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


@functools.cache
def _the_h100() -> NamedSharding:
    facts = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = (
        f"gpu_device_info {{ {facts} cuda_compute_capability {{ major: 9 }} }} "
        'platform_name: "CUDA" runtime_version { major: 13 } dnn_version_info { major: 9 }'
    )
    devices = get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices
    return NamedSharding(Mesh(np.array(devices), ("gpu",)), PartitionSpec())


def _there(shape: tuple[int, ...], dtype: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype, sharding=_the_h100())


def under_jit(function: Callable[[Any], Any], orbits: int) -> str:
    """Compile `function` of so many values of its parameter, as one program."""
    with tracing_for("gpu"):
        return jax.jit(jax.vmap(function)).lower(_there((orbits,), float)).compile().as_text()


class _Found(Exception):
    """This ends a trial run, and holds what was found in it."""


def driven(function: Callable[[Any], Any], values: Any, orbits: int) -> tuple[str, int]:
    """Compile the segment that a long sweep of `function` calls; also give its chunk's length.

    The analysis is run at a few `values` on the CPU, until its main run begins.
    """

    def intercept(advance: Any, carry: Any, run: Any, *rest: Any, **settings: Any) -> Any:
        if run.is_check:
            return call_donating(advance, carry, run, *rest, **settings)
        jitted, arrays = program_for(advance, (carry, run, *rest), settings)
        axes = tuple(0 if is_mapped(array) else None for array in arrays)
        shapes = [_there((orbits,) * is_mapped(a) + a.shape, a.dtype) for a in arrays]
        donated = range(len(jax.tree.leaves(carry)))
        segment = jax.vmap(jitted.function, axes, (None, list(axes[: len(donated)])))
        raise _Found(jax.jit(segment, donate_argnums=donated), shapes, run.chunks().length)

    call_donating = driver.call_donating
    with tracing_for("gpu"), mock.patch.object(driver, "call_donating", intercept):
        try:
            jax.vmap(function)(values)
        except _Found as found:
            segment, shapes, length = found.args
            return segment.lower(*shapes).compile().as_text(), length
    raise ValueError("The analysis has no driven run.")

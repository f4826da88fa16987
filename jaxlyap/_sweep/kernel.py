"""The one compiled program of a sweep: some tiles of orbits on each device."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from .._engine.compiled import cache_key
from . import analyses
from .grid import System

CARRIED = "carried state"
"""The key under which a continuation passes on its final states."""


class Task(eqx.Module):
    """An analysis of a system, at any point of a grid."""

    system: System
    settings: dict[str, Any]
    analysis: Callable[..., Any]

    @property
    def name(self) -> str:
        return getattr(self.analysis, "__name__", type(self.analysis).__name__).strip("<>")

    def __call__(
        self, values: Sequence[Array], carried: Array | None
    ) -> dict[str, analyses.Variable]:
        here = self.system.at(values, carried)
        weight = {} if here["weight"] is None else {"weight": here["weight"]}
        result = self.analysis(here["f"], here["x0"], here["params"], **self.settings, **weight)
        found = analyses.variables(result, self.name, isinstance(here["weight"], list | tuple))
        if carried is not None:
            state = self.system.layout.flatten(analyses.last_state(result, self.name))
            found[CARRIED] = analyses.Variable(state, ())
        return found


def describe(
    task: Task, values: Sequence[np.ndarray], carried: Any
) -> dict[str, analyses.Variable]:
    """The variables of one point, with shapes in place of their values."""
    found: dict[str, analyses.Variable] = {}

    def arrays(*point: Any) -> dict[str, Array]:
        found.update(task(*point))
        return {name: variable.value for name, variable in found.items()}

    shapes = jax.eval_shape(arrays, values, carried)
    return {name: variable._replace(value=shapes[name]) for name, variable in found.items()}


def bytes_per_point(variables: dict[str, analyses.Variable]) -> int:
    return sum(math.prod(v.value.shape) * v.value.dtype.itemsize for v in variables.values())


@functools.lru_cache(maxsize=32)
def _program(structure: Any, static: tuple[Any, ...], _: Hashable, mesh: Mesh) -> Any:
    def on_device(arrays: Task, points: Any, count: Array) -> dict[str, Array]:
        task = eqx.combine(arrays, jax.tree.unflatten(structure, static))

        @jax.jit
        def tile(index: Array) -> dict[str, Array]:
            point = jax.tree.map(lambda leaf: leaf[index], points)
            return jax.vmap(lambda p: {name: v.value for name, v in task(*p).items()})(point)

        def fill(index: Array, out: dict[str, Array]) -> dict[str, Array]:
            put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
            return jax.tree.map(put, out, tile(index))

        capacity, zero = len(points[0][0]), jnp.zeros((), count.dtype)
        shapes = jax.eval_shape(tile, zero)
        empty = jax.tree.map(lambda s: jnp.zeros((capacity, *s.shape), s.dtype), shapes)
        # The count is an argument, so one program serves a grid of any size.
        return jax.lax.fori_loop(zero, count[0], fill, empty)

    split = PartitionSpec("device")
    sweep = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), split, split),
        out_specs=split,
        check_vma=False,
    )
    sweep.__name__ = "sweep"
    is_cpu = mesh.devices.flat[0].platform == "cpu"
    return jax.jit(sweep, compiler_options={"xla_cpu_prefer_vector_width": 512} if is_cpu else None)


class Kernel(NamedTuple):
    """Runs up to `capacity` tiles of `tile` orbits on each device."""

    program: Any
    arrays: Task
    devices: int
    capacity: int
    tile: int

    def slots(self, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For `count` points from `first`: the point in each slot, and the tiles of each device."""
        tiles = -(-count // self.tile)
        share = -(-tiles // self.devices)
        starts = share * np.arange(self.devices)
        tile_in_slot = (starts[:, None] + np.arange(self.capacity)).reshape(-1, 1)
        points = np.minimum(tile_in_slot * self.tile + np.arange(self.tile), max(count - 1, 0))
        return first + points, np.clip(tiles - starts, 0, share).astype(np.int32)

    def __call__(self, points: Any, counts: np.ndarray) -> dict[str, np.ndarray]:
        """The results of the slots that were run, in order."""
        used = (np.arange(self.capacity) < counts[:, None]).ravel()
        results = self.program(self.arrays, points, counts)
        return {n: np.asarray(out)[used].reshape(-1, *out.shape[2:]) for n, out in results.items()}


def build(task: Task, devices: Sequence[Any], capacity: int, tile: int) -> Kernel:
    arrays, static = eqx.partition(task, eqx.is_array)
    leaves, structure = jax.tree.flatten(static)
    mesh = Mesh(np.array(devices), ("device",))
    program = _program(structure, tuple(leaves), cache_key(task), mesh)
    everywhere = NamedSharding(mesh, PartitionSpec())
    return Kernel(program, jax.device_put(arrays, everywhere), len(devices), capacity, tile)

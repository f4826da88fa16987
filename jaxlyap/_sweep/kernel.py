"""The one compiled program of a sweep: some tiles of orbits on each device."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from .._backend import tuning
from .._backend.tiles import map_in_tiles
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
def _program(structure: Any, static: tuple[Any, ...], _: Hashable, mesh: Mesh, tile: int) -> Any:
    def on_device(arrays: Task, points: Any, count: Array) -> dict[str, Array]:
        task = eqx.combine(arrays, jax.tree.unflatten(structure, static))

        def at(point: Any) -> dict[str, Array]:
            return {name: variable.value for name, variable in task(*point).items()}

        # The count is an argument, so one program serves a grid of any size.
        return map_in_tiles(at, points, tile, count[0])

    split = PartitionSpec("device")
    sweep = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), split, split),
        out_specs=split,
        check_vma=False,
    )
    sweep.__name__ = "sweep"
    return jax.jit(sweep, compiler_options=tuning.sweep_options(list(mesh.devices.flat)))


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
        return first + points.ravel(), np.clip(tiles - starts, 0, share).astype(np.int32)

    def __call__(self, points: Any, counts: np.ndarray) -> dict[str, np.ndarray]:
        """The results of the slots that were run, in order."""
        used = np.repeat(np.arange(self.capacity) < counts[:, None], self.tile)
        results = self.program(self.arrays, points, counts)
        return {name: np.asarray(out)[used] for name, out in results.items()}


def build(task: Task, devices: Sequence[Any], capacity: int, tile: int) -> Kernel:
    arrays, static = eqx.partition(task, eqx.is_array)
    leaves, structure = jax.tree.flatten(static)
    mesh = Mesh(np.array(devices), ("device",))
    program = _program(structure, tuple(leaves), cache_key(task), mesh, tile)
    everywhere = NamedSharding(mesh, PartitionSpec())
    return Kernel(program, jax.device_put(arrays, everywhere), len(devices), capacity, tile)

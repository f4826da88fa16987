"""A spell of work on the points of a sweep, a tile at a time."""

import contextlib
import functools
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._backend import limits, meshes, tuning
from .._backend.callback import own_errors
from .._backend.device import platform, tracing_for
from .._backend.modes import default_promotion
from .._backend.tiles import over_tiles
from .._engine import driver
from .._engine.driver import Driver, Paused, Saved
from .._tracing.signature import digest
from .._tracing.staged import program_for
from .fingerprint import versions
from .task import Plan, Point, Pointwise

Results = dict[str, np.ndarray]
_BYTES_PER_CALL, _TILES_PER_CALL = 1 << 22, 64
_SEGMENT = 0.1
_TOO_LARGE = (
    "One point of the sweep does not fit in the device's free memory. Use a smaller `k`, a smaller "
    "observable or fewer `steps` to keep, or stop other programs that use the device."
)


class Pause(NamedTuple):
    """A tile of orbits in mid-run."""

    kernel: str
    """Only a kernel of this name can go on from it."""
    points: int
    share: float
    """Of the runs that have begun, how much is done."""
    carries: list[list[Saved]]

    @property
    def arrays(self) -> list[Any]:
        return [saved.value for carry in self.carries for saved in carry]


class Job(NamedTuple):
    arguments: Point
    """With a leading axis of points."""
    seconds: float
    """When these are up, what is left is handed back."""
    pause: Pause | None


class Outcome(NamedTuple):
    points: int
    results: Results
    """For the first `points` of the job."""
    pause: Pause | None
    """Of those that follow."""
    seconds: float

    def portable(self) -> "Outcome":
        return self._replace(pause=self.pause and portable(self.pause))


def portable(pause: Pause) -> Pause:
    """With plain NumPy arrays of its own."""
    carries = [[saved._replace(value=np.array(saved.value)) for saved in c] for c in pause.carries]
    return pause._replace(carries=carries)


def halvings(platform: str, tile: int) -> dict[str, int]:
    """Return `tile` and each that halving can make of it, by the names of their kernels."""
    tiles = (-(-tile >> times) for times in range((tile - 1).bit_length() + 1))
    return {digest(*versions(), platform, str(each)): each for each in tiles}


class Kernel:
    """Drives one of our analyses over `tile` orbits, and can put it down after any segment."""

    capacity = 1
    """Tiles that it takes at once."""

    def __init__(self, planned: Plan, tile: int):
        """Other threads will work with it, so it notes the caller's contexts."""
        self.tile, self._planned, self._pointwise = tile, planned, planned.pointwise
        self._platform, self._is_x64 = platform(), jax.config.read("jax_enable_x64")
        self._tiles = halvings(self._platform, tile)
        self.name = next(iter(self._tiles))
        self._placed: dict[Any, Pointwise] = {}
        self._kernels = {tile: self}
        self._fitting: dict[Any, int] = {}
        """The narrower tile of each device that has run out of memory."""

    @contextlib.contextmanager
    def _on(self, device: Any) -> Iterator[Pointwise]:
        def put(leaf: Any) -> Any:
            return jax.device_put(leaf, device) if isinstance(leaf, jax.Array) else leaf

        is_usual = device == jax.local_devices()[0]
        with (
            jax.enable_x64(self._is_x64),
            default_promotion(),
            tracing_for(self._platform),
            contextlib.nullcontext() if is_usual else jax.default_device(device),
        ):
            if device not in self._placed:
                self._placed[device] = (
                    self._pointwise if is_usual else jax.tree.map(put, self._pointwise)
                )
            yield self._placed[device]

    def results(self, points: Point, count: int, device: Any, own: Driver) -> dict[str, Array]:
        """Of `capacity` tiles, in which the first `count` points are real."""
        with self._on(device) as pointwise, driver.driven_by(own):
            if self.tile > 1:
                return driver.vmap(functools.partial(pointwise.values, driver=own), points)
            found = pointwise.values(jax.tree.map(lambda leaf: np.asarray(leaf[0]), points), own)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[None], found)

    def work(self, job: Job, device: Any) -> Outcome:
        """Work until the job's time is up. If memory runs out, hand back what was finished.

        The device's later jobs then get half the tile. Paused orbits keep the tile that they had.
        """
        fitting = self._fitting.get(device, self.tile)
        tile = self._tiles.get(job.pause.kernel, fitting) if job.pause else fitting
        if tile not in self._kernels:
            with self._on(device):
                self._kernels[tile] = type(self)(self._planned, tile)
        outcome, has_run_out = self._kernels[tile]._work(job, device)
        if has_run_out:
            self._fitting[device] = min(fitting, -(-tile // 2))
        return outcome

    def _work(self, job: Job, device: Any) -> tuple[Outcome, bool]:
        """Return the outcome with this kernel's own tile, and whether the memory ran out."""
        due, has_run_out = 0.0, False

        def pause_if_due(_: Driver) -> None:
            # Setting up a tile may have taken all the time, so it gets some more, to get on.
            nonlocal due
            due = due or max(deadline, time.perf_counter() + job.seconds / 2)
            if time.perf_counter() > due:
                raise Paused

        total, done, seconds, pause = len(job.arguments[0][0]), 0, 0.0, None
        carries = job.pause.carries if job.pause and job.pause.kernel == self.name else []
        deadline, slots = time.perf_counter() + job.seconds, self.capacity * self.tile
        parts: list[Results] = []
        while done < total and pause is None and (not done or time.perf_counter() < deadline):
            count, due = min(slots, total - done), 0.0
            places = done + np.minimum(np.arange(slots), count - 1)  # The last fills what is left.
            points = jax.tree.map(functools.partial(np.take, indices=places, axis=0), job.arguments)
            own, carries = Driver(pause_if_due, carries, min(_SEGMENT, job.seconds)), []
            try:
                found = self.results(points, count, device, own)
                parts.append({name: np.asarray(values)[:count] for name, values in found.items()})
                done += count
            except Paused:
                pause = Pause(self.name, count, own.taken / max(own.planned, 1), own.carries)
            except Exception as error:
                is_told = self.tile == 1 and isinstance(error, MemoryError)
                if is_told or not limits.is_out_of_memory(error):
                    raise
                if self.tile == 1:
                    raise MemoryError(_TOO_LARGE) from error
                has_run_out = True
                break
            seconds += own.seconds
        joined = jax.tree.map(lambda *all_: np.concatenate(all_), *parts) if parts else {}
        return Outcome(done, joined, pause, seconds), has_run_out


def _sweep(pointwise: Pointwise, points: Point, tiles: Array, *, tile: int) -> dict[str, Array]:
    if len(points[0][0]) == tile:
        return jax.vmap(pointwise.values)(points)
    parted = jax.tree.map(lambda leaf: leaf.reshape(-1, tile, *leaf.shape[1:]), points)
    found = over_tiles(jax.vmap(pointwise.values), parted, tiles)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), found)


_compiling = threading.Lock()


@functools.lru_cache(maxsize=16)
def _compiled(jitted: Any, types: tuple[Any, ...], device: Any) -> Any:
    placed = (kind.update(sharding=meshes.on_one(device)) for kind in types)
    return jitted.function.lower(*placed).compile(tuning.sweep_options([device]))


class WholeKernel(Kernel):
    """Runs any analysis as one program, which stops only between tiles."""

    def __init__(self, planned: Plan, tile: int):
        """Brief tiles go several to a call. Their count is an argument, so any grid can use it."""
        super().__init__(planned, tile)
        fitting = _BYTES_PER_CALL / max(tile * planned.bytes_per_point, 1)
        brief = tuning.brief_work() / max(tuning.work_of_tile(tile, planned.work), 1)
        self.capacity = max(1, int(min(brief, fitting, _TILES_PER_CALL)))
        self._example = jax.tree.map(
            lambda leaf: np.zeros((self.capacity * tile, *leaf.shape), leaf.dtype), planned.point
        )

    def program(self, points: Point, count: int, device: Any) -> tuple[Any, list[Array]]:
        with self._on(device) as pointwise, _compiling:
            arguments = pointwise, points, np.asarray(-(-count // self.tile), np.int32)
            jitted, arrays = program_for(_sweep, arguments, {"tile": self.tile})
            return _compiled(jitted, tuple(map(meshes.plain_type, arrays)), device), arrays

    def bytes_needed(self, device: Any) -> int:
        """Beyond its arguments and results. Only the compiler knows what an analysis keeps."""
        analysis = self.program(self._example, 0, device)[0].memory_analysis()
        return getattr(analysis, "temp_size_in_bytes", 0)

    def results(self, points: Point, count: int, device: Any, own: Driver) -> dict[str, Array]:
        (program, arrays), started = self.program(points, count, device), time.perf_counter()
        with self._on(device), own_errors():
            key, found = jax.block_until_ready(program(*arrays))
        own.seconds = time.perf_counter() - started
        return key.filled(found)


def build(planned: Plan, points: int, tile: int, room: float, device: Any) -> Kernel:
    """For a grid of so many points. The tile is narrowed until it fits in `room` bytes."""
    if planned.pointwise.call is not None and not tuning.sweeps_whole_tiles(
        points, tile, planned.work
    ):
        return Kernel(planned, tile)
    while (
        needed := (kernel := WholeKernel(planned, tile)).bytes_needed(device)
    ) > room and tile > 1:
        tile = max(1, int(0.7 * tile * room / needed))
    return kernel

"""How work is shared out over calls, threads and devices. These choices change only the speed."""

from collections.abc import Sequence
from typing import Any

from .device import is_cpu, memory, platform
from .host import cores

HEAVY = 1000
"""A step of so many operations takes seconds to compile."""
SMALL_STEP = 1e5
"""A CPU computes so many numbers in the time that a GPU takes to launch a function's kernels."""
_FEWEST_ON_A_GPU = 50_000
"""A GPU steps fewer orbits of a small map no faster than so many, since each launch takes time."""


def brief_work() -> float:
    """Return how many numbers a device computes in about a tenth of a second."""
    return 4e8 if is_cpu() else 1e11


def work_of_tile(tile: int, work: float) -> float:
    """Return how many numbers a device could compute in the time that it takes for a tile."""
    return work * (tile if is_cpu() else max(tile, _FEWEST_ON_A_GPU))


def skips_optimiser(orbits: int, arrays: Sequence[Any]) -> bool:
    """Say whether the work before or after a loop is too small to be worth optimising."""
    is_small = orbits <= 64 and sum(array.size for array in arrays) <= 4096
    return is_small and platform(arrays) == "cpu"


def is_over_soon(work: float) -> bool:
    """Say whether optimising a heavy step would take longer than doing so much work without."""
    return work < 1e9


def prefers_one_program(orbits: int, work: float, carry_bytes: float) -> bool:
    """Say whether the orbits of a `vmap` are too many and brief, or too large, to stop among."""
    needed = orbits * carry_bytes
    return (orbits > 4096 and work < 3e5) or (needed > 1e8 and needed > memory() / 8)


def sweeps_whole_tiles(points: int, tile: int, work: float) -> bool:
    """Whether a grid has so many brief tiles that Python between the parts of each would matter."""
    return points > 512 and work_of_tile(tile, work) < 5 * brief_work()


def evened(tile: int, size: int) -> int:
    """Fit a tile to a batch of `size`. A GPU's is so wide that padding the last would matter."""
    return tile if is_cpu() else -(-size // -(-size // tile))


def shared_tile(tile: int, shares: int) -> int:
    """Return the tile for each share of a batch. All may be on one GPU, which a tile fills."""
    return tile if is_cpu() else max(tile // shares, 1)


def donates() -> bool:
    """Say whether a segment of a run overwrites its carry. A CPU's tiles are cheap to copy."""
    return not is_cpu()


def copies_of_a_carry() -> int:
    """Return how many copies of a carry may be alive at once.

    There is always the carry, and what is made from it. If it is not donated, there are also the
    one that the run began with and the one that it was resumed from.
    """
    return 2 if donates() else 4


def room(devices: Sequence[Any]) -> float:
    """The bytes that one call of a sweep's program may take on a device."""
    return memory(devices) / 2 / (cores() if is_cpu(devices) else 1)


def threads(devices: Sequence[Any]) -> list[Any]:
    """The device for each thread of a sweep.

    XLA runs a fused loop on one core. All CPU devices have the same cores, and each would compile.
    """
    return [devices[0]] * cores() if is_cpu(devices) else list(devices)


def sweep_options(devices: Sequence[Any]) -> dict[str, Any]:
    """Return the compiler's options for a sweep. Only an outermost `jit` can set any."""
    return {"xla_cpu_prefer_vector_width": 512} if is_cpu(devices) else {}

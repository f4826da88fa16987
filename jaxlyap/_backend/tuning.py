"""How work is shared out over calls, threads and devices. These choices change only the speed."""

from collections.abc import Sequence
from typing import Any

from .device import is_cpu, memory, platform
from .host import cores

HEAVY = 1000
"""A step of so many operations takes seconds to compile."""


def brief_work() -> float:
    """Return how many numbers a device computes in about a tenth of a second."""
    return 4e8 if is_cpu() else 1e11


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
    return points > 512 and tile * work < 5 * brief_work()


def evened(tile: int, size: int) -> int:
    """Fit a tile to a batch of `size`. A GPU's is so wide that padding the last would matter."""
    return tile if is_cpu() else -(-size // -(-size // tile))


def shared_tile(tile: int, shares: int) -> int:
    """Return the tile for each share of a batch. All may be on one GPU, which a tile fills."""
    return tile if is_cpu() else max(tile // shares, 1)


def sweep_tile(widest: int, share: int, is_costly: bool, has_ensembles: bool) -> int:
    """Return the tile for a grid that has `share` points for each thread and device."""
    if not is_cpu():
        return evened(widest, share)
    if has_ensembles:
        return 1  # They fill the lanes by themselves.
    # Padding a small grid up to a whole tile costs less than compiling for it, unless orbits are
    # long or their results large.
    if share < widest and is_costly:
        return 1 if share < 8 else share
    return widest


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

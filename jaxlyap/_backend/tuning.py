"""Choices that change the speed of the loop and nothing else. See docs/benchmarks.md.

A state has n numbers and k tangent vectors.
"""

import math
from collections.abc import Sequence
from typing import Any

from .device import is_cpu, memory, platform
from .host import cores

_CHUNK = 80
HEAVY = 1000
"""A step of so many operations takes seconds to compile."""


def fits_scalars(n: int, k: int, is_adaptive: bool = False) -> bool:
    """Arrays compile in half the time. But on a GPU each one costs a kernel."""
    return n <= 8 and n * k <= (12 if is_cpu() or is_adaptive else 36)


def splits_arrays() -> bool:
    """Whether to run the arrays within a user's function as scalars too, which a GPU can fuse."""
    return not is_cpu()


def needs_lanes(n: int) -> bool:
    """Whether one orbit's arrays are too short to fill a CPU's vector lanes."""
    return is_cpu() and n <= 8


def prefers_library_qr(k: int) -> bool:
    """Never on a GPU, where jaxlib calls the library once for each matrix of a batch."""
    return k > 150 and is_cpu()


def prefers_cholesky(n: int, k: int) -> bool:
    """On a CPU, once the work outweighs the calls to the library."""
    return k >= 4 and ((n * k >= 3000 and n * k * k >= 5e4) or not is_cpu())


def prefers_inverse() -> bool:
    """And then a product, to a triangular solve with a whole frame."""
    return is_cpu()


def factors_lazily(n: int, k: int) -> bool:
    """A few of many vectors grow at like rates, so they stay well conditioned for several steps."""
    return is_cpu() and n >= 8 * k


def copies_in_loops() -> bool:
    """Whether a loop that turns a frame must copy it, so that its first turn is best spelt out."""
    return is_cpu()


def sums_as_it_goes() -> bool:
    """On a GPU, each array that a loop stores costs a kernel launch in every pass."""
    return not is_cpu()


def per_pass(n: int, k: int, total: int | None) -> int:
    """Steps of a formula in one pass of the loop: what a GPU still fuses into one kernel."""
    return 1 if is_cpu() or (total or math.inf) <= _CHUNK or n * max(k, 1) > 9 else 5


def longest_chunk(is_costly: bool, is_slow: bool) -> int:
    """A costly sink is visited seldom. A run stops only between chunks, so slow steps get few."""
    return 5 * _CHUNK if is_costly else 8 if is_slow else _CHUNK


def chunk_length(n: int, k: int, total: int | None, longest: int, per_pass: int) -> int:
    """Steps between visits to the accumulator, which are also reverse mode's checkpoints."""
    longest = min(longest, max(2**20 // (n * (k + 1)), math.isqrt(total or 0), 1))
    longest = max(longest // per_pass, 1)
    if total is None:
        return longest * per_pass
    passes = -(-total // per_pass)
    # A length that divides the run saves masking the steps past its end.
    for length in range(longest, longest // 2, -1):
        if passes % length == 0:
            return length * per_pass
    return -(-passes // -(-passes // longest)) * per_pass


def brief_work() -> float:
    """How many numbers a device computes in about a tenth of a second."""
    return 4e8 if is_cpu() else 1e11


def goes_singly(n: int, k: int, orbits: int, steps: int) -> bool:
    """Whether adaptive orbits go one by one, in a loop over their stages.

    That compiles several times sooner. But orbits side by side run twice as fast, and so does a
    large frame whose stages are spelt out.
    """
    return is_cpu() and n * k <= 36 and (orbits == 1 or orbits * steps <= 30_000)


def skips_optimiser(orbits: int, arrays: Sequence[Any]) -> bool:
    """For the work before and after a loop."""
    is_small = orbits <= 64 and sum(array.size for array in arrays) <= 4096
    return is_small and platform(arrays) == "cpu"


def is_over_soon(work: float) -> bool:
    """For a heavy step: whether its optimising would take longer than so much work without it."""
    return work < 1e9


def prefers_one_program(orbits: int, work: float, carry_bytes: float) -> bool:
    """For a `vmap`: whether its orbits are too many and too brief, or too large, to stop among."""
    needed = orbits * carry_bytes
    return (orbits > 4096 and work < 3e5) or (needed > 1e8 and needed > memory() / 8)


def sweeps_whole_tiles(points: int, tile: int, work: float) -> bool:
    """Whether a grid has so many brief tiles that Python between the parts of each would matter."""
    return points > 512 and tile * work < 5 * brief_work()


def carry_bytes(n: int, k: int) -> int:
    """Of one orbit in mid-run: two copies of its blocks, and a dozen or so of its frame."""
    return 8 * (600 * max(k, 1) + 16 * n * (k + 1))


def tile(n: int, k: int) -> int:
    """How many orbits of a batch advance together."""
    if not is_cpu():
        return max(1, int(memory() / 2) // carry_bytes(n, k))
    # A large frame fills the vector lanes by itself.
    return 1 if n * k > 64 else max(1, min(64, 2**12 // n))


def evened(tile: int, size: int) -> int:
    """The tile for a batch of `size`. A GPU's is so wide that padding the last would matter."""
    return tile if is_cpu() else -(-size // -(-size // tile))


def shared_tile(tile: int, shares: int) -> int:
    """For each share of a batch. They may all be on one GPU, whose memory a tile fills."""
    return tile if is_cpu() else max(tile // shares, 1)


def sweep_tile(widest: int, share: int, is_costly: bool, has_ensembles: bool) -> int:
    """For a grid with `share` points for each thread and device."""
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


def orbits(n: int, k: int) -> int:
    """How many orbits `estimate` spreads over: enough to fill the lanes, and to gauge an error."""
    if not fits_scalars(n, k):
        return 20
    return 40 if is_cpu() else 500


def threads(devices: Sequence[Any]) -> list[Any]:
    """The device for each thread of a sweep.

    XLA runs a fused loop on one core. All CPU devices have the same cores, and each would compile.
    """
    return [devices[0]] * cores() if is_cpu(devices) else list(devices)


def sweep_options(devices: Sequence[Any]) -> dict[str, Any]:
    """For the compiler. Only an outermost `jit` can set them."""
    return {"xla_cpu_prefer_vector_width": 512} if is_cpu(devices) else {}

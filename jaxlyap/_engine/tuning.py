"""Choices that change the speed of the loop and nothing else. See docs/benchmarks.md."""

import math

import jax

from .._dynamics.problem import Problem
from . import qr
from .spaces import ArraySpace, ScalarSpace

_CHUNK = 80


def is_on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _fits_scalars(n: int, k: int) -> bool:
    # Beyond this, array code is as fast and compiles in half the time.
    return n <= 8 and n * k <= 12


def space(problem: Problem, keeps_R: bool = False) -> ArraySpace:
    """The fastest way to hold and factor the frame of `problem`."""
    n, k, dtype = problem.layout.size, problem.k, problem.layout.dtype
    if _fits_scalars(n, k):
        return ScalarSpace(n, k, dtype, qr.scalar_gram_schmidt, keeps_R)
    method = qr.array_gram_schmidt if k <= 80 and is_on_cpu() else qr.householder
    return ArraySpace(n, k, dtype, method, keeps_R)


def chunk_length(problem: Problem, total: int, is_costly: bool) -> int:
    """Steps between visits to the accumulator, which are also reverse mode's checkpoints."""
    width = problem.layout.size * (problem.k + 1)
    longest = min(_CHUNK * (5 if is_costly else 1), max(2**20 // width, math.isqrt(total), 1))
    if total <= longest:
        return total
    # A length that divides the run saves masking the steps past its end.
    for length in range(longest, longest // 2, -1):
        if total % length == 0:
            return length
    return -(-total // -(-total // longest))


def tile(problem: Problem) -> int:
    return tile_for(problem.layout.size, problem.k)


def tile_for(n: int, k: int) -> int:
    """How many orbits of a batch advance together."""
    if not is_on_cpu():
        return max(1, 2**20 // (n * (k + 1)))  # Wide, to fill the device.
    # A large frame fills the vector lanes by itself.
    return 1 if n * k > 64 else max(1, min(64, 2**12 // n))


def unroll() -> int:
    """Steps in one pass of the loop. A GPU pays a kernel launch for each pass."""
    return 1 if is_on_cpu() else 4

"""Refusing a grid whose results cannot be held."""

import contextlib
import os
from pathlib import Path

_COPIES = 2  # The results, and the file made of them.


def _limit() -> float:
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):  # A container may allow less.
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def check_fits(points: int, bytes_per_point: int = 18) -> None:
    """The default is the least that a spectrum takes, for a check before anything is built."""
    needed = _COPIES * points * bytes_per_point
    if needed > _limit():
        raise MemoryError(
            f"The grid of {points:,} points needs at least {needed / 1e9:,.0f} GB for its "
            f"results, and this machine has {_limit() / 1e9:.0f} GB. Use fewer values, or sweep "
            "it in parts."
        )

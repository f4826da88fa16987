"""How many points of a grid advance together, on the kind of device that does the work."""

from typing import NamedTuple

from .._analysis.sensitivity import sensitivity
from .._backend import tuning
from .._backend.device import is_cpu, platform
from .._engine.form import Batch, bytes_per_orbit, choose_form, widest_tile
from .grid import Grid
from .kernel import halvings
from .task import Plan, Task

_PADDING_WORK, _PADDING_BYTES = 4e10, 1 << 25
"""The most that is worth spending on a whole tile for a small grid, to save compiling for it."""
_GAIN_OF_LANES = 4
"""A whole tile takes at most about a quarter as long as its orbits would, one by one."""
_FILLS_A_GPU = 1 << 20
"""A step on so many coordinates gives each thread of a large GPU a few of them."""


class Machines(NamedTuple):
    """The workers of a sweep, as far as its tile depends on them."""

    workers: int
    room: float
    """Each worker's tile may take so many bytes."""
    may_grow: bool = False
    """Whether more workers may join later."""


class Tiles(NamedTuple):
    """The tiles that a sweep may have on its platform."""

    best: int
    widest: int
    """No wider one fits in the memory, or on a CPU in the cache."""
    platform: str

    def for_store(self, stored: int, paused: set[str]) -> int:
        """Choose for a store that has a tile, and orbits that the kernels in `paused` put down.

        The stored tile is kept if those orbits can go on. CPUs keep it anyway, since the rounding
        of their results depends on it.
        """
        can_go_on = bool(paused & halvings(self.platform, stored).keys())
        is_kept = stored <= self.widest and (can_go_on or self.platform == "cpu")
        return stored if is_kept else self.best


def _goes_singly(planned: Plan, points: int) -> bool:
    if (call := planned.pointwise.call) is None:
        return False
    return choose_form(call.problem, Batch(points, int(call.problem.length))).is_compact


def choose_tiles(task: Task, grid: Grid, planned: Plan, machines: Machines) -> Tiles:
    """Choose under `tracing_for` the workers' platform. `planned` must be made under it too."""
    n = task.system.layout.size
    k = task.settings.get("k") or n
    # The user's own analysis shows its memory only when compiled; its tile is narrowed then.
    held = (planned.footprint.total or bytes_per_orbit(n, k)) + 2 * planned.bytes_per_point
    fitting, share = max(1, int(machines.room // held)), -(-grid.slab_size // machines.workers)
    goes_singly = _goes_singly(planned, grid.slabs * grid.slab_size)
    if is_cpu():
        widest = min(fitting, widest_tile(n, k))
        is_costly = planned.work * widest * grid.slabs > _PADDING_WORK
        is_costly |= widest * held > _PADDING_BYTES
        # The members of an ensemble fill the lanes by themselves.
        goes_singly |= task.analysis is sensitivity
        is_long = planned.work * widest * grid.slabs > tuning.brief_work()
        goes_singly |= is_long and not is_costly and _GAIN_OF_LANES * share < widest
        return Tiles(1 if goes_singly else _on_a_cpu(widest, share, is_costly), widest, "cpu")
    filling = -(-_FILLS_A_GPU // (n * (k + 1))) if machines.may_grow else fitting
    best = 1 if goes_singly else tuning.evened(min(fitting, filling), share)
    return Tiles(best, fitting, platform())


def _on_a_cpu(widest: int, share: int, is_costly: bool) -> int:
    """Pad a small share up to a whole tile, which saves compiling, unless that is costly."""
    if share < widest and is_costly:
        return 1 if share < 8 else share
    return widest

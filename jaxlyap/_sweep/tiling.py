"""How many points of a grid advance together, on the kind of device that does the work."""

from typing import NamedTuple

from .._analysis.sensitivity import sensitivity
from .._backend import tuning
from .._backend.device import is_cpu
from .._engine.form import Batch, bytes_per_orbit, choose_form, widest_tile
from .grid import Grid
from .task import Plan, Task

_PADDING_WORK, _PADDING_BYTES = 4e10, 1 << 25
"""The most that is worth spending on a whole tile for a small grid, to save compiling for it."""
_FILLS_A_GPU = 1 << 20
"""A step on so many coordinates gives each thread of a large GPU a few of them."""
_NEARLY = 0.75
"""A GPU's tile serves as well as the best one if each is at least this share of the other."""


class Machines(NamedTuple):
    """The workers of a sweep, as far as its tile depends on them."""

    workers: int
    room: float
    """Each worker's tile may take so many bytes."""
    may_grow: bool = False
    """Whether more workers may join later."""


class Tiles(NamedTuple):
    """The best tile, and the range of those that serve as well."""

    best: int
    least: int
    most: int

    def after(self, earlier: int) -> int:
        """Keep a store's tile if it serves, so that its paused orbits go on and round alike."""
        return earlier if self.least <= earlier <= self.most else self.best


def _goes_singly(planned: Plan, points: int) -> bool:
    if (call := planned.pointwise.call) is None:
        return False
    return choose_form(call.problem, Batch(points, int(call.problem.length))).is_compact


def choose_tiles(task: Task, grid: Grid, planned: Plan, machines: Machines) -> Tiles:
    """Choose for the device that is being traced for, for which `planned` must have been made."""
    n = task.system.layout.size
    k = task.settings.get("k") or n
    # The user's own analysis shows its memory only when it is compiled, and is narrowed then.
    held = (planned.footprint.total or bytes_per_orbit(n, k)) + 2 * planned.bytes_per_point
    fitting, share = max(1, int(machines.room // held)), -(-grid.slab_size // machines.workers)
    goes_singly = _goes_singly(planned, grid.slabs * grid.slab_size)
    if is_cpu():
        widest = min(fitting, widest_tile(n, k))
        is_costly = planned.work * widest * grid.slabs > _PADDING_WORK
        is_costly |= widest * held > _PADDING_BYTES
        # The members of an ensemble fill the lanes by themselves.
        goes_singly |= task.analysis is sensitivity
        return Tiles(1 if goes_singly else _on_a_cpu(widest, share, is_costly), 1, widest)
    filling = -(-_FILLS_A_GPU // (n * (k + 1))) if machines.may_grow else fitting
    best = 1 if goes_singly else tuning.evened(min(fitting, filling), share)
    return Tiles(best, int(_NEARLY * best), min(fitting, int(best / _NEARLY)))


def _on_a_cpu(widest: int, share: int, is_costly: bool) -> int:
    """Pad a small share up to a whole tile, which saves compiling, unless that is costly."""
    if share < widest and is_costly:
        return 1 if share < 8 else share
    return widest

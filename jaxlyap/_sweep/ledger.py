"""What a sweep has found so far, in memory and in its store."""

import math
import time

import numpy as np
from jaxtyping import Int

from .analyses import Variable
from .grid import Grid
from .kernel import Pause, Results, portable
from .store import Store
from .task import CARRIED

Points = Int[np.ndarray, " point"]
"""By their numbers in the grid, ascending."""
_BETWEEN_SAVES = 2.0
"""A tile in mid-run is saved once in this many seconds."""
_SAVING_SHARE = 0.03
"""Saving takes at most this share of the time, which matters for large states and slow disks."""


class Ledger:
    def __init__(self, grid: Grid, variables: dict[str, Variable]):
        count, self.grid = grid.slabs * grid.slab_size, grid
        self.results = {
            name: np.zeros((count, *variable.value.shape), variable.value.dtype)
            for name, variable in variables.items()
        }
        self._blanks = {name: np.nan for name, variable in variables.items() if variable.is_added}
        self.done = np.zeros(count, bool)
        self.paused: dict[int, tuple[Points, Pause]] = {}
        """By their first points."""
        self._store: Store | None = None
        self._due: dict[int, float] = {}

    def fill(self, store: Store) -> None:
        """Take in the finished blocks of a store."""
        for first, stored in store.blocks():
            block = self._blanks | stored
            if not self.results.keys() <= block.keys():
                continue  # A file that has lost a variable is damaged, and is computed again.
            where = slice(first, first + len(stored["ok"]))
            self.done[where] = True
            for name, values in self.results.items():
                values[where] = block[name]

    def keep_in(self, store: Store) -> None:
        """Take up what it holds, and from now on write to it."""
        self.fill(store)
        self._store, is_taken = store, self.done.copy()
        for points, pause in store.pauses():
            if not is_taken[points].any():
                self.paused[int(points[0])], is_taken[points] = (points, pause), True

    def arguments(self, points: Points) -> tuple[list[np.ndarray], np.ndarray | None]:
        """For points of one slab."""
        if CARRIED not in self.results:
            return self.grid.at(points), None
        earlier = points - self.grid.slab_size
        carried = self.results[CARRIED][earlier]
        return self.grid.at(points), carried if earlier[0] >= 0 else np.full_like(carried, np.nan)

    def add(self, points: Points, block: Results) -> None:
        self.done[points] = True
        for name, values in block.items():
            self.results[name][points] = values
        first, stop = int(points[0]), int(points[-1]) + 1
        if self._store is None:
            return
        # A file holds consecutive points. Ones that were taken over have no state to carry on.
        if self.grid.continued is None and self.done[first:stop].all():
            runs = [(first, stop)]
        else:
            parts = np.split(points, np.flatnonzero(np.diff(points) > 1) + 1)
            runs = [(int(part[0]), int(part[-1]) + 1) for part in parts]
        for start, end in runs:
            self._store.add(start, {name: all_[start:end] for name, all_ in self.results.items()})
        self._due.pop(first, None)
        self._store.drop_pause(first)

    def pause(self, points: Points, pause: Pause, at_once: bool = False) -> None:
        first, now = int(points[0]), time.monotonic()
        self.paused[first] = (points, pause)
        due = self._due.setdefault(first, now + _BETWEEN_SAVES / 2)
        if self._store is not None and (at_once or now >= due):
            self._store.add_pause(points, portable(pause))
            spent = (time.monotonic() - now) * len(self.paused)
            self._due[first] = now + max(_BETWEEN_SAVES, spent / _SAVING_SHARE)

    @property
    def under_way(self) -> float:
        """How many points the tiles in mid-run add up to."""
        return math.fsum(pause.points * pause.share for _, pause in self.paused.values())

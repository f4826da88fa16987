"""Handing out the points of a grid, in jobs that are sized by how long the last ones took."""

import collections
import contextlib
import queue
import time
from concurrent.futures import Future
from typing import Any

import numpy as np

from .._backend.limits import Forecast, bytes_in
from .._base.progress import progress_bar
from .._engine.driver import paced
from .executors.workers import Workers
from .kernel import Job, Outcome, Pause
from .ledger import Ledger, Points

_BYTES_PER_JOB = 1 << 24
_GRACE = 0.6
"""After Ctrl-C or an error, running jobs get this many seconds to hand back what they have."""
_REMEDY = "Use fewer values or `steps`, or more machines."


class _Schedule:
    def __init__(self, ledger: Ledger, workers: Workers, tile: int):
        self.ledger, self.workers, self.tile = ledger, workers, tile
        self.waiting: collections.deque[tuple[Points, Pause | None]] = collections.deque()
        self.running: dict[Future[Outcome], Points] = {}
        self.ended: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
        self.tiles, self.finished, self.seconds = 1, 0, 0.0
        self.most = _BYTES_PER_JOB * len(ledger.done) // (tile * bytes_in(ledger.results))

    def open(self, slab: int) -> None:
        size, paused = self.ledger.grid.slab_size, self.ledger.paused
        is_new = ~self.ledger.done[slab * size : (slab + 1) * size]
        for first in sorted(first for first in paused if first // size == slab):
            self.waiting.append(paused[first])
            is_new[paused[first][0] - slab * size] = False
        if is_new.any():
            self.waiting.append((slab * size + np.flatnonzero(is_new), None))

    def hand_out(self) -> None:
        while self.waiting and len(self.running) < self.workers.places:
            points, pause = self.waiting.popleft()
            # Enough jobs that nobody idles long at the end.
            even = -(-self.ledger.grid.slab_size // (4 * self.tile * self.workers.count))
            count = len(points) if pause else self.tile * max(1, min(self.tiles, even, self.most))
            if count < len(points):
                self.waiting.appendleft((points[count:], None))
            points = points[:count]
            future = self.workers.submit(
                Job(self.ledger.arguments(points), self.workers.seconds, pause)
            )
            self.running[future] = points
            future.add_done_callback(self.ended.put)

    def take_in(self, future: Future[Outcome], is_last: bool = False) -> None:
        points, found = self.running.pop(future), future.result()
        done, rest = points[: found.points], points[found.points :]
        paused, rest = np.split(rest, [found.pause.points if found.pause else 0])
        self.ledger.paused.pop(int(points[0]), None)  # A resumed job has used up its carry.
        if len(rest):
            self.waiting.appendleft((rest, None))
        if found.pause:
            self.ledger.pause(paused, found.pause, is_last)
            self.waiting.appendleft((paused, found.pause))
        if not is_last:
            self.hand_out()  # Before the disk is waited for.
        if found.points:
            self.ledger.add(done, found.results)
            self.tiles = paced(-(-found.points // self.tile), found.seconds, self.workers.seconds)
        self.finished += found.points
        self.seconds += found.seconds

    def wind_up(self) -> None:
        """Keep what can be had at once."""
        deadline = time.monotonic() + _GRACE
        for future in list(self.running):
            if future.cancel():
                del self.running[future]
        with contextlib.suppress(Exception):  # The first error is the one to tell.
            while self.running:
                future = self.ended.get(timeout=max(deadline - time.monotonic(), 0))
                if future in self.running:
                    self.take_in(future, is_last=True)


def _next(ended: queue.SimpleQueue[Any]) -> Any:
    """An endless wait cannot be interrupted on Windows."""
    with contextlib.suppress(queue.Empty):
        return ended.get(timeout=0.5)


def run(ledger: Ledger, workers: Workers, tile: int, progress: bool | None) -> None:
    """Fill in the rest of `ledger`."""
    schedule, before = _Schedule(ledger, workers, tile), int(ledger.done.sum())
    abreast = min(workers.most, -(-ledger.grid.slab_size // tile))
    forecast = Forecast("orbits", _REMEDY)
    with progress_bar(len(ledger.done), "orbit", progress, before) as bar:
        try:
            for slab in range(ledger.grid.slabs):
                schedule.open(slab)
                schedule.hand_out()
                while schedule.running:
                    if future := _next(schedule.ended):
                        schedule.take_in(future)
                    done = schedule.finished + ledger.under_way
                    forecast.check(done, len(ledger.done) - before, schedule.seconds / abreast)
                    bar.n = before + (round(done, 2) if done % 1 else int(done))
                    bar.update(0)
        finally:
            schedule.wind_up()

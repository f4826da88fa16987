"""A sweep from its checked arguments to its dataset: the store first, then workers for the rest."""

import contextlib
import dataclasses
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax

from .._backend import limits, tuning
from .._backend.device import tracing_for
from .._backend.host import cores
from . import dataset, identity, kernel, schedule
from .executors import processes
from .executors.executor import ExecutorWorkers, ask_a_worker, count_workers
from .executors.task_spec import TaskSpec
from .executors.threads import Threads
from .executors.workers import Workers
from .fingerprint import of_trace, record_of
from .grid import Grid
from .ledger import Ledger
from .reuse import take_over
from .store import OUR_VERSIONS, Store, joined
from .task import Plan, Task, plan
from .tiling import Machines, Tiles, choose_tiles

_Hire = Callable[[int], Workers]
"""Starts the workers, for a tile."""


@dataclasses.dataclass
class Client:
    task: Task
    grid: Grid
    planned: Plan
    devices: list[Any]
    executor: Executor | None
    store: str | os.PathLike[str] | None
    earlier: list[str | os.PathLike[str]]
    progress: bool | None
    _cleanup: contextlib.ExitStack = dataclasses.field(default_factory=contextlib.ExitStack)

    def run(self) -> Any:
        with self._cleanup:
            if self.executor is not None:
                return self._lead(self._of_executor)
            if jax.process_count() == 1:
                return self._lead(self._of_this_process)
            return self._among_processes()

    @property
    def _points(self) -> int:
        return self.grid.slabs * self.grid.slab_size

    def _tiles(self, machines: Machines) -> Tiles:
        return choose_tiles(self.task, self.grid, self.planned, machines)

    def _threads(self, tile: int, room: float) -> Threads:
        built = kernel.build(self.planned, self._points, tile, room, self.devices[0])
        threads = Threads(built, tuning.threads(self.devices))
        self._cleanup.callback(threads.close)
        return threads

    def _of_this_process(self) -> tuple[Tiles, _Hire]:
        room, workers = tuning.room(self.devices), len(tuning.threads(self.devices))
        return self._tiles(Machines(workers, room)), lambda tile: self._threads(tile, room)

    def _of_executor(self) -> tuple[Tiles, _Hire]:
        executor = self.executor
        assert executor is not None
        platform, room = ask_a_worker(executor)

        def hire(tile: int) -> Workers:
            return ExecutorWorkers(
                executor, TaskSpec.of(self.task, self.planned, platform, self._points, tile, room)
            )

        # Workers on CPUs get the tile of a local sweep, and so give its numbers.
        count, planned = cores() if platform == "cpu" else count_workers(executor), self.planned
        with tracing_for(platform):
            if platform != self.devices[0].platform:
                planned = plan(self.task, *planned.point)
            machines = Machines(count, room, may_grow=True)
            return choose_tiles(self.task, self.grid, planned, machines), hire

    def _among_processes(self) -> Any:
        dtype, workers = self.task.system.layout.dtype, len(tuning.threads(self.devices))
        trace = of_trace(self.planned.pointwise, dtype, self.grid.values)
        record = {"identity": identity.identity(self.task, self.grid), "fingerprint": trace}
        hello = processes.Hello(workers, tuning.room(self.devices), record)
        if jax.process_index() > 0:
            return processes.follow(hello, self._threads)
        leader = processes.Leader(hello)

        def hire(tile: int) -> Workers:
            leader.begin(tile, self._threads)
            return leader

        try:
            leader.check()
            whole = self._lead(lambda: (self._tiles(Machines(leader.count, leader.room)), hire))
        except BaseException as error:
            leader.end(error)
            raise
        leader.end(whole)
        return whole

    def _lead(self, look_for_workers: Callable[[], tuple[Tiles, _Hire]]) -> Any:
        task, grid, planned = self.task, self.grid, self.planned
        if self.store is None:
            record, store = {"identity": identity.identity(task, grid)}, None
        else:
            record, store = record_of(task, planned, grid), Store(self.store)
            if not store.path.exists():
                self._cleanup.enter_context(store.claimed())
            if (whole := store.finished(record, grid, planned.variables)) is not None:
                return whole
        ledger = Ledger(grid, planned.variables)
        earlier = [take_over(path, task, planned, ledger) for path in self.earlier]
        versions = joined(*filter(None, earlier), OUR_VERSIONS)
        tiles, hire = look_for_workers()
        tile = tiles.best
        if store is not None:
            tile, versions = store.begin(record, grid.labels, tiles), store.note(versions)
            ledger.keep_in(store)
        is_new = store is not None and not any(store.parts.glob("*.npz")) and not ledger.paused
        try:
            if not ledger.done.all():
                schedule.run(ledger, hire(tile), tile, self.progress)
        except limits.TooLong:
            if store is not None and is_new:  # Or the shorter sweep would be refused in its turn.
                store.drop_parts()
            raise
        defaults = identity.defaults(task.analysis)
        whole = dataset.assemble(
            task, grid, planned.variables, ledger.results, record, defaults, versions
        )
        if store is not None:
            store.finish(whole)
        return whole

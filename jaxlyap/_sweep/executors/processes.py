"""The processes of `jax.distributed`. The first leads: it has the schedule and the store."""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax

from ..comparison import other_sweep
from ..kernel import Job, Outcome, portable
from .channel import Channel
from .threads import Threads
from .workers import seconds_afar, worth_sending

_sweeps = itertools.count()
"""All processes make the same calls in the same order."""


class Hello(NamedTuple):
    workers: int
    room: float
    record: dict[str, Any]


class _End(NamedTuple):
    result: Any
    """The dataset, or the leader's exception."""


class _Follower:
    """Another process, as the leader sees it."""

    def __init__(self, name: str):
        self.orders, self._answers = Channel(f"{name}/orders"), Channel(f"{name}/answers")
        self.hello: Hello = self._answers.receive()
        self.count, self._numbers = self.hello.workers, itertools.count()
        self._futures: dict[int, Future[Outcome]] = {}
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def submit(self, job: Job) -> Future[Outcome]:
        future = self._futures[number := next(self._numbers)] = Future()
        future.set_running_or_notify_cancel()
        self.orders.send((number, worth_sending(job)))
        return future

    def _listen(self) -> None:
        for number, found in iter(self._answers.receive, None):
            future = self._futures.pop(number)
            (future.set_result if isinstance(found, Outcome) else future.set_exception)(found)  # type: ignore[operator]

    def dismiss(self, result: Any) -> None:
        """One at a time, since the coordinator holds a message until it is read."""
        self.orders.send(_End(result))
        self._listener.join(0.1 if isinstance(result, KeyboardInterrupt) else None)


class Leader:
    def __init__(self, own: Hello):
        sweep, self._own = next(_sweeps), own
        self._followers = [_Follower(f"{sweep}/{rank}") for rank in range(1, jax.process_count())]
        hellos = [own, *(follower.hello for follower in self._followers)]
        self.count = self.most = self.places = sum(hello.workers for hello in hellos)
        self.room, self.seconds = min(hello.room for hello in hellos), seconds_afar(self.count)
        self._jobs: dict[Any, list[Future[Outcome]]] = {}

    def check(self) -> None:
        for rank, follower in enumerate(self._followers, 1):
            if trouble := other_sweep(self._own.record, follower.hello.record):
                raise ValueError(
                    f"Process {rank} has another sweep than process 0: {trouble}. Make the same "
                    "call in every process."
                )

    def begin(self, tile: int, start: Callable[[int, float], Threads]) -> None:
        for follower in self._followers:
            follower.orders.send((tile, self.room))
        self._threads = start(tile, self.room)
        self._jobs = {workers: [] for workers in (self._threads, *self._followers)}

    def submit(self, job: Job) -> Future[Outcome]:
        for futures in self._jobs.values():
            futures[:] = [future for future in futures if not future.done()]
        workers = min(self._jobs, key=lambda workers: len(self._jobs[workers]) / workers.count)
        if job.pause and workers is not self._threads:
            job = job._replace(pause=portable(job.pause))
        self._jobs[workers].append(workers.submit(job))
        return self._jobs[workers][-1]

    def end(self, result: Any) -> None:
        for follower in self._followers:
            follower.dismiss(result)


def follow(own: Hello, start: Callable[[int, float], Threads]) -> Any:
    """Do the leader's jobs, and give its result. `start` takes the tile and the room."""
    name = f"{next(_sweeps)}/{jax.process_index()}"
    orders, answers = Channel(f"{name}/orders"), Channel(f"{name}/answers")

    def answer(number: int, future: Future[Outcome]) -> None:
        answers.send((number, future.exception() or future.result().portable()))

    answers.send(own)
    if not isinstance(order := orders.receive(), _End):
        ready = functools.cache(functools.partial(start, *order))
        with contextlib.suppress(Exception):  # While the leader compiles. A failure shows below.
            ready()
        while not isinstance(order := orders.receive(), _End):
            try:
                ready().submit(order[1]).add_done_callback(functools.partial(answer, order[0]))
            except Exception as error:  # The leader passes it on to all.
                answers.send((order[0], error))
    answers.send(None)
    if isinstance(order.result, BaseException):
        raise order.result
    return order.result

"""The workers of any `concurrent.futures.Executor`. It places jobs and replaces workers."""

import contextlib
import uuid
import weakref
from concurrent.futures import Executor, Future, InvalidStateError, ProcessPoolExecutor, wait
from typing import Any

from ..._base.checks import warn
from ..kernel import Job, Outcome
from . import remote
from .task_spec import TaskSpec
from .workers import seconds_afar, worth_sending

_ALWAYS_SENT = 1 << 16
"""A spec of more bytes than this goes with the first jobs, and then only to a worker that lacks
it."""
_PATIENCE = 60
_ROLL_CALL = 5
"""A worker that is busy for so many seconds is not counted."""


def check_executor(executor: Any, devices: Any) -> None:
    if hasattr(executor, "get_executor"):
        raise TypeError("`executor` is a Dask client. Pass client.get_executor() instead.")
    if not callable(getattr(executor, "submit", None)) or isinstance(executor, type):
        raise TypeError(f"`executor` must be a concurrent.futures.Executor, not {executor!r}.")
    if devices is not None:
        raise ValueError("Each worker of an `executor` uses its own device. Leave out `devices`.")
    is_unborn = isinstance(executor, ProcessPoolExecutor) and not executor._processes
    if is_unborn and executor._mp_context and executor._mp_context.get_start_method() == "fork":
        raise ValueError(
            "`executor` would fork this process, and a fork of JAX hangs. Make it with "
            'mp_context=multiprocessing.get_context("spawn").'
        )


def ask_a_worker(executor: Executor) -> remote.Machine:
    future = executor.submit(remote.machine)
    try:
        with contextlib.suppress(TimeoutError):
            return future.result(_PATIENCE)
        warn(f"No worker of `executor` has answered in {_PATIENCE} s. Still waiting for one.")
        return future.result()
    except ImportError as error:
        raise ImportError(f"Install jaxlyap where `executor`'s workers run: {error}") from error
    finally:
        future.cancel()


def count_workers(executor: Executor) -> int:
    """Count the workers that are there now, by calling the roll until most answers are repeats."""
    names: set[str] = set()
    calls = 0
    while calls <= 2 * len(names):
        calls = max(8, 4 * len(names))
        asked = [executor.submit(remote.answer_roll_call, uuid.uuid4().hex) for _ in range(calls)]
        answered, late = wait(asked, _ROLL_CALL)
        names |= {future.result() for future in answered}
        for future in late:
            future.cancel()
    return max(len(names), 1)


class ExecutorWorkers:
    """An executor does not say how many it has, so they are counted as they answer."""

    most = 10_000

    def __init__(self, executor: Executor, spec: TaskSpec):
        self._executor, self._spec = executor, spec
        self._seen: set[str] = set()

    @property
    def count(self) -> int:
        return max(len(self._seen), 2)

    @property
    def places(self) -> int:
        """With some to spare, by which newcomers are found."""
        return 8 + 3 * len(self._seen)

    @property
    def seconds(self) -> float:
        return seconds_afar(self.count)

    def submit(self, job: Job) -> Future[Outcome]:
        outcome: Future[Outcome] = Future()
        self._send(worth_sending(job), outcome, self._spec.size < _ALWAYS_SENT or not self._seen)
        return outcome

    def _send(self, job: Job, outcome: Future[Outcome], with_spec: bool) -> None:
        def answered(sent: Future[Any]) -> None:
            with contextlib.suppress(InvalidStateError):  # It was cancelled meanwhile.
                try:
                    name, found = sent.result()
                    if found is not None:
                        self._seen.add(name)
                        outcome.set_result(found)
                    elif not outcome.cancelled():
                        self._send(job, outcome, with_spec=True)
                except BaseException as error:
                    outcome.set_exception(error)

        def recall(outcome: Future[Outcome]) -> None:
            if outcome.cancelled() and (sent := unanswered()) is not None:
                sent.cancel()

        order = remote.Order(self._spec.name, self._spec if with_spec else None, job)
        sent = self._executor.submit(remote.sweep_job, order)
        unanswered = weakref.ref(sent)  # Dask's workers keep a result while its future lives.
        sent.add_done_callback(answered)
        outcome.add_done_callback(recall)

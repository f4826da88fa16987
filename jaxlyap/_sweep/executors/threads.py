"""A thread for each core, or for each GPU."""

import threading
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from ..kernel import Job, Kernel, Outcome


class Threads:
    seconds = 0.25

    def __init__(self, kernel: Kernel, devices: Sequence[Any]):
        """There is a thread for each entry of `devices`."""
        self._kernel, self._free, self._lock = kernel, list(devices), threading.Lock()
        self.count = self.most = self.places = len(devices)
        self._pool = ThreadPoolExecutor(len(devices), "jaxlyap")

    def submit(self, job: Job) -> Future[Outcome]:
        arrays = job.pause.arrays if job.pause else ()
        home = next((array.device for array in arrays if isinstance(array, jax.Array)), None)
        with self._lock:
            device = self._free.pop(self._free.index(home) if home in self._free else 0)
        return self._pool.submit(self._work, job, device)

    def _work(self, job: Job, device: Any) -> Outcome:
        try:
            return self._kernel.work(job, device)
        finally:
            with self._lock:
                self._free.append(device)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

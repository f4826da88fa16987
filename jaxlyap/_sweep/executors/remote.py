"""What runs on an executor's workers."""

import collections
import dataclasses
import os
import socket
import threading
import time
import uuid
from typing import NamedTuple

import jax

from ..._backend import tuning
from ..kernel import Job, Kernel, Outcome
from .task_spec import TaskSpec

_KEPT = 8
_kernels: collections.OrderedDict[str, Kernel] = collections.OrderedDict()
_lock = threading.Lock()


class Machine(NamedTuple):
    platform: str
    room: float


def machine() -> Machine:
    device = jax.local_devices()[0]
    return Machine(device.platform, tuning.room([device]))


def _own_name() -> str:
    return f"{socket.gethostname()}:{os.getpid()}:{threading.get_ident()}"


def answer_roll_call(_: str) -> str:
    """Give this worker's name after a pause, in which the other calls go to other workers.

    The argument differs in each call, or Dask would answer from memory.
    """
    time.sleep(0.05)
    return _own_name()


@dataclasses.dataclass(frozen=True, repr=False)
class Order:
    name: str
    """Of the spec, which is left out if the worker may have it."""
    spec: TaskSpec | None
    job: Job
    number: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)

    def __dask_tokenize__(self) -> str:
        """Or Dask would hash the whole order, and answer an equal one from memory."""
        return self.number


def sweep_job(order: Order) -> tuple[str, Outcome | None]:
    """Who did the job, and its outcome; or None, from a worker that needs the spec."""
    me, name, spec, device = _own_name(), order.name, order.spec, jax.local_devices()[0]
    with _lock:  # The threads of a worker share one compilation.
        if name not in _kernels:
            if spec is None:
                return me, None
            _kernels[name] = spec.kernel(device)
        _kernels.move_to_end(name)
        kernel = _kernels[name]
        if len(_kernels) > _KEPT:
            _kernels.popitem(last=False)
    return me, kernel.work(order.job, device).portable()

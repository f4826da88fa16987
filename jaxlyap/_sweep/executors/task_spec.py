"""All that another process needs to build a sweep's kernel, and to know that it is the same."""

import contextlib
import dataclasses
import pickle
from typing import Any

import jax

from ..._backend.device import tracing_for
from ..._backend.modes import outside_contexts
from ..._tracing.signature import digest
from .. import kernel
from ..comparison import other_program
from ..fingerprint import of_trace
from ..task import Plan, Task, plan
from .pickling import pickles

_INHERITED = (
    "enable_x64",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
)


@dataclasses.dataclass(frozen=True, repr=False)
class TaskSpec:
    tasks: tuple[bytes, ...]
    """The task and a point, pickled in the ways to try."""
    trace: dict[str, Any]
    modes: dict[str, Any]
    platform: str
    points: int
    tile: int
    room: float
    name: str = ""
    size: int = 0

    @classmethod
    def of(
        cls, task: Task, planned: Plan, platform: str, points: int, tile: int, room: float
    ) -> "TaskSpec":
        modes = {name: getattr(jax.config, f"jax_{name}") for name in _INHERITED}
        trace = of_trace(planned.pointwise, task.system.layout.dtype)
        parts = (pickles((task, planned.point)), trace, modes, platform, points, tile, room)
        whole = pickle.dumps(parts)
        return cls(*parts, digest(whole), len(whole))

    def kernel(self, device: Any) -> kernel.Kernel:
        trouble = ""
        with contextlib.ExitStack() as stack:
            for context in (outside_contexts(), tracing_for(self.platform)):
                stack.enter_context(context)
            for name, value in self.modes.items():
                stack.enter_context(getattr(jax, name)(value))
            for pickled in self.tasks:
                try:
                    task, point = pickle.loads(pickled)
                    planned, dtype = plan(task, *point), task.system.layout.dtype
                except Exception as error:  # The user's code may raise anything here.
                    trouble = f"it fails there with {error!r}"
                    continue
                if not (
                    trouble := other_program(self.trace, of_trace(planned.pointwise, dtype), dtype)
                ):
                    return kernel.build(planned, self.points, self.tile, self.room, device)
        raise RuntimeError(
            f"A worker of `executor` cannot run this sweep: {trouble}. Give the workers the same "
            "packages as the client, and pass whatever the map reads through `params`."
        )

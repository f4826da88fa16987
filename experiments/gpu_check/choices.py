"""Choices in the GPU's loop that were made by counting kernels, each timed both ways."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxlyap as jl
from jaxlyap._backend.device import tracing_for

from ..benchmarks import report
from ..benchmarks.forms import with_form
from ..benchmarks.timing import Job, in_a_new_process, race
from ..benchmarks.user_maps import generalised_henon
from .reporting import attempt

_LOOPS_IN_BUFFERS = "--xla_gpu_enable_command_buffer=+WHILE"
_OTHER_FORMS = (
    ("one step in each pass of the loop", 3, {"per_pass": 1}),
    ("a stored series in place of running sums", 3, {"summing": "stored"}),
    ("arrays in place of scalars", 5, {"space": "arrays"}),
    ("one step in each pass of the loop", 5, {"per_pass": 1}),
    ("a test after each of Cholesky's passes", 12, {"quick_passes": 0}),
    ("Gram-Schmidt in place of Cholesky's method", 12, {"factor": "gram-schmidt"}),
)
"""Each entry has a description, the size of the map that it is tried on, and a change of form."""


def _timed(n: int, orbits: int, steps: int, changes: dict[str, Any]) -> tuple[float, list[Any]]:
    def run() -> Any:
        one = partial(jl.spectrum, generalised_henon, np.linspace(0.1, 0.2, n), steps=steps)
        with tracing_for("gpu"):
            return jax.vmap(one)(np.linspace(0.1, 0.3, orbits))

    job = Job(partial(with_form, run, changes), orbits * steps)
    seconds, exponents = race({"alone": job}, rounds=2)["alone"]
    return seconds, np.mean(exponents, axis=0).tolist()


def _with_loops_in_buffers(*arguments: Any) -> tuple[float, list[Any]]:
    """Time a run in a new process, since XLA reads its flags only once."""
    flags = f"{os.environ.get('XLA_FLAGS', '')} {_LOOPS_IN_BUFFERS}".strip()
    with mock.patch.dict(os.environ, XLA_FLAGS=flags):
        return in_a_new_process(_timed, *arguments, {})


def measure(orbits: int, steps: int, deadline: float) -> None:
    def cells(name: str, n: int, other_way: Callable[..., Any]) -> list[str]:
        seconds, answer = _timed(n, orbits, steps, {})
        other_seconds, other_answer = other_way(n, orbits, steps)
        dissent = report.dissent(name, "the usual way", answer, other_answer, 1e-8)
        return [report.duration(seconds), report.ratio(seconds / other_seconds) + dissent]

    report.table(
        f"Choices in the GPU's loop, on {orbits:,} orbits of a map",
        "the other way",
        "the usual time for a step of an orbit",
        "the other way's speed over the usual",
    )
    ways = [("loops in command buffers", 3, _with_loops_in_buffers)]
    ways += [(name, n, partial(_timed, changes=changes)) for name, n, changes in _OTHER_FORMS]
    for name, n, other_way in ways:
        attempt(f"{name}, n = {n}", partial(cells, name, n, other_way), deadline)

"""A sweep on a cluster.

A Dask `LocalCluster` runs a Hénon sweep, with one worker for each core. The workers share the cores
with the client and the scheduler. The second table shows what those two spend together, with 200
steps for each orbit and a store. Its last row has the smallest jobs.
"""

import contextlib
import os
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from distributed import Client, LocalCluster

import jaxlyap as jl
from jaxlyap._sweep.executors import executor as executor_workers

from .memory import peak_megabytes
from .report import dissent, ratio, row, table
from .timing import Job, in_a_new_process, race


@contextlib.contextmanager
def dask() -> Iterator[Executor]:
    """Its scheduler runs in this process, and so counts as part of the client."""
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=os.cpu_count(), threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        yield client.get_executor()


def plane(points: int, steps: int, **more: Any) -> np.ndarray:
    over = {"a": np.linspace(1, 1.4, 1000), "b": np.linspace(0.1, 0.3, points // 1000)}
    data = jl.sweep(jl.systems.Henon(), over=over, steps=steps, progress=False, **more)
    return data.exponents.values[0]


def of_the_client(points: int, seconds_per_job: float) -> tuple[int, float, float, float]:
    """The number of jobs, the client's CPU seconds, and its MB before and after."""
    with dask() as executor, tempfile.TemporaryDirectory() as folder:
        plane(20_000, 200, executor=executor, store=f"{folder}/first.nc")
        before, started, jobs, submit = peak_megabytes(), time.process_time(), [], executor.submit
        executor.submit = lambda *job: jobs.append(None) or submit(*job)
        with mock.patch.object(executor_workers, "seconds_afar", lambda _: seconds_per_job):
            plane(points, 200, executor=executor, store=f"{folder}/second.nc")
        return len(jobs), time.process_time() - started, before, peak_megabytes()


def main(title: str) -> None:
    table(title, "case", "time on Dask", "its speed over a local sweep's")
    with dask() as executor:
        for points, steps in ((50_000, 20_000), (1_000_000, 500)):
            jobs = {
                name: Job(partial(plane, points, steps, executor=where), 1)
                for name, where in (("local", None), ("Dask", executor))
            }
            (local, here), (afar, there) = race(jobs, rounds=2).values()
            case = f"{points:,} orbits of {steps:,} steps"
            row(case, f"{afar:.1f} s", ratio(local / afar) + dissent(case, "Dask", here, there, 0))
    table("The client", "points", "jobs", "CPU time", "peak memory, before and after")
    for points, per_job in ((10**5, 1.0), (10**6, 1.0), (10**7, 1.0), (10**5, 1e-6)):
        count, spent, before, after = in_a_new_process(of_the_client, points, per_job)
        row(f"{points:,}", str(count), f"{spent:.1f} s", f"{before:.0f} to {after:.0f} MB")

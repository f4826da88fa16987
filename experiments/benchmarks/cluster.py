"""A sweep on a Dask cluster of this machine: what it costs beside a local one, and the client."""

import contextlib
import json
import os
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any
from unittest import mock

import numpy as np
from distributed import Client, LocalCluster

import jaxlyap as jl
from jaxlyap._sweep.executors import executor as executor_workers

from .fresh import in_a_new_process, peak_megabytes
from .timing import Job, race, row


@contextlib.contextmanager
def dask() -> Iterator[Executor]:
    """Its scheduler runs in this process, and so counts as part of the client."""
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=os.cpu_count(), threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        yield client.get_executor()


def plane(points: int, steps: int, **more: Any) -> int:
    over = {"a": np.linspace(1, 1.4, 1000), "b": np.linspace(0.1, 0.3, points // 1000)}
    return jl.sweep(jl.systems.Henon(), over=over, steps=steps, progress=False, **more).ok.size


def report_on_the_client(points: int, seconds_per_job: float = 1.0) -> None:
    """Print the number of jobs, the client's CPU seconds, and its MB before and after."""
    with dask() as executor, tempfile.TemporaryDirectory() as folder:
        plane(20_000, 200, executor=executor, store=f"{folder}/first.nc")
        before, started, jobs, submit = peak_megabytes(), time.process_time(), [], executor.submit
        executor.submit = lambda *job: jobs.append(None) or submit(*job)
        with mock.patch.object(executor_workers, "seconds_afar", lambda _: seconds_per_job):
            plane(points, 200, executor=executor, store=f"{folder}/second.nc")
        print(json.dumps([len(jobs), time.process_time() - started, before, peak_megabytes()]))


def of_the_client(*arguments: float) -> list[float]:
    return in_a_new_process(f"import {__name__} as c; c.report_on_the_client{arguments}")


def main() -> None:
    with dask() as executor:
        for points, steps in ((50_000, 20_000), (1_000_000, 500)):
            jobs = {
                name: Job(lambda e=e, size=(points, steps): plane(*size, executor=e), 1e9)
                for name, e in (("local", None), ("Dask", executor))
            }
            local, afar = race(jobs, rounds=3).values()
            case = f"{points:,} orbits of {steps:,} steps: Dask over local"
            row(case, f"{afar / local:.2f}x", f"{afar:.1f} s and {local:.1f} s")
    for points in (10**5, 10**6, 10**7):
        count, spent, before, after = of_the_client(points)
        detail = f"{count} jobs, {spent / points * 1e6:.2f} µs a point; from {before:.0f} MB"
        row(f"the client, for {points:,} points", f"{spent:.1f} s of CPU, {after:.0f} MB", detail)
    count, spent, *_ = of_the_client(10**5, 1e-6)
    row("the client, for each job", f"{spent / count * 1e3:.1f} ms of CPU", f"{count} tiny jobs")

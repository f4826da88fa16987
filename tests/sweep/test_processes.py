"""Sweeps on several devices, and under `jax.distributed` on 127.0.0.1."""

import json
import socket
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ..reference import (
    clean_environment,
    python,
)
from .common import fixed_point_exponents, plane

pytestmark = pytest.mark.slow

ELSEWHERE = """
import json, sys, jax, jaxlyap as jl
jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 1:
    address, rank, store = sys.argv[1:]
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
import numpy as np
data = jl.sweep(
    jl.systems.Henon(), over={"a": np.linspace(0.1, 0.25, 67), "b": np.linspace(0.1, 0.3, 13)},
    steps=300, transient=500, store=store if len(sys.argv) > 1 else None,
)
print("\\n" + json.dumps([jax.device_count(), data.exponents.values.tolist()]))
"""


def assert_agrees(output, devices):
    count, exponents = json.loads(
        next(line for line in output.splitlines() if line[:2] == f"[{devices}")
    )
    here = plane(np.linspace(0.1, 0.25, 67), np.linspace(0.1, 0.3, 13))
    assert count == devices
    assert_allclose(exponents, here.exponents, rtol=0, atol=1e-14)


def test_devices_that_do_not_divide_the_grid():
    assert_agrees(python(ELSEWHERE, JAX_NUM_CPU_DEVICES="3").stdout, 3)


def in_two_processes(program, *arguments, **environment):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", program, address, rank, *arguments],
            env=clean_environment(no_proxy="127.0.0.1", **environment),
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]
    try:
        outputs = [process.communicate(timeout=200)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    return outputs


def test_two_processes_on_loopback(tmp_path):
    for output in in_two_processes(ELSEWHERE, tmp_path / "shared.nc", JAX_NUM_CPU_DEVICES="2"):
        assert_agrees(output, 4)
    assert [path.name for path in tmp_path.iterdir()] == ["shared.nc"]


UNEQUAL_HOSTS = """
import os, sys, time, jax, jaxlyap as jl, numpy as np
from jaxlyap._sweep.kernel import Kernel
jax.config.update("jax_enable_x64", True)
address, rank, folder = sys.argv[1:]
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: 1 + int(rank)])
jax.config.update("jax_num_cpu_devices", 1 + int(rank))
jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
jobs, work = [], Kernel.work
def late(*arguments):  # The other process runs out of work, and has to wait.
    jobs.append(time.sleep(3 * int(rank) * (not jobs)))
    return work(*arguments)
Kernel.work = late
def sweep(store=f"{folder}/{rank}.nc", steps=6e6, a=0.2, least=0.1):
    over = {"b": np.linspace(least, 0.3, 17)}
    return jl.sweep(jl.systems.Henon(a=a), over=over, steps=steps, transient=500, store=store)
data = sweep()
for mistake, message in (
    ({"steps": 9}, "different sweep"),
    ({"a": float(rank)}, "another sweep"),
    ({"least": 0.1 + 0.05 * int(rank), "store": None}, "its grid.b"),
):
    try:
        sys.exit(sweep(**mistake))
    except ValueError as error:
        assert message in str(error)
assert jobs and data.identical(sweep())
print("\\n", data.exponents.values.tolist())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs to restrict a process to one core")
@pytest.mark.lowest
def test_two_processes_with_unequal_cores_and_devices(tmp_path):
    exact = fixed_point_exponents(0.2, np.linspace(0.1, 0.3, 17))
    for output in in_two_processes(UNEQUAL_HOSTS, tmp_path):
        assert_allclose(json.loads(output.splitlines()[-1]), exact, atol=1e-11)
    assert [path.name for path in tmp_path.iterdir()] == ["0.nc"]

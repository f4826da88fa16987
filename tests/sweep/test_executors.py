"""Sweeps on an executor: Dask's on 127.0.0.1, and the standard library's."""

import dataclasses
import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import equinox as eqx
import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap._sweep.executors import executor, remote
from jaxlyap._sweep.store import Store

from ..reference import (
    clean_environment,
)

CHAOS = {"over": {"r": np.linspace(3.6, 4, 64 * 100)}, "steps": 50_000, "progress": False}


def chaos(**more):
    return jl.sweep(jl.systems.Logistic(), **CHAOS, **more)


@pytest.fixture(scope="module")
def unbroken():
    return chaos()


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def count_compilations():
    def listener(event, _, **details):
        if event.endswith("backend_compile_duration") and "sweep" in details.get("fun_name", ""):
            sys.sweeps_compiled += 1

    sys.sweeps_compiled = 0
    jax.monitoring.register_event_duration_secs_listener(listener)


CLIENT = """
import sys, jax, jaxlyap
from distributed import Client
jax.config.update("jax_enable_x64", True)
from tests.sweep.test_executors import chaos
chaos(store=sys.argv[2], executor=Client(sys.argv[1]).get_executor())
"""


@pytest.mark.slow
def test_the_client_is_killed_and_then_a_worker(client, unbroken, tmp_path, monkeypatch):
    path = tmp_path / "s.nc"
    client.run(count_compilations)
    command = [sys.executable, "-c", CLIENT, client.scheduler.address, path]
    with subprocess.Popen(command, env=clean_environment(no_proxy="127.0.0.1")) as child:
        while len(list(tmp_path.rglob("*.npz"))) < 2:
            assert child.poll() is None
            time.sleep(0.01)
        child.kill()
    kept = sum(len(block["ok"]) for _, block in Store(path).blocks())
    (victim, process), (survivor, _) = client.run(os.getpid).items()
    add, added = Store.add, []

    def add_and_kill(store, first, block):
        added.append(len(block["ok"]))
        if len(added) == 1:
            os.kill(process, signal.SIGKILL)
            client.cluster.scale(3)
        add(store, first, block)

    monkeypatch.setattr(Store, "add", add_and_kill)
    data = chaos(store=path, executor=client.get_executor())
    assert 0 < kept == data.ok.size - sum(added) < data.ok.size
    assert data.exponents.dtype == np.float64 and victim not in client.nthreads()
    xr.testing.assert_equal(data, unbroken)
    assert len(client.futures) <= 1  # Or the workers would pile up results.
    assert client.run(lambda: sys.sweeps_compiled, workers=[survivor]) == {survivor: 1}


def test_workers_need_none_of_the_users_files(client, tmp_path, monkeypatch):
    (tmp_path / "my_maps.py").write_text("GAIN = 5\ndef scale(x):\n    return GAIN * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    my_maps = importlib.import_module("my_maps")
    my_maps.GAIN = 3

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Offset:
        value: float

    class Line(eqx.Module):
        slope: float
        table: np.ndarray
        index: int = eqx.field(static=True)

        def __call__(self, x, offset):
            return my_maps.scale(self.slope * x) + offset.value + self.table[self.index]

    slopes = np.linspace(0, 1, 3000)
    data = jl.sweep(
        Line(0.0, np.arange(1e5), 7), 1.0, Offset(0.1), over={"slope": slopes}, analysis="orbit",
        steps=2, executor=client.get_executor(),
    )  # fmt: skip
    assert_allclose(data.orbit[:, 1], 3 * slopes + 7.1, rtol=1e-15)
    with pytest.raises(TypeError, match=r"client.get_executor\(\)"):
        chaos(executor=client)


def long_orbits(**more):
    over = {"r": [3.7, 3.8], "x0": [0.2]}
    return jl.sweep(
        jl.systems.Logistic(), over=over, continuation="r", analysis="orbit", steps=2,
        transient=2e8, progress=False, **more,
    )  # fmt: skip


@pytest.mark.slow
def test_long_orbits_pass_between_workers_and_a_newcomer_gets_the_recipe(monkeypatch):
    def forgetful(order):
        paused.append(order.job.pause is not None)
        if len(paused) == 2:
            remote._kernels.clear()
        return sweep_job(order)

    paused, sweep_job = [], remote.sweep_job
    monkeypatch.setattr(remote, "sweep_job", forgetful)
    monkeypatch.setattr(executor, "_ALWAYS_SENT", 0)
    monkeypatch.setattr(executor, "seconds_afar", lambda _: 0.02)
    with ThreadPoolExecutor(2) as pool:
        data = long_orbits(executor=pool)
    assert sum(paused) > 2
    xr.testing.assert_equal(data, long_orbits())


def test_a_worker_whose_map_differs_gives_no_numbers():
    class Changes:  # On the way, as a file that is not the same there might.
        def __reduce__(self):
            return str, ()

    def f(x, r):
        return r * x * (1 if isinstance(setting, Changes) else 2)

    setting = Changes()
    with ThreadPoolExecutor(1) as pool, pytest.raises(RuntimeError, match="equations.*differ"):
        jl.sweep(f, 1.0, 1.0, over={"params": [1]}, analysis="orbit", steps=2, executor=pool)


@pytest.mark.slow
def test_a_pool_of_processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        settings = {"over": {"params": [0.1]}, "analysis": "orbit", "steps": 2, "executor": pool}
        assert jl.sweep(lambda x, r: r * x, 1.0, 1.0, **settings).orbit[0, 1] == 0.1
        lock = threading.Lock()
        with pytest.raises(TypeError, match="cannot be sent.*lock"):
            jl.sweep(lambda x, r: lock and r * x, 1.0, 1.0, **settings)
        with pytest.raises(ValueError, match="Leave out `devices`"):
            chaos(executor=pool, devices=jax.devices())
    with pytest.raises(TypeError, match="concurrent.futures.Executor"):
        chaos(executor="dask")
    if "fork" in multiprocessing.get_all_start_methods():
        with pytest.raises(ValueError, match="spawn"):
            chaos(executor=ProcessPoolExecutor(1, multiprocessing.get_context("fork")))

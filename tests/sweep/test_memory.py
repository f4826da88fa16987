"""Sweeps in the GPU's form, on a CPU whose memory is pretended to be small."""

import contextlib
import importlib
import json
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap._backend import device, tuning
from jaxlyap._engine import driver
from jaxlyap._sweep import client, kernel, ledger
from jaxlyap._sweep.executors import remote
from jaxlyap._sweep.executors.threads import Threads
from jaxlyap._sweep.store import Store

LOGISTIC = jl.systems.Logistic()
ROOM_FOR_HALF = 1.5e6
"""This holds some 300 spectra of a map of one dimension, and so 500 go in two tiles."""
OUT_OF_MEMORY = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1073741824 bytes."


def pretend_a_gpu(monkeypatch, room=1e9):
    module = importlib.import_module("jaxlyap._sweep.sweep")
    monkeypatch.setattr(module, "tracing_for", lambda _: device.tracing_for("gpu"))
    monkeypatch.setattr(tuning, "room", lambda devices: room)
    monkeypatch.setattr(tuning, "threads", lambda devices: list(devices))


def rates(count):
    return np.linspace(2.3, 2.9, count)


def fixed_points(count, steps=200, **more):
    """Sweep the logistic map where its exponent is ln |2 - r|, and check that."""
    data = jl.sweep(LOGISTIC, over={"r": rates(count)}, steps=steps, transient=600, **more)
    assert_allclose(data.exponents[:, 0], np.log(rates(count) - 2), atol=1e-12)
    return data


def watch_tiles(monkeypatch, before=lambda kernel, own, done: None):
    """Collect the tile and the number of points of each tile that is finished."""
    done = []

    def watch(kind):
        def watched(self, points, count, place, own):
            before(self, own, done)
            found = results(self, points, count, place, own)
            done.append((self.tile, count))
            return found

        results = kind.results
        monkeypatch.setattr(kind, "results", watched)

    watch(kernel.Kernel), watch(kernel.WholeKernel)
    return done


def live_bytes():
    return sum({a.unsafe_buffer_pointer(): a.nbytes for a in jax.live_arrays()}.values())


def harmonics(x):
    return jnp.cos(np.arange(30) * x)


LARGE = {
    "a long run": ("spectrum", {"steps": 20_000}, 2e5),
    "an observable": ("birkhoff_average", {"steps": 2000, "observable": harmonics}, 6e5),
    "estimate": ("estimate", {"tol": 2e-3}, 1e6),
    "sensitivity": ("sensitivity", {"steps": 300, "method": "ensemble", "ensemble": 64}, 1.5e6),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LARGE)
def test_what_is_alive_in_mid_run_fits_the_room_and_fills_a_fair_part_of_it(name, monkeypatch):
    def measuring(function, *arguments, **settings):
        after = call_donating(function, *arguments, **settings)
        alive.append(live_bytes() - others)
        return after

    (analysis, settings, room), alive, call_donating = LARGE[name], [], driver.call_donating
    pretend_a_gpu(monkeypatch, room)
    monkeypatch.setattr(driver, "call_donating", measuring)
    monkeypatch.setattr(Threads, "seconds", 0.002)  # So that tiles are put down and taken up.
    done, others = watch_tiles(monkeypatch), live_bytes()
    over = {"r": np.linspace(3.95, 4, 100 if name == "a long run" else 12)}
    jl.sweep(LOGISTIC, over=over, analysis=analysis, **settings)
    assert len(done) > 1 and done[0][0] > 1
    assert room / 12 < max(alive) < 0.6 * room


def test_a_donated_carry_is_never_one_that_the_caller_holds():
    x0 = jnp.array([0.3])
    with device.tracing_for("gpu"):
        states = jl.orbit(lambda x: x + 1, x0, steps=300_000)  # This takes three pages.
    assert_allclose(np.diff(states[:, 0]), 1)
    assert x0[0] == 0.3


@pytest.mark.slow
@pytest.mark.parametrize("is_whole", [True, False], ids=["one program", "driven"])
def test_a_device_that_runs_out_halves_its_tile_and_repeats_no_point(is_whole, monkeypatch):
    def run_out(kernel, own, done):
        if kernel.tile > (5 if len(done) < 2 else 3):
            raise jax.errors.JaxRuntimeError(OUT_OF_MEMORY)

    pretend_a_gpu(monkeypatch)
    monkeypatch.setattr(kernel, "_TILES_PER_CALL", 1)
    monkeypatch.setattr(tuning, "sweeps_whole_tiles", lambda *_: is_whole)
    done = watch_tiles(monkeypatch, run_out)
    fixed_points(17)
    assert done == [(5, 5), (5, 5), (3, 3), (3, 3), (3, 1)]


def test_a_device_that_runs_out_leaves_the_others_their_tile(monkeypatch):
    def work(self, job, place):
        return self.tile, place == "small"

    monkeypatch.setattr(kernel.Kernel, "_work", work)
    monkeypatch.setattr(kernel.Kernel, "_on", lambda *_: contextlib.nullcontext())
    whole, fresh = kernel.Kernel(mock.Mock(), 8), kernel.Job(None, 1, None)
    paused = fresh._replace(pause=kernel.Pause(whole.name, 8, 0.5, []))
    jobs = [(fresh, "small"), (fresh, "small"), (paused, "large"), (fresh, "large")]
    assert [whole.work(*job) for job in jobs] == [8, 4, 8, 8]


def test_a_point_that_never_fits_gets_a_remedy(monkeypatch):
    def run_out(*_):
        raise ValueError(OUT_OF_MEMORY)

    watch_tiles(monkeypatch, run_out)
    with pytest.raises(MemoryError, match="One point of the sweep does not fit.*smaller `k`"):
        fixed_points(9)


@pytest.mark.slow
@pytest.mark.parametrize("gpus", [1, 3])
def test_a_halved_tile_goes_on_from_its_pause_on_any_number_of_gpus(gpus, tmp_path, monkeypatch):
    def run_out(kernel, own, done):
        if kernel.tile > 3:
            raise jax.errors.JaxRuntimeError(OUT_OF_MEMORY)
        starts.append(int(own.carries[0][0].value) if own.carries else 0)

    def die_after_saving(*arguments):
        add_pause(*arguments)
        raise SystemExit

    add_pause, starts = Store.add_pause, []
    pretend_a_gpu(monkeypatch)
    watch_tiles(monkeypatch, run_out)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Threads, "seconds", 1e-6)
        patch.setattr(ledger, "_BETWEEN_SAVES", 0)
        patch.setattr(Store, "add_pause", die_after_saving)
        fixed_points(6, 100_000, store=tmp_path / "s.nc")
    starts.clear()
    monkeypatch.setattr(tuning, "threads", lambda devices: gpus * list(devices))
    fixed_points(6, 100_000, store=tmp_path / "s.nc")
    assert starts.count(0) == 1  # Only the second of the two halves begins anew.


@pytest.mark.slow
@pytest.mark.parametrize("devices", [("cpu", "gpu"), ("gpu", "cpu")], ids="-then-".join)
def test_a_store_takes_the_tile_of_the_device_that_resumes_it(devices, tmp_path, monkeypatch):
    def stop_after_some(kernel, own, done):
        if done:
            raise InterruptedError

    path, tiles = tmp_path / "s.nc", {"cpu": 64, "gpu": 250}
    monkeypatch.setattr(tuning, "threads", lambda devices: list(devices))
    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        if devices[0] == "gpu":
            pretend_a_gpu(patch, ROOM_FOR_HALF)
        patch.setattr(Threads, "seconds", 100)
        watch_tiles(patch, stop_after_some)
        fixed_points(500, store=path)
    kept = sum(len(block["ok"]) for _, block in Store(path).blocks())
    assert kept == tiles[devices[0]]
    assert json.loads((tmp_path / "s.nc.parts" / "manifest.json").read_text())["tile"] == kept
    Store(path).add_pause(np.arange(490, 492), kernel.Pause("the other device's", 2, 0.5, []))
    if devices[1] == "gpu":
        pretend_a_gpu(monkeypatch, ROOM_FOR_HALF)
    done, tile = watch_tiles(monkeypatch), tiles[devices[1]]
    fixed_points(500, store=path)
    assert done == [(tile, min(tile, 500 - first)) for first in range(kept, 500, tile)]


@pytest.mark.parametrize(("workers", "points", "tiles"), [(1, 900, 1), (3, 900, 3), (1, 10**6, 2)])
def test_each_gpu_of_an_executor_gets_a_share(workers, points, tiles, monkeypatch):
    def stop(executor, spec):
        raise InterruptedError(spec.tile)

    monkeypatch.setattr(remote, "machine", lambda: remote.Machine("gpu", 4e10))
    monkeypatch.setattr(client, "ExecutorWorkers", stop)
    with ThreadPoolExecutor(workers) as pool, pytest.raises(InterruptedError) as caught:
        fixed_points(points, executor=pool)
    assert caught.value.args == (points // tiles,)


def test_a_few_long_orbits_on_a_gpu_can_be_stopped(monkeypatch):
    def stop(kernel, *_):
        raise InterruptedError(type(kernel), kernel.tile)

    pretend_a_gpu(monkeypatch)
    watch_tiles(monkeypatch, stop)
    with pytest.raises(InterruptedError) as caught:
        fixed_points(600, 5e6)
    assert caught.value.args == (kernel.Kernel, 600)

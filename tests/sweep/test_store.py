"""Nothing is lost, and nothing is overwritten."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr

import jaxlyap as jl
from jaxlyap._sweep import kernel, ledger
from jaxlyap._sweep.executors.threads import Threads
from jaxlyap._sweep.store import Store

from ..reference import (
    clean_environment,
)
from .common import count_tiles, run

LONG = {"over": {"a": np.linspace(1, 1.4, 1920)}, "steps": 20_000}
CHILD = """
import signal, sys, jax, jaxlyap
signal.signal(signal.SIGINT, signal.default_int_handler)
jax.config.update("jax_enable_x64", True)
from tests.sweep.test_store import LONG, run
run(sys.argv[1], **LONG)
"""


@pytest.mark.parametrize("package", ["h5netcdf", "h5py"])
def test_a_missing_writer_is_named_before_any_work(package, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    tiles = count_tiles(monkeypatch)
    with pytest.raises(ModuleNotFoundError, match=f"`store`.*pip install {package}"):
        run(tmp_path / "sweep.nc")
    assert not tiles and not any(tmp_path.iterdir())


@pytest.mark.slow
def test_it_resumes_after_ctrl_c_and_after_kill_9(tmp_path, monkeypatch):
    path, parts, kept = tmp_path / "long.nc", tmp_path / "long.nc.parts", 0
    for number in (signal.SIGINT, signal.SIGKILL):
        child = subprocess.Popen(
            [sys.executable, "-c", CHILD, path],
            env=clean_environment(),
            stderr=subprocess.DEVNULL,
        )
        while len(list(parts.glob("*.npz"))) < kept + 2:
            assert child.poll() is None
            time.sleep(0.01)
        child.send_signal(number)
        assert child.wait(60) != 0 and not path.exists()
        kept = len(list(parts.glob("*.npz")))
    tiles = count_tiles(monkeypatch)
    resumed = run(path, **LONG)
    assert sum(tiles) <= 30 - kept and not parts.exists()
    xr.testing.assert_equal(resumed, run(None, **LONG))
    xr.testing.assert_identical(resumed, xr.load_dataset(path))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("writes", "changes"),
    [
        (5, {}),
        (5, {"over": {"a": np.linspace(1, 1.4, 9)}, "continuation": True}),
        (11, {"over": {"a": np.linspace(1, 1.4, 9)}, "continuation": True}),
    ],
    ids=["plain", "continuation", "last write"],
)
def test_it_resumes_after_a_full_disk(tmp_path, monkeypatch, writes, changes):
    room = iter(range(writes))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="No space left.*same call again"):
            run(tmp_path / "s.nc", **changes)
    blocks = sorted((tmp_path / "s.nc.parts").glob("*.npz"))
    assert len(blocks) == writes - 2 and not list(tmp_path.rglob("*.tmp"))
    with pytest.raises(ValueError, match="settings.steps is 200 there and 300 here"):
        run(tmp_path / "s.nc", steps=300, **changes)
    blocks[0].write_bytes(blocks[0].read_bytes()[:50])  # Damage costs only that block.
    xr.testing.assert_equal(run(tmp_path / "s.nc", **changes), run(None, **changes))


@pytest.mark.lowest
def test_a_finished_store_is_only_read(finished, monkeypatch):
    tiles = count_tiles(monkeypatch)
    assert run(finished, steps=2e2, weight="wba").ok.dtype == bool and not tiles


def test_other_files_and_newer_formats_are_left_alone(tmp_path, finished):
    notes, newer = tmp_path / "notes.nc", tmp_path / "newer.nc"
    notes.write_text("mine")
    xr.load_dataset(finished).assign_attrs(jaxlyap_format=2).to_netcdf(newer)
    for path, message in ((notes, "not a jaxlyap store"), (newer, "needs a newer jaxlyap")):
        with pytest.raises(ValueError, match=message):
            run(path)
    assert notes.read_text() == "mine"


@pytest.mark.slow
def test_a_long_orbit_goes_on_from_where_it_was_lost(tmp_path, monkeypatch):
    def sweep(store):
        over = {"r": [3.8, 3.9]}
        return jl.sweep(jl.systems.Logistic(), over=over, steps=2e7, store=store, progress=False)

    def die_after_saving(*arguments):
        add_pause(*arguments)
        monkeypatch.setattr(Store, "add_pause", lambda *_: None)
        raise SystemExit

    add_pause, results, starts = Store.add_pause, kernel.Kernel.results, []
    monkeypatch.setattr(Threads, "seconds", 0.01)
    monkeypatch.setattr(ledger, "_BETWEEN_SAVES", 0.02)
    monkeypatch.setattr(Store, "add_pause", die_after_saving)
    with pytest.raises(SystemExit):
        sweep(tmp_path / "s.nc")
    ((points, pause),) = Store(tmp_path / "s.nc").pauses()
    assert 0 < pause.share < 1

    def noting(self, at, count, device, driver):
        if at[0][0][0] == [3.8, 3.9][points[0]]:
            starts.append(driver.carries[0][0].value if driver.carries else 0)
        return results(self, at, count, device, driver)

    shutil.copytree(tmp_path / "s.nc.parts", tmp_path / "other.nc.parts")
    monkeypatch.setattr(kernel.Kernel, "results", noting)
    resumed = sweep(tmp_path / "s.nc")
    assert min(starts) == round(pause.share * 2e7)
    # After an upgrade the state means nothing, and the orbit starts again.
    add_pause(Store(tmp_path / "other.nc"), points, pause._replace(kernel="another"))
    xr.testing.assert_identical(resumed, sweep(tmp_path / "other.nc"))
    assert min(starts) == 0


def test_a_second_sweep_on_a_store_is_told_and_harms_nothing(tmp_path, monkeypatch, finished):
    def add_and_intrude(*arguments):
        monkeypatch.undo()
        with pytest.raises(BlockingIOError, match="Another sweep is already running"):
            run(tmp_path / "s.nc")
        told.append(Store.add(*arguments))

    told = []
    monkeypatch.setattr(Store, "add", add_and_intrude)
    xr.testing.assert_identical(run(tmp_path / "s.nc"), xr.load_dataset(finished))
    assert told and [path.name for path in tmp_path.iterdir()] == ["s.nc"]


def test_the_parts_stay_until_the_folder_is_synced(tmp_path, monkeypatch):
    def fsync(descriptor):
        if os.path.samestat(os.fstat(descriptor), tmp_path.stat()):
            seen.append(((tmp_path / "s.nc").exists(), any(tmp_path.rglob("*.npz"))))

    seen = []
    monkeypatch.setattr(os, "fsync", fsync)
    run(tmp_path / "s.nc")
    assert seen == [(True, True)]


@pytest.mark.parametrize(
    "edit",
    [
        lambda data: data.isel(a=slice(0, 300)),
        lambda data: data.isel(a=0, drop=True),
        lambda data: data.isel(a=slice(None, None, -1)),
        lambda data: data.isel(exponent=[0]),
        lambda data: data.drop_vars("error"),
    ],
    ids=["cut", "one point", "reversed", "one exponent", "no error"],
)
def test_a_store_that_was_edited_is_not_returned_as_the_whole(tmp_path, edit):
    run(path := tmp_path / "s.nc")
    edit(xr.load_dataset(path, engine="h5netcdf")).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="has been edited.*left as it is"):
        run(path)

"""Nothing is lost, and nothing is overwritten."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxlyap as jl
from jaxlyap._sweep import kernel

from .reference import HENON, ROOT, clean_environment, henon


def run(store, f=henon, **changes):
    settings = {
        "over": {"a": np.linspace(1, 1.5, 700)},
        "x0": [0.1, 0.1],
        "params": HENON,
        "steps": 200,
    }
    return jl.sweep(f, store=store, **settings | changes)


LONG = {"over": {"a": np.linspace(1, 1.4, 1920)}, "steps": 20_000}
CHILD = """
import signal, sys, jax, jaxlyap
signal.signal(signal.SIGINT, signal.default_int_handler)
jax.config.update("jax_enable_x64", True)
from tests.test_store import LONG, run
run(sys.argv[1], **LONG)
"""


def count_tiles(monkeypatch):
    """Collects how many tiles each call of the compiled program runs."""
    tiles, call = [], kernel.Kernel.__call__

    def counting(self, points, counts):
        tiles.append(counts.sum())
        return call(self, points, counts)

    monkeypatch.setattr(kernel.Kernel, "__call__", counting)
    return tiles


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


@pytest.mark.parametrize(
    ("writes", "changes"),
    [
        (4, {}),
        (4, {"over": {"a": np.linspace(1, 1.4, 9)}, "continuation": True}),
        (10, {"over": {"a": np.linspace(1, 1.4, 9)}, "continuation": True}),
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
    assert len(blocks) == writes - 1 and not list(tmp_path.rglob("*.tmp"))
    with pytest.raises(ValueError, match="settings.steps is 200 there and 300 here"):
        run(tmp_path / "s.nc", steps=300, **changes)
    blocks[0].write_bytes(blocks[0].read_bytes()[:50])  # Damage costs only that block.
    xr.testing.assert_equal(run(tmp_path / "s.nc", **changes), run(None, **changes))


def renamed(f):
    f.__name__ = "henon"
    return f


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "done.nc"
    run(path)
    return path


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transient": 5}, 'settings.transient is "unset" there and 5 here'),
        ({"params": {"a": 1.4, "b": 0.31}}, "params.b is 0.3 there and 0.31 here"),
        ({"x0": [0.1, 0.2]}, "x0 is"),
        ({"over": {"a": np.linspace(1, 1.4, 700)}}, "grid.a is .700 values from 1 to 1.5"),
        ({"f": lambda x, p: henon(x, p)}, 'map is "henon" there'),
        ({"f": renamed(lambda x, p: henon(x, p) * (1 + 1e-6))}, "different equations"),
        ({"f": renamed(lambda x, p: jnp.where(x[0] > 99, 0, henon(x, p)))}, "different equations"),
    ],
)
def test_a_different_sweep_is_refused(finished, changes, message):
    before = finished.read_bytes()
    with pytest.raises(ValueError, match=message):
        run(finished, **changes)
    assert finished.read_bytes() == before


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


VERSION_1 = {"over": {"a": [0.2, 30.0], "b": [0.1, 0.3]}, "transient": 500}


@pytest.mark.parametrize("name", ["sweep-v1.nc", "unfinished-v1.nc"])
def test_format_1_still_opens(tmp_path, monkeypatch, name):
    shutil.copytree(ROOT / "tests" / "data", tmp_path / "data")
    tiles = count_tiles(monkeypatch)
    data = run(tmp_path / "data" / name, **VERSION_1)
    assert not tiles and data.jaxlyap_format == 1
    assert data.ok.values.tolist() == [[True, True], [False, False]]
    assert data.status.flag_meanings.split()[data.status[1, 0].item()] == "escaped"
    np.testing.assert_allclose(data.exponents.sum("exponent")[0], np.log([0.1, 0.3]))

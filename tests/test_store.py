"""Nothing is lost, and nothing is overwritten."""

import errno
import functools
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxlyap as jl
from jaxlyap._sweep import kernel, ledger
from jaxlyap._sweep.executors.threads import Threads
from jaxlyap._sweep.store import Store

from .reference import HENON, ROOT, clean_environment, henon, python
from .released_sweeps import PAUSED, sweeps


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
    """Collects how many tiles each job finishes."""
    tiles, work = [], kernel.Kernel.work

    def counting(self, job, device):
        outcome = work(self, job, device)
        tiles.append(-(-outcome.points // self.tile))
        return outcome

    monkeypatch.setattr(kernel.Kernel, "work", counting)
    return tiles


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


DATA = ROOT / "tests" / "data"
VERSION_1 = {"over": {"a": [0.2, 30.0], "b": [0.1, 0.3]}, "transient": 500}


@pytest.mark.parametrize("name", ["sweep-v1.nc", "unfinished-v1.nc"])
@pytest.mark.lowest
def test_format_1_still_opens(tmp_path, monkeypatch, name):
    shutil.copytree(DATA, tmp_path / "data")
    tiles = count_tiles(monkeypatch)
    data = run(tmp_path / "data" / name, **VERSION_1)
    assert not tiles and data.jaxlyap_format == 1
    assert data.ok.values.tolist() == [[True, True], [False, False]]
    assert data.status.flag_meanings.split()[data.status[1, 0].item()] == "escaped"
    np.testing.assert_allclose(data.exponents.sum("exponent")[0], np.log([0.1, 0.3]))


def as_if_made_by_another_jax(path):
    """Its traced code then has another digest, as it may after any upgrade."""
    data = xr.load_dataset(path)
    record = json.loads(data.fingerprint)
    record |= {"versions": ["0.1.0", "0.0.1", "0"], "code": "0"}
    data.assign_attrs(fingerprint=json.dumps(record)).to_netcdf(path)


RELEASED = [path.relative_to(DATA).as_posix() for path in sorted(DATA.glob("*/*.nc"))]


@pytest.mark.parametrize("file", RELEASED)
@pytest.mark.lowest
def test_released_stores_of_every_kind_still_open(tmp_path, monkeypatch, file):
    path, name = shutil.copy(DATA / file, tmp_path), (DATA / file).stem
    tiles = count_tiles(monkeypatch)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        data = jl.sweep(**sweeps()[name], store=path)
    assert not tiles
    xr.testing.assert_identical(data, xr.load_dataset(path))
    # Another release traces a custom analysis otherwise, so only its name can be compared.
    assert any("code of `analysis`" in str(w.message) for w in caught) == (name == "custom")


@pytest.mark.filterwarnings("ignore:.*another version of jax")
@pytest.mark.lowest
def test_a_released_store_keeps_its_points_and_restarts_its_paused_orbits(tmp_path, monkeypatch):
    shutil.copytree(DATA / "73d336a", tmp_path, dirs_exist_ok=True)
    with pytest.raises(ValueError, match="different equations"):
        jl.sweep(**PAUSED | {"f": lambda x, p: p * x * (1 - x * x)}, store=tmp_path / "paused.nc")
    tiles = count_tiles(monkeypatch)
    data = jl.sweep(**PAUSED, store=tmp_path / "paused.nc")
    assert sum(tiles) == 1
    multipliers = abs(2 - PAUSED["over"]["params"])
    np.testing.assert_allclose(data.exponents[:, 0], np.log(multipliers), rtol=1e-12)


@pytest.mark.filterwarnings("ignore:.*another version of jax")
@pytest.mark.lowest
def test_a_released_store_with_a_computed_grid_resumes(tmp_path, monkeypatch):
    shutil.copytree(DATA / "released", tmp_path, dirs_exist_ok=True)
    settings, tiles = sweeps()["computed"], count_tiles(monkeypatch)
    rates = np.array(settings["over"]["rate"])
    for name in ("computed.nc", "unfinished-computed.nc"):
        with pytest.raises(ValueError, match="different sweep"):
            jl.sweep(**settings | {"over": {"rate": rates**1.01}}, store=tmp_path / name)
    rates[50] *= 1 + 1e-9
    with pytest.raises(ValueError, match="grid.rate"):
        jl.sweep(**settings | {"over": {"rate": rates}}, store=tmp_path / "computed.nc")
    data = jl.sweep(**settings, store=tmp_path / "unfinished-computed.nc")
    assert sum(tiles) == 1
    xr.testing.assert_allclose(data, xr.load_dataset(tmp_path / "computed.nc"), rtol=1e-9)


def test_a_new_store_gets_the_new_numbers(tmp_path):
    class Scaling:
        rate = 0.5

        def __call__(self, x, c):
            return c * self.rate * x

    f = Scaling()
    for rate in (0.5, 0.2):
        Scaling.rate = rate
        data = jl.sweep(f, 1.0, 1.0, over={"params": [1]}, steps=9, store=tmp_path / f"{rate}.nc")
        np.testing.assert_allclose(data.exponents, np.log(rate))
    with pytest.raises(ValueError, match="different equations"):
        jl.sweep(f, 1.0, 1.0, over={"params": [1]}, steps=9, store=tmp_path / "0.5.nc")


def exponent(index, **fixed):
    return lambda *system, steps: jl.spectrum(*system, steps=steps, **fixed).exponents[index]


def mean_of(observable):
    return functools.partial(jl.birkhoff_average, observable=observable)


@pytest.mark.parametrize(
    ("analysis", "others"),
    [
        (lambda: exponent(0), [exponent(1), exponent(0, transient=1), exponent(0, weight="skew")]),
        (lambda: functools.partial(jl.spectrum, k=1), [functools.partial(jl.spectrum, k=2)]),
        (lambda: mean_of(lambda x: 2 * x), [mean_of(lambda x: 3 * x), mean_of(jnp.sin)]),
    ],
    ids=["lambda", "partial", "observable"],
)
def test_a_custom_analysis_is_known_by_its_trace(tmp_path, analysis, others):
    settings = {"over": {"a": [0.2]}, "steps": 20}
    first = run(tmp_path / "s.nc", analysis=analysis(), **settings)
    xr.testing.assert_identical(first, run(tmp_path / "s.nc", analysis=analysis(), **settings))
    for other in others:
        with pytest.raises(ValueError, match="different sweep"):
            run(tmp_path / "s.nc", analysis=other, **settings)


def forced_by(table, threshold=70.0, in_a_branch=False):
    drive = jax.jit(lambda t: jnp.exp(-((t - jnp.arange(100.0)) ** 2)) @ table)

    def field(t, x, rate):
        now = jax.lax.cond(rate > 0, drive, lambda t: t, t) if in_a_branch else drive(t)
        return -(rate + now + jnp.tanh(t - threshold) ** 2) * x

    return {"f": jl.flow(field, 1.0, substeps=4), "x0": 1.0, "params": 0.1, "steps": 100}


@pytest.mark.parametrize(
    ("upgraded", "in_a_branch"), [(False, False), (False, True), (True, False)]
)
def test_a_change_that_only_late_times_see_is_refused(tmp_path, upgraded, in_a_branch):
    def sweep(*arguments):
        system = forced_by(*arguments, in_a_branch=in_a_branch)
        return run(tmp_path / "s.nc", over={"params": [0.1]}, **system)

    table = np.linspace(0, 1, 100)
    first = sweep(table)
    if upgraded:
        as_if_made_by_another_jax(tmp_path / "s.nc")
    xr.testing.assert_equal(first, sweep(table.copy()))
    for changed in ((np.where(np.arange(100) < 50, table, 0.3),), (table, 80.0)):
        with pytest.raises(ValueError, match="different equations"):
            sweep(*changed)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_is_no_change_but_one_entry_is(tmp_path, monkeypatch, dtype):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    arrays = {
        "grid": np.logspace(-6, 0, 300),
        "few": np.linspace(-0.3, 0.3, 7),
        "W": rng.normal(size=(30, 30)),
        "table": rng.normal(size=30),
        "scale": rng.normal(size=()),
    }

    def sweep(**changes):
        a = {name: np.asarray(array, dtype) for name, array in (arrays | changes).items()}
        return jl.sweep(
            lambda x, p: p["g"] * jnp.tanh(p["W"] @ x + p["c"]) * a["table"] * float(a["scale"]),
            np.zeros(30, dtype), {"g": 1.0, "c": 0.0, "W": a["W"]},
            over={"g": a["grid"], "c": a["few"]}, steps=3, k=1, store=tmp_path / "s.nc",
        )  # fmt: skip

    first, tiles = sweep(), count_tiles(monkeypatch)
    as_if_made_by_another_jax(tmp_path / "s.nc")
    moved = {n: a * (1 + eps * rng.integers(-3, 4, a.shape)) for n, a in arrays.items()}
    xr.testing.assert_equal(first, sweep(**moved | {"few": arrays["few"] + eps / 8}))
    assert not tiles
    for name, array in arrays.items():
        changed = np.array(array)
        changed.flat[0] *= 1 + 1e4 * eps
        with pytest.raises(ValueError, match="different sweep"):
            sweep(**{name: changed})


def test_a_store_opens_in_another_process_with_other_devices(tmp_path):
    code = (
        "import sys, jax, jaxlyap as jl; jax.config.update('jax_enable_x64', True)\n"
        "from tests.test_store import run, exponent\n"
        "print(run(sys.argv[1], over={'a': [0.2]}, analysis=exponent(0)).ok.item())"
    )
    run(tmp_path / "s.nc", over={"a": [0.2]}, analysis=exponent(0))
    child = python(
        code, tmp_path / "s.nc", JAX_NUM_CPU_DEVICES="2", PYTHONWARNINGS="error::UserWarning"
    )
    assert child.stdout.strip() == "True"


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

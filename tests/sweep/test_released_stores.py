import dataclasses
import json
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr

import jaxlyap as jl
from jaxlyap._dynamics.stepper import Stepper
from jaxlyap._sweep import identity

from ..reference import (
    ROOT,
)
from .common import count_tiles, run
from .released import PAUSED, sweeps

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


RELEASED = [path.relative_to(DATA).as_posix() for path in sorted(DATA.glob("*/*.nc"))]


@pytest.mark.parametrize("name", sweeps())
def test_a_store_does_not_know_a_system_by_our_names(name):
    """A class that is renamed, and has one more field, is described as the release did."""
    f = sweeps()[name]["f"]
    if isinstance(f, Stepper):
        added = {"__annotations__": {"added": int}, "added": 0}
        fields = (getattr(f, field.name) for field in dataclasses.fields(f))
        f = type("Renamed", (type(f),), added)(*fields)
    stored = xr.load_dataset(next(DATA.glob(f"*/{name}.nc")))
    assert identity.plain(f) == json.loads(stored.identity)["map"]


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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*another version of jax")
@pytest.mark.lowest
@pytest.mark.parametrize("release", ["73d336a", "26dbe50"])
def test_a_released_store_keeps_its_points_and_restarts_its_paused_orbits(
    tmp_path, monkeypatch, release
):
    shutil.copytree(DATA / release, tmp_path, dirs_exist_ok=True)
    with pytest.raises(ValueError, match="different equations"):
        jl.sweep(**PAUSED | {"f": lambda x, p: p * x * (1 - x * x)}, store=tmp_path / "paused.nc")
    tiles = count_tiles(monkeypatch)
    data = jl.sweep(**PAUSED, store=tmp_path / "paused.nc")
    assert sum(tiles) == 1
    multipliers = abs(2 - PAUSED["over"]["params"])
    np.testing.assert_allclose(data.exponents[:, 0], np.log(multipliers), rtol=1e-12)


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*another version of jax")
def test_a_released_store_of_regimes_keeps_its_points_though_it_has_no_periods(tmp_path):
    old, settings = xr.load_dataset(DATA / "26dbe50/classify.nc"), sweeps()["classify"]
    wider = settings | {"over": {"rate": [0.5, 0.6, 0.7]}}
    data = jl.sweep(**wider, reuse=DATA / "26dbe50/classify.nc")
    np.testing.assert_array_equal(data.period, [np.nan, 1, np.nan])
    np.testing.assert_array_equal(data.exponents[::2], old.exponents)

    # These are the parts that the release would have left after its first point.
    (parts := tmp_path / "regimes.nc.parts").mkdir()
    record = {key: json.loads(old.attrs[key]) for key in ("identity", "fingerprint")}
    (parts / "manifest.json").write_text(json.dumps({"format": 1, "tile": 1} | record))
    np.savez(parts / "0.npz", **{name: values[:1] for name, values in old.data_vars.items()})
    data = jl.sweep(**settings, store=tmp_path / "regimes.nc")
    np.testing.assert_array_equal(data.period, [np.nan, 1])
    assert (data.regime == "periodic").all()

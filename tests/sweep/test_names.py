"""Statuses by name, keys of any kind, and names that move together."""

import json
import pickle

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap._sweep import store

from .common import count_tiles


@pytest.mark.lowest
def test_statuses_compare_with_names_and_codes_whatever_is_done_to_the_dataset(tmp_path):
    def run():
        over = {"r": [2.5, 5.0, 3.2], "x0": [0.3, 0.4]}
        return jl.sweep(jl.systems.Logistic(), over=over, steps=300, store=tmp_path / "s.nc")

    data = run()
    assert data.status.values.dtype == np.int8 and data.status[1, 0].item() == 1
    assert data.status.isin(["ok", "nan"]).sum() == (data.status == 0).sum() == 4
    assert "escaped" in data.status and "4 ok, 2 escaped" in repr(data)
    for same in (
        run(),
        data.sel(r=5.0),
        data.transpose().sortby("r"),
        data.where(~data.ok, drop=True),
        data.stack(point=["r", "x0"]).unstack(),
        data.shift(r=1),
        xr.concat([data.isel(x0=0), data.isel(x0=1)], "x0"),
        pickle.loads(pickle.dumps(data.copy(deep=True))),
    ):
        assert (same.status == "escaped").sum() == 2
    for worst in (data.status.max("r"), data.max("r").status, data.status.coarsen(r=3).max()):
        assert (worst == "escaped").all()
    assert (data.status.min("r") == "ok").all() and data.status.max() == "escaped"
    with pytest.raises(ValueError, match="Did you mean 'escaped'"):
        data.where(data.status == "escape")
    data.to_netcdf(tmp_path / "copy.nc", engine="h5netcdf")
    plain = xr.load_dataset(tmp_path / "copy.nc")
    xr.testing.assert_identical(plain, data)
    assert repr(jl.Status(plain.status)) == "2 escaped, 4 ok"


@pytest.mark.parametrize("name", ["spectrum", "orbit", "mine"])
def test_a_users_analysis_is_not_taken_for_ours_by_its_name(name):
    def analysis(f, x0, params):
        found = jl.spectrum(f, x0, params, steps=100)
        return {"top": found.exponents[0], "status": found.status}

    analysis.__name__ = name
    data = jl.sweep(jl.systems.Logistic(), over={"r": [2.5, 5.0]}, analysis=analysis)
    assert set(data) == {"top", "status", "ok"} and data.status[1] == "escaped"


def test_coordinates_are_copies_of_the_callers_arrays():
    r, starts, states = np.array([2.5, 3.2]), np.array([0.3, 0.4]), np.array([[0.1, 0.1]])
    linked = jl.sweep(jl.systems.Logistic(), over={"line": {"r": r, "x0": starts}}, steps=300)
    whole = jl.sweep(jl.systems.Henon(), over={"x0": states}, steps=300)
    r[:], starts[:], states[:] = 0, 0, 0
    assert linked.r[0] == 2.5 and linked.x0[0] == 0.3 and (whole.x0_value == 0.1).all()


def product(x, p):
    return x * sum(jax.tree.leaves(p))


@pytest.mark.parametrize(
    "key", ["growth rate", "k/m", "a.b", "W[0]", "_a", "x0 shift", "it's, =so", "μ", 3, ("a", "b")]
)
def test_any_key_can_be_swept_stored_and_reused(tmp_path, monkeypatch, key):
    params = {key: 0.1} | ({"a": 0.1, "rate": 0.1} if isinstance(key, str) else {})
    rest = 0.1 * (len(params) - 1)

    def run(values, **more):
        return jl.sweep(product, 1.0, params, over={key: values}, steps=9, **more)

    data = run([0.2, 0.3], store=tmp_path / "s.nc", continuation=key)
    assert_allclose(np.exp(data.exponents[:, 0]), data[str(key)] + rest)
    tiles = count_tiles(monkeypatch)
    for how in ("store", "reuse"):
        again = run([0.2, 0.3], continuation=key, **{how: tmp_path / "s.nc"})
        xr.testing.assert_equal(again, data)
    assert not tiles


def test_a_path_may_hold_such_a_key():
    params = {"prey": {"growth rate": np.zeros(2)}, "rate": 0.25}
    over = {"prey.growth rate[1]": [0.25], "rate": [0.5]}
    data = jl.sweep(
        lambda x, p: x * (p["prey"]["growth rate"][1] + p["rate"]), 1.0, params, over=over, steps=9
    )
    assert_allclose(data.exponents.item(), np.log(0.75))


def digits(x, p):
    return x + p["a"] + 10 * p["b"] + 100 * p["c"]


def sums(over, **more):
    params = dict.fromkeys("abc", 1.0)
    data = jl.sweep(digits, 0.0, params, over=over, analysis="orbit", steps=1, transient=1, **more)
    return data.isel(step=0)


def test_names_move_together():
    data = sums({"c": [1, 2], "line": {"a": [1, 2, 3], "b": [6, 5, 4]}})
    assert data.orbit.dims == ("c", "line") and data.b.dims == ("line",)
    assert data.orbit.values.tolist() == [[161, 152, 143], [261, 252, 243]]
    assert sums({"a": {"a": [1, 2], "x0": [1000, 2000]}}).orbit.sel(a=2) == 2112
    followed = sums({"line": {"a": [1, 2], "b": [3, 4]}, "c": [0, 1]}, continuation="b")
    assert followed.orbit.values.tolist() == [[31, 131], [73, 273]]


def test_points_are_reused_between_lines_and_planes(tmp_path, monkeypatch):
    line, plane = {"line": {"a": [1, 1, 2], "b": [3, 4, 4]}}, {"b": [3, 4], "a": [1, 2]}
    for name, over in (("line", line), ("plane", plane)):
        # Marked, so that a point shows where it came from.
        sums(over, store=tmp_path / name)
        marked = xr.load_dataset(tmp_path / name, engine="h5netcdf")
        marked.assign(orbit=-marked.orbit).to_netcdf(tmp_path / name, engine="h5netcdf")
    assert sums(plane, reuse=tmp_path / "line").orbit.values.tolist() == [[-131, 132], [-141, -142]]
    longer = {"path": {"b": [4, 5, 3], "a": [2, 2, 2]}}
    assert sums(longer, reuse=tmp_path / "plane").orbit.values.tolist() == [-142, 152, -132]
    assert sums(longer, reuse=tmp_path / "line").orbit.values.tolist() == [-142, 152, 132]
    with pytest.raises(ValueError, match="different sweep"):
        sums(line["line"], store=tmp_path / "line")


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"line": {"a": [1, 2], "b": [1]}}, "lists of one length"),
        ({"line": {}}, "lists of one length"),
        ({"line": {"a": [1]}, "a": [1]}, "has an axis 'a'"),
        ({"step": {"a": [1]}}, "already names a part"),
        ({("a", "b"): [(1, 2)]}, "To move several together"),
    ],
)
def test_bad_lines(over, message):
    with pytest.raises(ValueError, match=message):
        sums(over)


def test_a_store_names_every_version_that_worked_on_it(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(store.Store, "finish", lambda *_: 1 / 0)
        sums({"a": [1]}, store=tmp_path / "s.nc")
    manifest = tmp_path / "s.nc.parts" / "manifest.json"
    record = json.loads(manifest.read_text())
    record["fingerprint"]["versions"][:2] = "0.1.0", "0.9.9"
    manifest.write_text(json.dumps(record))
    for how in ("store", "reuse"):
        data = sums({"a": [1]}, **{how: tmp_path / "s.nc"})
        assert data.jax_version == f"0.9.9, {jax.__version__}"
        assert data.jaxlyap_version == f"0.1.0, {jl.__version__}"

"""Refining or widening a grid computes only what is new."""

import shutil

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap._sweep import kernel, reuse
from jaxlyap._sweep.store import Store

from ..models import (
    HENON,
    henon,
)
from ..reference import (
    ROOT,
)


@pytest.fixture
def computed(monkeypatch):
    """Collects how many points each job finishes."""
    counts, work = [], kernel.Kernel.work

    def counting(*arguments):
        outcome = work(*arguments)
        counts.append(outcome.points)
        return outcome

    monkeypatch.setattr(kernel.Kernel, "work", counting)
    return counts


def line(x, p):
    return x + p["a"] + 100 * p["b"]


def sweep(over, f=line, x0=0.0, steps=1, params=None, **more):
    params = {"a": 0.0, "b": 2.0} | (params or {})
    return jl.sweep(f, x0, params, over=over, analysis="orbit", steps=steps, transient=1, **more)


def assert_right(data, b=2.0):
    exact = data.get("x0", 0) + data.get("a", 0) + 100 * data.get("b", b)
    found = data.orbit.isel(step=0)
    assert data.ok.all()
    assert_allclose(found, exact.transpose(*found.dims), rtol=1e-14)


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    path = tmp_path_factory.mktemp("reuse") / "old.nc"
    sweep({"a": np.linspace(1, 1.4, 41), "b": [1, 2]}, store=path)
    return path


@pytest.mark.parametrize(
    ("over", "params", "new"),
    [
        ({"a": np.linspace(1, 1.4, 121), "b": [1, 2]}, {}, 160),
        ({"a": np.linspace(1.6, 0.7, 91), "b": [3, 2, 1]}, {"a": 1.6, "b": 3.0}, 273 - 82),
        ({"b": [2, 5], "a": [1.4, 1.01, 1.015]}, {}, 4),
        ({"a": [1.2, 7]}, {}, 1),
        ({"a": [1.2], "x0": [3, 0]}, {}, 1),
    ],
    ids=["finer", "wider", "transposed", "an axis fewer", "another axis"],
)
def test_only_new_points_are_computed(old, tmp_path, computed, over, params, new):
    before = old.read_bytes()
    assert_right(sweep(over, params=params, reuse=old, store=tmp_path / "new.nc"))
    assert sum(computed) == new and old.read_bytes() == before
    assert_right(xr.load_dataset(tmp_path / "new.nc"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steps": 2}, "settings.steps is 1 there and 2 here.*out of `reuse`"),
        ({"x0": 1.0}, "x0 is 0 there and 1 here"),
        ({"f": type(line)((lambda x, p: x * p["a"]).__code__, {}, "line")}, "different equations"),
        ({"continuation": "a"}, "another `continuation`"),
        ({"reuse": "nowhere.nc"}, "no store at nowhere.nc"),
        ({"reuse": 3}, "`reuse` must be a store's path"),
    ],
)
def test_another_system_is_refused(old, tmp_path, changes, message):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        sweep({"a": [1.0], "b": [1]}, store=tmp_path / "new.nc", **{"reuse": old} | changes)
    assert not list(tmp_path.iterdir())


def test_a_fixed_parameter_counts_by_its_value(old, computed):
    with pytest.warns(UserWarning, match="none of this grid's points"):
        assert_right(sweep({"a": [1.2]}, params={"b": 7.0}, reuse=old), b=7)
    assert sum(computed) == 1
    with pytest.raises(ValueError, match="name it in `reuse`"):
        sweep({"a": [1.0], "b": [1]}, store=old)


def test_unfinished_stores_give_and_take(old, tmp_path, computed, monkeypatch):
    finer = {"a": np.linspace(1, 1.4, 81), "b": [1, 2]}
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Store, "finish", lambda *_: 1 / 0)
        sweep(finer, reuse=old, store=tmp_path / "finer.nc")
    computed.clear()
    assert_right(sweep({"a": [1.105, 1.4, 9], "b": [2]}, reuse=[old, tmp_path / "finer.nc"]))
    assert sum(computed) == 1
    assert_right(sweep(finer, store=tmp_path / "finer.nc"))
    assert 1 < sum(computed) < 10  # Those taken over that lay between no new ones.


def test_a_continuation_takes_whole_lines_only(tmp_path, computed):
    def follow(a, b, **more):
        def add(x, p):
            return x + p["a"] * p["b"]

        data = sweep({"a": a, "b": b}, add, continuation="a", **more)
        assert_allclose(data.orbit[..., 0], np.outer(np.cumsum(a), b))

    follow([1, 2, 3], [1, 2], store=tmp_path / "old.nc")
    computed.clear()
    follow([1, 2], [1, 5, 2, 6], reuse=tmp_path / "old.nc", store=tmp_path / "new.nc")
    assert sum(computed) == 4
    with pytest.warns(UserWarning, match="none of"):
        follow([2, 3], [1, 2], reuse=tmp_path / "old.nc")


def test_whole_states_match_whole_states(tmp_path, computed):
    def twice(over, x0=None, **more):
        return jl.sweep(lambda x: 2 * x, x0, over=over, analysis="orbit", steps=2, **more).orbit

    states = np.arange(30.0).reshape(3, 10)
    twice({"x0": states[1:]}, store=tmp_path / "old.nc")
    assert_allclose(twice({"x0": states}, reuse=tmp_path / "old.nc")[:, 1], 2 * states)
    assert sum(computed) == 3
    with pytest.raises(ValueError, match="takes by entries"):
        twice({"x0[0]": [10]}, states[1], reuse=tmp_path / "old.nc")


@pytest.mark.parametrize(
    ("new", "old", "places"),
    [
        (
            np.linspace(-0.3, 0.6, 10),
            np.linspace(-0.3, 0.3, 3),
            [0, -1, -1, 1, -1, -1, 2, -1, -1, -1],
        ),
        ([1e-20, 1.0001e-10, 1.0], [0, 1e-20, 1e-10, 1.0], [1, -1, 3]),
        (1 + 2.0**-52 * np.arange(4), [1.0, 1 + 2.0**-51], [0, -1, 1, -1]),
        (jnp.logspace(-8, 0, 5), np.logspace(-8, 0, 3), [0, -1, 1, -1, 2]),
        ([0.1, np.inf], [5.0, 0.1], [1, -1]),
    ],
)
def test_values_match_up_to_rounding_and_no_further(new, old, places):
    assert reuse._matches(np.array(new), np.array(old), np.float64).tolist() == places


def test_a_released_store_gives_its_points(tmp_path, computed):
    path = shutil.copy(ROOT / "tests" / "data" / "sweep-v1.nc", tmp_path)
    over = {"a": [0.2], "b": [0.1, 0.2, 0.3]}
    with pytest.warns(UserWarning, match="the first release"):
        data = jl.sweep(henon, [0.1, 0.1], HENON, over=over, steps=200, transient=500, reuse=path)
    assert sum(computed) == 1
    assert_allclose(data.exponents.sum("exponent")[0], np.log(over["b"]))

"""A store knows its own sweep, and refuses any other."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxlyap as jl

from ..models import (
    henon,
)
from ..reference import (
    python,
)
from .common import count_tiles, run


def renamed(f):
    f.__name__ = "henon"
    return f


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


def as_if_made_by_another_jax(path):
    """Its traced code then has another digest, as it may after any upgrade."""
    data = xr.load_dataset(path)
    record = json.loads(data.fingerprint)
    record |= {"versions": ["0.1.0", "0.0.1", "0"], "code": "0"}
    data.assign_attrs(fingerprint=json.dumps(record)).to_netcdf(path)


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_store_opens_in_another_process_with_other_devices(tmp_path):
    code = (
        "import sys, jax, jaxlyap as jl; jax.config.update('jax_enable_x64', True)\n"
        "from tests.sweep.test_identity import run, exponent\n"
        "print(run(sys.argv[1], over={'a': [0.2]}, analysis=exponent(0)).ok.item())"
    )
    run(tmp_path / "s.nc", over={"a": [0.2]}, analysis=exponent(0))
    child = python(
        code, tmp_path / "s.nc", JAX_NUM_CPU_DEVICES="2", PYTHONWARNINGS="error::UserWarning"
    )
    assert child.stdout.strip() == "True"

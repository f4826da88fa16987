import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems
from jaxlyap._backend import tuning
from jaxlyap._sweep import kernel

from ..models import (
    HENON,
    henon,
    rossler,
)
from ..reference import (
    compilations,
)
from .common import fixed_point_exponents, plane


@pytest.mark.slow
@pytest.mark.lowest
def test_a_sweep_computes_under_the_callers_contexts():
    def f(x, rate):
        is_asked = jax.config.jax_default_matmul_precision == "highest"
        return rate * x * (0.5 if is_asked else 0.25)

    rates = np.linspace(0.1, 1, 500)
    for precision, factor in (("highest", 0.5), ("default", 0.25)):
        with jax.default_matmul_precision(precision), compilations() as names:
            data = jl.sweep(f, 1.0, 1.0, over={"params": rates}, steps=5)
        assert_allclose(data.exponents[:, 0], np.log(factor * rates))
        assert sum("advance" in name for name in names) <= 1


@pytest.mark.slow
def test_the_checks_of_a_chaotic_flow_are_compiled_once_for_all_tiles():
    def chart(values):
        step, over = jl.flow(rossler, 0.1, substeps=1), {"params": values}
        return jl.sweep(step, [1, 1, 0], 5.7, over=over, steps=20_000, k=2)

    chart(np.linspace(5.6, 5.8, 64))
    with compilations() as names:
        data = chart(np.linspace(5.6, 5.8, 128))
    assert names == []
    assert data.ok.all() and data.exponents[:, 0].median() > 0.05


@pytest.mark.slow
def test_a_plane_is_labelled_right_and_compiled_once_for_any_size_and_length():
    a, b = np.append(np.linspace(0.1, 0.25, 132), 30), [0.1, 0.2, 0.3]
    small = plane([0.2], [0.3])
    plane([30], [0.3])  # Its wild Jacobian needs the program with units.
    with compilations() as names:
        data = plane(a, b, 301)
    assert names == []
    assert data.exponents.dims == data.error.dims == ("a", "b", "exponent")
    assert_allclose(
        data.exponents[:-1], fixed_point_exponents(a[:-1, None], np.array(b)), atol=1e-12
    )
    assert_allclose(small.exponents.sel(a=0.2, b=0.3), fixed_point_exponents(0.2, 0.3))
    assert data.ok[:-1].all() and not data.ok[-1].any() and data.exponents[-1].isnull().all()
    assert data.status.flag_meanings.split()[data.status[-1, 0].item()] == "escaped"
    assert (data.steps, data.transient, data.weight, data.jax_version) == (
        301,
        500,
        "wba",
        jax.__version__,
    )


class Nested(eqx.Module):
    inner: dict

    def __call__(self, x):
        return {
            "u": self.inner["rates"] * x["u"],
            "v": self.inner["scale"] * x["u"][0] ** 0 * x["v"],
        }


@pytest.mark.slow
def test_nested_paths_array_entries_and_weights():
    system = Nested({"rates": jnp.array([0.5, 0.1]), "scale": 1})
    over = {"inner.rates[1]": [0.2, 0.3], "scale": [0.01, 0.02, 0.03]}
    x0 = {"u": [1, 1], "v": 1}
    data = jl.sweep(system, x0, over=over, steps=50, transient=100, weight=["wba", "left"])
    assert data.exponents.dims == ("inner.rates[1]", "scale", "weight", "exponent")
    assert_allclose(np.exp(data.exponents.sel(weight="left")[1, 2]), [0.5, 0.3, 0.03])


@pytest.mark.slow
def test_initial_conditions_whole_and_by_coordinate():
    def product(x):
        return [x[0], x[1], x[0] * x[1] * x[2]]

    settings = {
        "steps": 20,
        "transient": 100,
        "analysis": "birkhoff_average",
        "observable": product,
    }
    by_part = jl.sweep(
        product, [1, 1, 0], over={"x0[0]": [2, 3], "x0[1]": [0.1, 0.2, 0.3]}, **settings
    )
    assert_allclose(by_part.value[1, 2], [3, 0.3, 0])
    assert by_part.digits.dims == ("x0[0]", "x0[1]", "component")
    whole = jl.sweep(product, over={"x0": [[2, 0.1, 0], [3, 0.3, 0]]}, **settings)
    assert_allclose(whole.value, whole.x0_value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("analysis", "variable", "expected"),
    [
        ("classify", "regime", [1, 1]),
        ("megno", "exponent", np.log([0.5, 0.4])),
        ("sensitivity", "gradient_r", [[2], [-13.75]]),
        ("kaplan_yorke", "dimension", [0, 0]),
        (lambda f, x0, params, **_: {"image": f(x0)}, "image", [0.525, 0.672]),
    ],
    ids=["classify", "megno", "sensitivity", "kaplan_yorke", "custom"],
)
def test_other_analyses(analysis, variable, expected):
    data = jl.sweep(
        systems.Logistic(), over={"r": [2.5, 3.2]}, analysis=analysis, steps=2000, transient=500
    )
    assert data.ok.all()
    assert_allclose(data[variable], expected, rtol=1e-5)


def test_continuation_shows_hysteresis():
    def well(x, p):
        return x + p["h"] * (x - x**3 + p["tilt"])

    def branch(tilts):
        data = jl.sweep(
            well, 0.0, {"tilt": 0.0, "h": 0.1}, over={"h": [0.1, 0.2], "tilt": tilts},
            continuation="tilt", analysis="orbit", steps=1, transient=2000,
        )  # fmt: skip
        return data.orbit.isel(step=0).sortby("tilt")

    tilts = np.linspace(-0.6, 0.6, 13)
    up, down = branch(tilts), branch(tilts[::-1])
    # Both wells exist up to the folds at ±2 / sqrt(27) = ±0.385.
    assert ((up < 0) == (up.tilt < 0.385)).all() and ((down < 0) == (down.tilt < -0.385)).all()
    after_an_escape = branch([0.6, 1e3, 0.0])
    assert list(after_an_escape.isel(h=0).values[:1]) == [0]  # It starts again from x0.


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"over": {"c": [1]}}, r"Unknown name in `over` 'c'.*Known: a, b, x0, x0\[0\], x0\[1\]"),
        ({"over": {"a": 1.0}}, "must be a list or array"),
        ({"over": {"a": []}}, "must be a list or array"),
        ({"over": {"a": [[1, 2]]}}, "must hold numbers with the shape"),
        ({"over": {"x0[2]": [1]}}, "out of range"),
        ({"over": {"x0": [1, 2]}}, "whole state"),
        ({"over": {"a": [1], "params.a": [2]}}, "two names for one thing"),
        ({"over": {}}, "`over` must be a dict"),
        ({"over": dict.fromkeys("ab", range(10**6))}, "1,000,000,000,000 points"),
        ({"analysis": "chaos"}, "Known: spectrum, birkhoff_average"),
        ({"continuation": "b"}, "Unknown `continuation` axis"),
        ({"continuation": "a", "analysis": "sali"}, "needs a final state"),
    ],
)
def test_bad_input(settings, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        jl.sweep(henon, [0.1, 0.1], HENON, **{"over": {"a": [1.0]}, "steps": 10} | settings)


def test_a_small_grid_of_large_results_is_not_padded(monkeypatch):
    built, build = [], kernel.build
    monkeypatch.setattr(kernel, "build", lambda *all: built.append(build(*all)) or built[-1])
    data = jl.sweep(lambda x: x + 1, 0.0, over={"x0": [0, 5]}, analysis="orbit", steps=1e6)
    assert data.orbit[:, -1].values.tolist() == [999_999, 1_000_004]
    assert built[0].tile == built[0].capacity == 1


def test_jobs_are_sized_by_how_long_they_take(monkeypatch):
    def slow(self, job, device):
        """As if an orbit took 0.1 ms, and in the second half twenty times that."""
        outcome, x0 = work(self, job._replace(seconds=np.inf), device), job.arguments[0][0]
        sizes[x0[0, 0] >= 1e5].append(len(x0))
        return outcome._replace(seconds=np.where(x0 < 1e5, 1e-4, 2e-3).sum())

    sizes, work = {False: [], True: []}, kernel.Kernel.work
    monkeypatch.setattr(kernel.Kernel, "work", slow)
    monkeypatch.setattr(tuning, "cores", lambda: 2)
    data = jl.sweep(lambda x: x, 0.0, over={"x0": np.arange(1.2e5)}, analysis="orbit", steps=1)
    assert (data.orbit[:, 0] == data.x0).all()
    assert (np.median(sizes[False]), np.median(sizes[True])) == (2496, 64)


@pytest.mark.parametrize(("points", "steps", "tile"), [(2, 1e3, 64), (2, 1e6, 1), (40, 1e6, 64)])
def test_a_few_long_orbits_are_not_padded_to_a_whole_tile(points, steps, tile, monkeypatch):
    def stop(planned, points, tile, *_):
        raise InterruptedError(tile)

    monkeypatch.setattr(kernel, "build", stop)
    monkeypatch.setattr("jaxlyap._backend.tuning.cores", lambda: 2)
    over, cpu = {"a": np.linspace(1, 1.4, points)}, jax.devices("cpu")[:1]
    with pytest.raises(InterruptedError, match=f"^{tile}$"):
        jl.sweep(henon, [0.1, 0.1], HENON, over=over, steps=steps, devices=cpu)


def test_a_start_and_an_observable_follow_from_the_parameters(tmp_path):
    """A rotation keeps the radius that it starts with, so the mean of x² is half its square."""

    def turn(x, p):
        return [x[0] * np.cos(1) - x[1] * np.sin(1), x[0] * np.sin(1) + x[1] * np.cos(1)]

    def run(radii, start=lambda p: [p["radius"], 0], unswept=1.0, **more):
        return jl.sweep(
            turn, start, {"radius": unswept, "gain": 1.0}, over={"radius": radii, "gain": [1, 4]},
            analysis="birkhoff_average", observable=lambda x, p: p["gain"] * x[0] ** 2, steps=500,
            **more,
        )  # fmt: skip

    store = tmp_path / "radii.nc"
    np.testing.assert_allclose(run([1, 2], store=store).value, [[0.5, 2], [2, 8]])
    np.testing.assert_allclose(run([2, 3], unswept=7.0, reuse=store).value, [[2, 8], [4.5, 18]])
    with pytest.raises(ValueError, match="different equations"):
        run([1, 2], lambda p: [0, p["radius"]], store=store)
    with pytest.raises(ValueError, match="`x0` is a function"):
        jl.sweep(turn, lambda p: [p, 0], 1.0, over={"x0[1]": [0, 1]}, steps=10)


def test_a_start_and_an_observable_read_the_fields_of_a_system():
    """The logistic map stays at its unstable point 1 - 1 / r, for as long as rounding lets it."""
    data = jl.sweep(
        jl.systems.Logistic(), lambda f: 1 - 1 / f.r, over={"r": [3.2, 3.5]}, steps=20,
        analysis="birkhoff_average", observable=lambda x, f: f.r * (1 - x),
    )  # fmt: skip
    np.testing.assert_allclose(data.value, 1)


@pytest.mark.slow
def test_an_axis_may_still_be_called_period():
    def turn(x, p):
        return (x + 1 / p["period"]) % 1

    settings = {"over": {"period": [3.0, 5.0]}, "analysis": "classify", "steps": 200}
    assert jl.sweep(turn, 0.1, {"period": 1.0}, **settings).orbit_period.values.tolist() == [3, 5]

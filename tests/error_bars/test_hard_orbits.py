"""Orbits on which a plain error bar is wrong: each must come out right, widened or flagged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from experiments.calibration.truth import pomeau_manneville
from jaxlyap import systems

from ..models import (
    chaos_until,
    laminar,
    logistic,
    tent,
)
from ..reference import (
    HENON_SPECTRUM,
    assert_within,
    coverage,
    each,
)


def baker(x):
    return [2 * x[0] % 1, jnp.where(x[0] < 0.5, 0.2, 0.4) * x[1] + x[0]]


@pytest.mark.slow
def test_slow_mixing_widens_the_error():
    # Without widening these are 85 % and 99.5 %, and 45 % and 84 %.
    run = jax.jit(jax.vmap(lambda x, z: jl.spectrum(laminar, x, z, steps=1e5), (0, None)))
    for z, truth in ((1.6, 0.4961), (1.9, 0.1671)):
        result = run(np.random.default_rng(0).uniform(size=256), z)
        two, five = coverage(result, truth)
        assert two > 0.72 and five > 0.95 and result.ok.mean() > 0.9


@pytest.mark.slow
def test_the_induced_map_gives_the_truth_of_slow_mixing():
    assert_allclose(pomeau_manneville(1.6), 0.4961, atol=1e-4)


@pytest.mark.slow
def test_a_float32_orbit_that_closes_keeps_the_error_of_one_period():
    starts = np.random.default_rng(0).uniform(-0.1, 0.1, (16, 2)).astype(np.float32)
    result = each(lambda x: jl.spectrum(systems.Henon(), x, steps=1e6))(starts)
    assert result.ok.all() and np.all(result.error < 0.1)
    assert_within(result, HENON_SPECTRUM, errors=5)


@pytest.mark.slow
def test_an_average_of_a_float32_orbit_that_closes_is_flagged_or_covered():
    def mean(x0):
        return jl.birkhoff_average(logistic, x0, 3.9, observable=lambda x: x, steps=1e6)

    single, double = mean(np.float32(0.3)), mean(0.3)
    assert single.status == "collapsed" or abs(single.value - double.value) < 5 * single.error


@pytest.mark.slow
def test_a_very_long_float64_orbit_closes_too():
    result = each(lambda x: jl.spectrum(logistic, x, 3.9, steps=3e8))(np.array([0.3, 0.77]))
    assert abs(np.diff(result.exponents, axis=0)) < 4 * np.hypot(*result.error)
    assert np.all(result.error > 1e-5)


@pytest.mark.slow
def test_a_collapse_is_flagged_unless_the_exponents_survive_it():
    assert jl.spectrum(baker, [0.1234, 0.1], steps=1000).status == "collapsed"
    assert_allclose(jl.spectrum(tent, 0.1234, steps=1000).exponents, np.log(2))
    mean = jl.birkhoff_average(tent, 0.1234, observable=lambda x: x, steps=1000)
    assert mean.status == "collapsed" and np.isnan(mean.value)


@pytest.mark.slow
def test_an_unstable_cycle_stands_if_the_orbit_began_on_it_or_in_its_subspace():
    def invaded(x, r):
        return [logistic(x[0], r), 3 * x[0] * x[1]]

    starts, r = np.float32([[0.75, 0], [0, 0], [0.3, 0]]), np.float32([4, 4, 2.5])
    result = each(lambda x, r: jl.spectrum(invaded, x, r, steps=1e4))(starts, r)
    assert result.ok.all() and np.all(result.error[np.isfinite(result.exponents)] < 1e-5)
    assert_allclose(result.exponents[:, 0], np.log([2.25, 4, 1.8]), rtol=1e-5)


def test_a_transient_that_ends_is_said_to_have():
    ends = np.array([500, 3e4, 5e4, 9.7e4, 1e6])
    result = each(lambda end: jl.spectrum(chaos_until, [0.3, 1], end, steps=1e5))(ends)
    assert list(result.status.name) == ["ok", *["not_stationary"] * 3, "ok"]
    assert np.all(abs(result.exponents[:4, 0] + np.log(2) / 1e4) < 2 * result.error[:4, 0] + 1e-9)


@pytest.mark.slow
def test_an_orbit_that_creeps_from_a_neutral_point_is_flagged():
    # From x it takes about 1 / (0.9 x^0.9) steps to leave. Just 0 stays, and a weak repeller's
    # stretch is constant.
    run = each(lambda x: jl.spectrum(laminar, x, 1.9, steps=1e4))
    assert list(run(np.array([3e-5, 1e-5, 1e-6, 0])).status.name) == ["not_stationary"] * 3 + ["ok"]
    assert jl.spectrum(lambda x: 1.00001 * x, 1.0, steps=1e4).ok


@pytest.mark.slow
def test_a_stable_cycle_in_float32_carries_the_rounding_of_a_whole_lap():
    r = np.linspace(3.829, 3.849, 64).astype(np.float32)
    single = each(lambda r: jl.spectrum(logistic, np.float32(0.5), r, steps=1e4, transient=1e4))(r)
    x, exact = np.full(64, 0.5), 0
    for step in range(24_000):
        exact += (step >= 12_000) * np.log(abs(r * (1 - 2 * x)) + 1e-300) / 12_000
        x = logistic(x, r)
    assert_within(single, exact[:, None], errors=5)


def test_an_orbit_that_has_not_settled_has_no_sharp_extrapolation():
    result = jl.spectrum(logistic, 0.3, 2.99999, steps=4000, weight=["wba", "shear"])
    assert_within(result, np.log(0.99999), errors=2)

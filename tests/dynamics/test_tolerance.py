"""Adaptive steps with a loose `tol` give fewer digits, and their error bars say so."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl

from ..models import hopf
from ..reference import assert_within

HOPF = {"pull": 0.5, "twist": 0.3}
PERIOD = 2 * np.pi / 1.3
TOLERANCES = 1e-4, 1e-6, 1e-8, 1e-10


def section(x):
    return x[1]


def on_the_circle(step, params=HOPF):
    return jl.spectrum(step, [1.0, 0.1], params, steps=400, transient=50)


def test_digits_are_lost_as_the_tolerance_loosens_and_the_error_covers_them():
    results = [on_the_circle(jl.flow(hopf, 3.0, tol=tol)) for tol in TOLERANCES]
    for result, tol in zip(results, TOLERANCES, strict=True):
        assert result.ok and np.all(result.error < 100 * tol)
        assert np.all(abs(result.exponents - np.array([0, -1])) < result.error)
    misses = [abs(result.exponents[1] + 1) for result in results]
    assert misses[0] > 1000 * misses[-1]


@pytest.mark.slow
def test_a_tolerance_may_be_traced_and_exponents_have_gradients_under_it():
    def contraction(pull, tol):
        return on_the_circle(jl.flow(hopf, 3.0, tol=tol), HOPF | {"pull": pull}).exponents[1]

    slopes = jax.jit(jax.vmap(jax.jacfwd(contraction), (None, 0)))(0.5, jnp.array([1e-5, 1e-9]))
    assert np.all(abs(slopes + 2) < np.array([1e-3, 1e-7]))


@pytest.mark.slow
def test_a_return_map_takes_a_tolerance_and_knows_an_orbit_at_rest():
    for tol in TOLERANCES:
        returns = jl.poincare(hopf, section, tol=tol)
        result = on_the_circle(returns)
        assert result.ok and tol < result.error < 1000 * tol
        assert_within(result, [-PERIOD])
        assert on_the_circle(returns, {"pull": 0.5, "twist": -1.0}).status == "no_crossing"


@pytest.mark.slow
@pytest.mark.parametrize("push", [jnp.sign, lambda v: jnp.tanh(v / 1e-5)], ids=["jump", "rise"])
def test_loose_steps_do_not_pass_over_a_jump_or_a_steep_rise(push):
    def clock(t, x):
        return x[1], -x[0] - 0.2 * x[1] + push(x[1])

    for tol in TOLERANCES[:2]:
        result = jl.spectrum(jl.flow(clock, 1.0, tol=tol), [1, 0.5], steps=3000, transient=200)
        assert result.ok and np.all(result.error < 0.01)
        assert_within(result, [0, -0.1], slack=1e-5)


@pytest.mark.slow
def test_loose_steps_that_drain_a_conservative_system_are_flagged():
    def henon_heiles(t, x):
        return x[2], x[3], -x[0] - 2 * x[0] * x[1], -x[1] - x[0] ** 2 + x[1] ** 2

    def run(tol):
        return jl.spectrum(jl.flow(henon_heiles, 10.0, tol=tol), [0, 0.1, 0.35, 0], steps=10_000)

    assert run(1e-4).status == "too_coarse"
    assert run(1e-8).ok


@pytest.mark.slow
def test_floquet_keeps_all_its_digits():
    cycle = jl.floquet(jl.flow(hopf, 1.0, tol=1e-4), [1.0, 0.1], HOPF, period=5.0)
    assert_allclose(cycle.period, PERIOD, rtol=1e-10)
    assert_allclose(cycle.exponents, [0, -1], atol=1e-10)


@pytest.mark.slow
def test_a_store_refuses_another_tolerance(tmp_path):
    def chart(tol):
        step, over = jl.flow(hopf, 3.0, tol=tol), {"pull": [0.5, 1.0]}
        return jl.sweep(step, [1.0, 0.1], HOPF, over=over, steps=100, store=tmp_path / "chart.nc")

    first = chart(1e-6)
    for other in (1e-7, None):
        with pytest.raises(ValueError, match="chart.nc"):
            chart(other)
    assert chart(1e-6).equals(first)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"tol": 0}, ValueError, "`tol` must be positive"),
        ({"tol": np.nan}, ValueError, "`tol` must be positive and finite"),
        ({"tol": "1e-6"}, TypeError, "`tol` must be a positive number"),
        ({"tol": 1e-3}, ValueError, "at most 0.0001.*use 1e-6"),
        ({"tol": [1e-6, 1e-8]}, ValueError, "one number"),
        ({"tol": 1e-6, "substeps": 5}, ValueError, "not both"),
        ({"tol": 1e-6, "solver": diffrax.Tsit5()}, ValueError, "PIDController"),
    ],
)
def test_a_bad_tolerance_is_refused(options, kind, message):
    with pytest.raises(kind, match=message):
        jl.flow(hopf, 1.0, **options)

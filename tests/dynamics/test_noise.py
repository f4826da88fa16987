"""Noisy maps and stochastic differential equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlyap as jl

from ..reference import (
    assert_within,
)

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize(("calculus", "exact"), [("ito", 0.3 - 0.32), ("stratonovich", 0.3)])
def test_geometric_brownian_motion(calculus, exact):
    step = jl.sde(lambda t, x: 0.3 * x, lambda t, x: 0.8 * x, 0.1, key=KEY, calculus=calculus)
    result = jl.spectrum(step, 0.0, steps=3e5)
    assert_within(result, exact)
    assert result.error < 0.015


@pytest.mark.slow
def test_a_diagonal_and_a_matrix_of_noise():
    def run(diffusion):
        step = jl.sde(lambda t, x: x * jnp.array([0.5, -1]), diffusion, 0.2, key=KEY, substeps=2)
        return jl.spectrum(step, [0, 0], steps=1e5)

    assert_within(run(lambda t, x: x * jnp.array([0.6, 1])), [0.5 - 0.18, -1.5])
    mixing = jnp.array([[0.6, 0.8, 0], [0, 0.2, 0.4]])
    assert_within(run(lambda t, x: x[:, None] * mixing), [0, -1.1])


@pytest.mark.slow
def test_a_double_well_against_its_stationary_density():
    x = np.linspace(-4, 4, 4001)
    exact = np.average(1 - 3 * x**2, weights=np.exp(8 * (x**2 / 2 - x**4 / 4)))
    step = jl.sde(lambda t, x: x - x**3, lambda t, x: 0.5, 0.1, key=KEY)
    found = jl.estimate(step, 1.0, tol=0.005)
    assert found.ok and abs(exact + 1.55641) < 1e-5
    assert_within(found, exact)


def multiplied(x, width, key):
    return x * jax.random.uniform(key, minval=0.5, maxval=0.5 + width)


def mean_log(width):
    top = 0.5 + width
    return (top * jnp.log(top) - 0.5 * np.log(0.5)) / width - 1


NOISY = {
    "map": (jl.random_map(multiplied, KEY), 1.0),
    "sde": (jl.sde(lambda t, x, a: x - a * x**3, lambda t, x, a: 0.5, 0.1, key=KEY), 1.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NOISY)
def test_a_run_goes_on_with_the_same_noise(name):
    step, params = NOISY[name]
    first = jl.spectrum(step, 1.0, params, steps=30)
    second = jl.spectrum(step, first.state, params, steps=30, start=first.stop)
    assert_allclose(second.state, jl.orbit(step, 1.0, params, steps=61)[-1], rtol=1e-12)
    assert second.state != jl.spectrum(step, first.state, params, steps=30, start=2**32 + 30).state


@pytest.mark.slow
def test_a_random_map_in_a_sweep_with_a_store(tmp_path):
    def run(key):
        step, over = jl.random_map(multiplied, key), {"params": [0.5, 1.0]}
        return jl.sweep(step, 0.0, 1.0, over=over, steps=1e4, store=tmp_path / "s.nc")

    data = run(KEY)
    assert_within(data, mean_log(np.array([[0.5], [1]])))
    assert_array_equal(run(jax.random.PRNGKey(0)).exponents, data.exponents)
    with pytest.raises(ValueError, match="key"):
        run(jax.random.key(1))


@pytest.mark.slow
def test_sensitivity_gives_each_member_noise_of_its_own():
    def slope(key):
        step = jl.random_map(multiplied, key)
        return jl.sensitivity(step, 0.0, 2.0, steps=300, ensemble=64)

    found = jax.vmap(slope)(jax.random.split(KEY, 40))
    misses = (found.gradient - jax.grad(mean_log)(2.0)) / found.error
    assert np.all(found.method == "ensemble") and 0.5 < np.sqrt(np.mean(misses**2)) < 1.6


@pytest.mark.slow
def test_the_sensitivity_of_an_sde():
    step = jl.sde(lambda t, x, s: -x, lambda t, x, s: s * x, 0.1, key=KEY)
    found = jl.sensitivity(step, 0.0, 0.5, steps=1e5)
    assert found.ok and abs(found.gradient + 0.5) < 4 * found.error < 0.15


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jl.random_map(multiplied, 0), "`key` must be one PRNG key"),
        (lambda: jl.random_map(lambda x: x, KEY)(1.0), r"called as f\(x, key\)"),
        (lambda: jl.sde(max, max, 1, key=KEY, calculus="Itô"), "Known: ito, stratonovich"),
        (lambda: jl.sde(lambda t, x: x, lambda t, x: jnp.ones(3), 1, key=KEY)([1, 1]), "2 rows"),
        (lambda: jl.sde(lambda t, x: x, lambda x: x, 1, key=KEY)(1.0), "`diffusion` is called as"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
def test_a_kink_in_an_ito_diffusion():
    kinked = jl.sde(lambda t, x: -x, lambda t, x: 0.5 * (1 + abs(x)), 0.02, key=jax.random.key(0))
    result = jl.spectrum(kinked, 0.0, steps=5e5)
    assert result.ok
    assert_within(result, -1.125)
    assert abs(result.exponents[0] + 1.125) < 0.03  # -1 - 0.5² / 2

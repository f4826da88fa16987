import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems

from ..models import (
    linear,
)
from ..reference import (
    HENON_SPECTRUM,
    LORENZ_SPECTRUM,
    assert_within,
    orthonormal,
)


def in_units(f, units):
    return lambda *arguments: f(*arguments[:-1], arguments[-1] / units) * units


@pytest.mark.slow
def test_henon_in_any_units():
    def run(units):
        f = in_units(systems.Henon(), units)
        return jl.spectrum(f, 0.1 * units, steps=1e5, transient=100)

    result = jax.vmap(run)(jnp.array([[1e-6, 1e6], [1e8, 1e-8], [1e-16, 1], [1, 1e3]]))
    assert result.ok.all() and result.error.max() < 0.004
    assert_within(result, HENON_SPECTRUM, errors=5)
    assert_allclose(result.exponents.sum(axis=1), np.log(0.3), atol=1e-12)
    assert_allclose(result.frame.mT @ result.frame, np.tile(np.eye(2), (4, 1, 1)), atol=1e-12)


@pytest.mark.parametrize("n", [3, 6])
def test_linear_maps_keep_their_digits_in_any_units(n):
    rng, exact = np.random.default_rng(n), np.linspace(0.3, -1, n)
    for _ in range(10):
        turn, units = orthonormal(rng, n), 10 ** rng.permutation(np.linspace(-8, 8, n))
        A = units[:, None] * (turn * np.exp(exact) @ turn.T) / units
        result = jl.spectrum(linear, np.zeros(n), A, steps=200, transient=200)
        assert_allclose(result.exponents, exact, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"substeps": 100}, {"solver": diffrax.Dopri8()}], ids=str)
def test_lorenz63_in_any_units(settings):
    def run(units):
        step = jl.flow(in_units(systems.Lorenz63(), units), 1.0, **settings)
        return jl.spectrum(step, units * jnp.array([0, 1, 0]), steps=1000, transient=20)

    for units in ([1, 1, 1e6], [1e-8, 1, 1e8], [1, 1, 1e-16]):
        result = run(jnp.array(units))
        assert_within(result, LORENZ_SPECTRUM, errors=5)
        assert result.error.max() < 0.03

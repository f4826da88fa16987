"""A `dt` that follows the parameters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl


def driven(t, x, p):
    """Its exponent is -1 / omega, and once a period it is at omega / (1 + omega^4)."""
    return -x / p["omega"] + jnp.cos(p["omega"] * t)


def period(p):
    return 2 * np.pi / p["omega"]


class Driven(eqx.Module):
    omega: float

    def __call__(self, t, x):
        return driven(t, x, {"omega": self.omega})


STROBE = jl.flow(driven, period, substeps=200)


def test_a_sweep_over_the_frequency_looks_once_a_period():
    omega = np.array([0.8, 1.0, 1.7, -1.0])
    over, settings = {"omega": omega}, {"analysis": "orbit", "steps": 3, "transient": 40}
    data = jl.sweep(STROBE, 0.0, {"omega": 1.0}, over=over, **settings)
    assert_allclose(data.orbit[:3].T, [omega[:3] / (1 + omega[:3] ** 4)] * 3, rtol=1e-6)
    assert data.ok.values.tolist() == [True, True, True, False]


@pytest.mark.slow
def test_derivatives_follow_the_period():
    settings = {"steps": 100, "transient": 40}

    def state(omega):
        return jl.spectrum(STROBE, 0.0, {"omega": omega}, **settings).state

    assert_allclose(jax.grad(state)(1.0), -0.5, rtol=1e-5)
    by_fields = jl.flow(Driven(2.0), lambda own: 2 * np.pi / own.omega, substeps=50)
    found = jl.sensitivity(by_fields, 0.0, **settings)
    assert found.ok
    assert_allclose([found.exponents[0], found.gradient.omega[0]], [-0.5, 0.25], rtol=1e-6)
    cycle = jl.floquet(STROBE, 0.0, {"omega": 2.0}, period=1)
    assert_allclose([cycle.state, cycle.multipliers[0]], [2 / 17, np.exp(-np.pi / 2)], rtol=1e-10)


def test_a_step_and_bad_functions():
    assert_allclose(STROBE(0.5, {"omega": 1.0}), 0.5, rtol=1e-6)
    with pytest.raises(TypeError, match=r"called as dt\(params\)"):
        jl.flow(driven, lambda: 1.0)
    with pytest.raises(ValueError, match="`dt` must be positive"):
        STROBE(0.5, {"omega": -1.0})
    with pytest.raises(TypeError, match="`dt` must return one number"):
        jl.flow(driven, lambda p: [1.0, 2.0])(0.5, {"omega": 1.0})
    with pytest.raises(TypeError, match="`dt` reads `params`, but none"):
        jl.flow(lambda t, x: -x, period)(0.5)

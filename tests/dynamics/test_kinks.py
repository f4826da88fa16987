"""Autodiff does not see states cross a kink. That is said once, and the remedies work."""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl

SHIFTS, SLOPE = np.linspace(-1, 1, 17), -0.1894
"""The slope is that of finite differences of the exponent, with adaptive steps."""


def network(rectify=jax.nn.relu):
    return lambda t, x, b: -0.2 * x - jnp.mean(rectify(x + SHIFTS + b)) + jnp.sin(t)


def exponent_of(f, steps=100):
    return lambda b: jl.spectrum(f, 0.1, b, steps=steps, transient=steps // 10).exponents[0]


def warnings_of(f, transform=jax.grad):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jax.eval_shape(transform(exponent_of(f)), 0.3)
    return [str(warning.message) for warning in caught if warning.category is RuntimeWarning]


KINKED = {
    "relu": lambda x, b: jax.nn.relu(x + b) - 1,
    "where": lambda x, b: jnp.where(x < b, x / b, (1 - x) / (1 - b)),
    "clip": lambda x, b: jnp.clip(3 * x * (1 - x), 0, b),
    "RK4 over many kinks": jl.flow(network(), 0.5, substeps=2),
    "Diffrax": jl.flow(network(), 0.5, solver=diffrax.Euler(), substeps=2),
}
SMOOTH = {
    "a wrapped angle": lambda x, b: (x + b + 0.1 * jnp.sin(2 * np.pi * x)) % 1,
    "softplus": lambda x, b: jax.nn.softplus(x + b) - 1,
    "a kink in the parameter": lambda x, b: abs(b) * jnp.sin(x),
}


@pytest.mark.parametrize("name", KINKED)
def test_differentiating_over_kinks_warns_once(name):
    (message,) = warnings_of(KINKED[name])
    assert "jaxlyap.sensitivity" in message


@pytest.mark.lowest
def test_only_derivatives_warn_whichever_way_they_are_taken():
    assert not warnings_of(KINKED["relu"], jax.jit)
    for transform in (jax.jacfwd, jax.hessian, lambda f: jax.grad(jax.jit(f))):
        assert len(warnings_of(KINKED["relu"], transform)) == 1


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_jacobian_does_not_warn(name):
    assert not warnings_of(SMOOTH[name])


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_each_remedy_gives_the_slope():
    stepped = jl.flow(network(), 0.5, substeps=5)
    found = jl.sensitivity(stepped, 0.1, 0.3, steps=4000, transient=100, ensemble=64)
    assert found.method == "ensemble" and abs(found.gradient[0] - SLOPE) < 3 * found.error[0] < 0.03
    refused = jl.sensitivity(stepped, 0.1, 0.3, steps=4000, transient=100, method="autodiff")
    assert refused.status == "not_converged"
    rounded = jl.flow(network(lambda x: jax.nn.softplus(x / 0.003) * 0.003), 0.5, substeps=50)
    assert_allclose(jax.jacfwd(exponent_of(rounded, 4000))(0.3), SLOPE, atol=0.005)
    assert_allclose(jax.jacfwd(exponent_of(jl.flow(network(), 0.5), 1000))(0.3), SLOPE, atol=1e-4)

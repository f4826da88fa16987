import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlyap as jl
from jaxlyap._backend import sine
from jaxlyap._backend.log import log

ORBITS = 9


@pytest.mark.slow
@pytest.mark.lowest
def test_a_batch_of_sines_is_within_three_ulps_of_numpy():
    rng = np.random.default_rng(0)
    sizes = 10 ** rng.uniform(-20, 6, 20_000) * rng.choice([-1, 1], 20_000)
    x = np.concatenate([sizes, np.pi / 2 * rng.integers(-6e5, 6e5, 20_000), [0, 1e7, -1e300]])
    for quarters, exact in enumerate([np.sin(x), np.cos(x), -np.sin(x), -np.cos(x)]):
        found = jax.jit(sine._on_cpu, static_argnums=(1, 2))(x, quarters, True)
        assert np.all(abs(found - exact) <= 3 * np.spacing(abs(exact)))
    assert np.isnan(sine._on_cpu(jnp.array([np.inf, np.nan]), 0, True)).all()


@pytest.mark.slow
def test_sines_in_a_batch_have_the_right_derivatives():
    def top(a):
        """Of a fixed point at `a`, whose slope is 0.5 cos a - 0.25 sin a."""
        f = lambda x: a + 0.5 * (jnp.sin(x) - jnp.sin(a)) + 0.25 * (jnp.cos(x) - jnp.cos(a))  # noqa: E731
        return jl.spectrum(f, a, steps=20).exponents[0]

    a = np.linspace(-7, 7, ORBITS)
    value, gradient = jax.vmap(jax.value_and_grad(top))(a)
    slope = 0.5 * np.cos(a) - 0.25 * np.sin(a)
    assert_allclose(value, np.log(abs(slope)), atol=1e-13)
    assert_allclose(gradient, (-0.5 * np.sin(a) - 0.25 * np.cos(a)) / slope, atol=1e-12)


@pytest.mark.lowest
def test_the_logarithm():
    rng = np.random.default_rng(0)
    x = np.append(np.exp(rng.uniform(-700, 700, 10_000)), 1 + rng.uniform(-0.5, 1, 10_000) ** 9)
    assert_allclose(jax.jit(log)(x), np.log(x), rtol=5e-16, atol=0)
    special = jnp.array([0.0, 1.0, np.inf, np.nan, -1.0])
    assert_array_equal(jax.jit(log)(special), [-np.inf, 0, np.inf, np.nan, np.nan])
    subnormal = jnp.array([5e-324, 1e-310])
    assert_array_equal(jax.jit(log)(subnormal), jax.jit(jnp.log)(subnormal))
    assert_allclose(jax.grad(jax.grad(log))(jnp.array(4.0)), -1 / 16)

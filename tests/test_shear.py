"""The shear weight. Every exponent of a torus with shear is exactly 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems

from .reference import CIRCLE, assert_within


def coupled_standard(x):
    angle, action = x[:2], x[2:]
    kick = jnp.array([0.1, 0.15]) * jnp.sin(2 * jnp.pi * angle) + 0.01 * jnp.sin(
        2 * jnp.pi * angle.sum()
    )
    action = action - kick / (2 * jnp.pi)
    return jnp.concatenate([(angle + action) % 1, action])


def pendulum(t, x):
    return [x[1], -jnp.sin(x[0])]


@pytest.mark.parametrize(
    ("f", "x0", "steps", "transient"),
    [
        (systems.VolumePreserving(), None, 1e6, 0),
        (systems.VolumePreserving(), None, 1e6, 4000),
        (systems.Standard(), None, 1e5, 0),
        (systems.Standard(), None, 1e5, 20_000),
        (coupled_standard, [0, 0, 0.38, 0.28], 1e6, 1000),
        (jl.flow(pendulum, 1.0, substeps=200), [2.0, 0.0], 1e4, 100),
        (jl.flow(pendulum, 1.0), [2.0, 0.0], 1e4, 100),
    ],
    ids=["3D", "3D-transient", "2D", "2D-transient", "4D", "rk4", "diffrax"],
)
@pytest.mark.slow
def test_shear_is_beaten(f, x0, steps, transient):
    result = jl.spectrum(f, x0, steps=steps, transient=transient, weight=["wba", "shear"])
    (plain, exponents), error = result.exponents, result.error[1]
    assert plain[0] > 1e-6
    assert np.all(abs(exponents) < 1e-10)
    assert np.all(abs(exponents) < 3 * error) and np.all(error < 1e-8)


def test_the_error_covers_the_truth_on_many_circles():
    def run(y):
        return jl.spectrum(
            systems.Standard(K=0.3), [0.0, y], steps=1e5, transient=500, weight="shear"
        )

    result = jax.vmap(run)(jnp.linspace(0.02, 0.45, 60))
    assert_within(result, 0, errors=3)
    assert np.median(result.error) < 1e-11


@pytest.mark.parametrize("order", [1, 2, 4])
def test_it_cancels_exactly_its_order_of_powers(order):
    def powers(t):
        return (100 / (t + 0.5)) ** jnp.arange(order + 2)

    weight = jl.weights.Shear(order)
    mean = jl.birkhoff_average(
        lambda t: t + 1, 0, observable=powers, steps=200, transient=30, weight=weight
    )
    assert_allclose(mean.value[:-1], np.arange(order + 1) == 0, atol=1e-10)
    assert abs(mean.value[-1]) > 0.1
    tau = (np.arange(1000) + 0.5) / 1000
    moments = tau ** -np.arange(order + 1.0)[:, None] @ weight(tau) / 1000
    assert_allclose(moments, np.arange(order + 1) == 0, atol=1e-8)


def test_it_does_no_harm_without_shear():
    result = jl.spectrum(
        systems.DiscreteLorenz(nu2=1.8785), steps=2e6, transient=4000, weight="shear"
    )
    assert_allclose(result.exponents, CIRCLE, rtol=0, atol=1e-13)

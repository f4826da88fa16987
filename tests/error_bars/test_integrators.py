"""An integrator's own error shows in the error bar or the status."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl

from ..reference import (
    assert_within,
)

pytestmark = pytest.mark.slow


def test_the_error_covers_the_bias_of_coarse_steps():
    result = jl.spectrum(jl.flow(lambda t, x: -x, 0.5, substeps=1), 1.0, steps=100)
    z = -0.5
    assert_allclose(result.exponents, np.log(1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24) / 0.5)
    assert_allclose(result.error, abs(result.exponents + 1), rtol=0.05)


def test_a_large_time_a_large_angle_and_a_noisy_field_show_in_the_error():
    def pendulum(t, x, offset):
        torque = ((1.5 - jnp.sin(x[0]) + 0.3 * jnp.cos(t)) + offset) - offset
        return [x[1], torque - 0.5 * x[1]]

    def run(t0, angle, offset):
        step = jl.flow(pendulum, 2 * np.pi, t0=t0)
        return jl.spectrum(step, [angle, 2], offset, steps=300, transient=50)

    turns, plain = 2 * np.pi * 1591549, run(0.0, 0.0, 0.0)
    assert_allclose(plain.exponents.sum(), -0.5, atol=1e-11)
    for case in ((turns, 0.0, 0.0), (0.0, turns, 0.0), (0.0, 0.0, 1e7)):
        result = run(*case)
        assert result.ok and np.all(result.error < plain.error + 1e-6)
        assert_within(result, plain.exponents, slack=plain.error)
        assert abs(result.exponents.sum() + 0.5) < 4 * result.error.sum()


def double_pendulum(t, state):
    a, b, u, w = state
    d, g = a - b, 9.81
    first = (
        -3 * g * jnp.sin(a) - g * jnp.sin(a - 2 * b) - 2 * jnp.sin(d) * (w**2 + u**2 * jnp.cos(d))
    )
    second = 2 * jnp.sin(d) * (2 * u**2 + 2 * g * jnp.cos(a) + w**2 * jnp.cos(d))
    return [u, w, first / (3 - jnp.cos(2 * d)), second / (3 - jnp.cos(2 * d))]


def test_rk4_that_drains_a_conservative_system_is_flagged_or_covered():
    def run(h):
        step = jl.flow(double_pendulum, h, substeps=1)
        return jl.estimate(step, [2, 2, 0, 0], tol=0.01, k=1, max_steps=1e6)

    for h in (0.02, 0.01):
        found = run(h)
        assert found.status == "too_coarse" or abs(found.exponents - 1.326) < 3 * found.error
    fine = run(0.003)
    assert_within(fine, 1.326, errors=5)
    assert fine.error < 0.05


def test_weak_damping_is_not_taken_for_a_drain():
    step = jl.flow(lambda t, x: [x[1], -4 * x[0] - 0.002 * x[1]], 0.1, substeps=1)
    result = jl.spectrum(step, [1, 0], steps=1e5)
    assert result.ok and result.error.max() < 1e-4
    assert_within(result, -0.001)


@pytest.mark.parametrize(
    "settings",
    [
        {"substeps": 2},
        {"solver": diffrax.Bosh3(), "stepsize_controller": diffrax.PIDController(1e-4, 1e-4)},
    ],
    ids=["rk4", "diffrax"],
)
def test_an_average_has_the_integrators_error_in_its_own(settings):
    step = jl.flow(lambda t, x: jnp.cos(t) - x, 1.0, **settings)
    mean = jl.birkhoff_average(step, 0.0, observable=jnp.square, steps=3000, transient=50)
    assert 1e-7 < abs(mean.value - 0.25) < 2 * mean.error < 3e-3

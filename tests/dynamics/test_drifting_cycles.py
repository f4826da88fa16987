"""Derivatives on cycles that set their own period, and so drift against `dt`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl

from ..reference import assert_within

pytestmark = pytest.mark.slow

HOPPER = np.array([0.6, 2.0, 9.81])
"""The share of its speed that it keeps, its kick, and gravity."""


def hopper(p, dt=0.25, **settings):
    kick = jl.Event(lambda t, x, p: x[0], lambda t, x, p: [x[0], p[1] - p[0] * x[1]], -1)
    step = jl.flow(lambda t, x, p: [x[1], -p[2]], dt, events=[kick], **settings)
    return jl.spectrum(step, [1.0, 0.0], p, steps=2000, transient=200)


def hoppers_exponent(p):
    """Each flight takes 2 v / g at the speed v = kick / (1 - e), and shrinks a change by e."""
    return p[2] * (1 - p[0]) * jnp.log(p[0]) / (2 * p[1])


def test_the_hoppers_digits_and_gradient_with_adaptive_steps():
    result = hopper(HOPPER)
    assert_within(result, [0, hoppers_exponent(HOPPER)])
    assert np.all(result.error < 1e-9)
    slopes = jax.jit(jax.jacfwd(lambda p, dt: hopper(p, dt).exponents))
    for dt in (0.25, 5 / 9.81, 2.7):  # The second is half of the period.
        assert_allclose(
            slopes(HOPPER, dt), [[0, 0, 0], jax.grad(hoppers_exponent)(HOPPER)], atol=1e-7
        )


def test_the_hoppers_first_two_derivatives_with_rk4_in_reverse_mode():
    def exponent(p):
        return hopper(p, substeps=8, max_steps=4).exponents[1]

    def along_e(f):
        return jax.jvp(jax.grad(f), (HOPPER,), (np.eye(3)[0],))

    found, truth = jax.jit(lambda: along_e(exponent))(), along_e(hoppers_exponent)
    assert_allclose(found[0], truth[0], atol=1e-6)
    assert_allclose(found[1], truth[1], atol=1e-3)


def test_a_relays_zero_exponent_has_no_slope():
    """Each half turn shrinks a change of amplitude at half the damping's rate, for any k."""
    clock = jl.flow(lambda t, x, p: [x[1], jnp.sign(x[1]) - p[0] * x[0] - p[1] * x[1]], 1.0)
    found = jl.sensitivity(clock, [1, 0.5], np.array([1, 0.2]), steps=2000, transient=300)
    assert found.ok and found.method == "autodiff"
    assert_allclose(found.gradient, [[0, 0], [0, -0.5]], atol=1e-7)


def test_the_mean_of_a_neuron_warns_and_its_remedy_works():
    """Between resets v' = I - v, so a period is ln(I / (I - 1)) and v has the mean I - 1 / that."""
    spike = jl.Event(lambda t, x, _: x[0] - 1, lambda t, x, _: [0 * x[0], x[1]])
    neuron = jl.flow(lambda t, x, current: [current - x[0], x[0]], 0.3, events=[spike])

    def mean(analysis, **settings):
        return lambda current: analysis(neuron, [0, 0], current, steps=1000, **settings).value

    with pytest.warns(RuntimeWarning, match="dq/dt = observable"):
        jax.eval_shape(jax.grad(mean(jl.birkhoff_average, observable=lambda x: x[0])), 1.5)
    truth = jax.grad(lambda current: current - 1 / jnp.log(current / (current - 1)))(1.5)
    assert_allclose(jax.jacfwd(mean(jl.rotation_vector))(1.5)[1], truth, atol=1e-7)


def test_a_smooth_cycle_whose_period_is_dt():
    """Adler's phase turns at the rate sqrt(w² - 1), and its one exponent is zero."""
    period = 2 * np.pi / np.sqrt(3)
    adler = jl.flow(lambda t, x, w: w - jnp.sin(x), period)

    def both(w):
        turning = jl.rotation_vector(adler, 0.0, w, steps=1000).value
        return jnp.append(jl.spectrum(adler, 0.0, w, steps=1000).exponents, turning)

    assert_allclose(jax.jacfwd(jax.jit(both))(2.0), [0, 2 / np.sqrt(3)], atol=1e-5)

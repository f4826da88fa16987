"""The catalogue's flows against the literature and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxlyap as jl
from jaxlyap import systems

from ..reference import (
    LORENZ_SPECTRUM,
    assert_within,
)


def test_lorenz63():
    result = jl.spectrum(systems.Lorenz63(), steps=1e6, transient=1000)
    assert_within(result, LORENZ_SPECTRUM, slack=1e-4)
    assert np.all(result.error < 2e-3)
    assert_allclose(result.exponents.sum(), -41 / 3, atol=1e-4)


@pytest.mark.slow
def test_duffing():
    def run(gamma):
        return jl.spectrum(systems.Duffing(gamma=gamma), steps=2e4, transient=100)

    chaotic, periodic = run(0.3), run(0.1)
    assert_within(chaotic, np.array([0.158, -0.358]), slack=5e-4)
    assert_within(periodic, -0.1, errors=3)
    assert np.all(chaotic.error < 3e-3) and np.all(periodic.error < 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("field", [systems.Rossler(), systems.HenonHeiles()], ids=type)
def test_exponents_sum_to_the_mean_divergence(field):
    """The divergence is integrated as one more coordinate, so that both follow the same orbit."""

    def with_divergence(t, x):
        divergence = jnp.trace(jax.jacfwd(field, 1)(t, x[:-1]))
        return jnp.append(field(t, x[:-1]), jax.lax.stop_gradient(divergence))

    step, x0 = jl.flow(with_divergence, 0.01, substeps=1), np.append(field.x0, 0)
    result = jl.spectrum(step, x0, steps=5e5, weight="uniform", check_jacobian=False)
    assert_allclose(result.exponents.sum(), result.state[-1] / 5000, atol=1e-4)
    assert result.exponents[0] > 0.02 and abs(result.exponents[2]) < 1e-3


@pytest.mark.slow
def test_lorenz96():
    result = jl.spectrum(systems.Lorenz96(), steps=10_000, transient=1000)
    assert_allclose(result.exponents.sum(), -40, atol=1e-3)
    # Lorenz and Emanuel (1998): 13 positive exponents and a dimension near 27.1.
    mu, margin = result.exponents, 4 * result.error
    assert mu[12] + margin[12] > 0 and abs(mu[13]) < margin[13] and mu[14] < 0 < mu[11]
    assert abs(mu[0] - 1.69) < 0.12 + margin[0]
    assert abs(jl.kaplan_yorke(result).dimension - 27.1) < 0.5


@pytest.mark.slow
def test_the_catalogues_switching_systems_follow_scipy():
    chua, neuron = systems.Chua(), systems.Izhikevich(c=-57.0)
    exact = solve_ivp(jax.jit(chua), (0, 3), chua.x0, "DOP853", rtol=1e-13, atol=1e-13).y
    assert exact[0].max() > 1
    assert_allclose(jl.orbit(chua, steps=31)[-1], exact[:, -1], atol=1e-5)

    def peak(t, x):
        return x[0] - 30

    peak.terminal, t, x, spikes = True, 0.0, neuron.x0, -1
    while t < 30:
        run = solve_ivp(jax.jit(neuron), (t, 30), x, "DOP853", events=peak, rtol=1e-12, atol=1e-12)
        t, x, spikes = run.t[-1], [-57, run.y[1, -1] - 16], spikes + 1
    assert spikes > 1
    assert_allclose(jl.orbit(neuron, steps=31)[-1], run.y[:, -1], atol=1e-3)


def test_too_short_a_ring_is_refused():
    with pytest.raises(ValueError, match="`n` must be at least 4"):
        systems.Lorenz96(n=3)

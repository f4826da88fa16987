import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxlyap as jl

from ..reference import (
    assert_within,
)


def pendulum_energy(x):
    """Of a double pendulum with unit masses and lengths, in its canonical coordinates."""
    a, b, p, q = x
    kinetic = (p**2 + 2 * q**2 - 2 * p * q * jnp.cos(a - b)) / (2 + 2 * jnp.sin(a - b) ** 2)
    return kinetic - 9.81 * (2 * jnp.cos(a) + jnp.cos(b))


@pytest.mark.slow
def test_a_hamiltonian_keeps_its_energy_and_pairs_its_exponents():
    step, x0 = jl.hamiltonian(pendulum_energy, 0.01), jnp.array([2.0, 2, 0, 0])
    drift = jax.vmap(pendulum_energy)(jl.orbit(step, x0, steps=1e6)) - pendulum_energy(x0)
    assert abs(drift).max() < 1e-4
    result = jl.spectrum(step, x0, steps=2e5)
    assert_within(result, [1.326, 0, 0, -1.326], errors=5, slack=0.004)  # From a C program.
    assert_allclose(result.exponents, -result.exponents[::-1], atol=1e-3)


@pytest.mark.slow
def test_a_hamiltonian_step_is_symplectic_and_of_order_six():
    x0, form = jnp.array([1.0, 2, 0.5, -1]), np.kron([[0, 1], [-1, 0]], np.eye(2))
    field = jax.jit(lambda t, x: form @ jax.grad(pendulum_energy)(x))
    advance = jax.jit(lambda dt, x: jl.hamiltonian(pendulum_energy, dt)(x))
    misses = [
        advance(dt, x0) - solve_ivp(field, (0, dt), x0, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
        for dt in (0.08, 0.04)
    ]
    assert 6.5 < np.log2(np.linalg.norm(misses[0]) / np.linalg.norm(misses[1])) < 7.5
    J = jax.jacfwd(advance, 1)(0.1, x0)
    assert_allclose(J.T @ form @ J, form, atol=1e-13)
    assert np.isnan(advance(5.0, x0)).all()


@pytest.mark.slow
def test_the_gradient_of_a_hamiltonian_and_too_long_a_step():
    def run(rate, dt=0.1):
        saddle = jl.hamiltonian(lambda x, a: (x[1] ** 2 - a**2 * x[0] ** 2) / 2, dt)
        return jl.spectrum(saddle, [0, 0], rate, steps=100, transient=200)

    assert_allclose(jax.jit(jax.grad(lambda rate: run(rate).exponents[0]))(1.5), 1, atol=1e-8)
    assert run(1.5, 10.0).status == "too_coarse"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jl.hamiltonian(jnp.sum, 0.1)([1, 2, 3]), "even length"),
        (lambda: jl.hamiltonian(lambda x: x, 0.1)([1, 2]), "one number"),
        (lambda: jl.hamiltonian(lambda t, x, p: t, 0.1)([1, 2], 1.0), "takes no time"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def kepler(x):
    return x[2:] @ x[2:] / 2 - 1 / jnp.sqrt(x[:2] @ x[:2])


def from_apocentre(e):
    return [1 + e, 0, 0, np.sqrt((1 - e) / (1 + e))]


@pytest.mark.slow
def test_chaos_that_symplectic_steps_make_of_keplers_problem_is_flagged():
    def run(e, dt):
        return jl.spectrum(jl.hamiltonian(kepler, dt), from_apocentre(e), steps=2e5)

    assert run(0.87, 0.05).status == run(0.95, 0.02).status == "too_coarse"
    for resolved in (run(0.5, 0.05), run(0.87, 0.005)):
        assert resolved.ok
        assert_within(resolved, 0, errors=5)


@pytest.mark.slow
def test_chaos_that_adaptive_steps_make_of_close_encounters_is_flagged():
    step = jl.flow(lambda t, x: jnp.append(x[2:], -x[:2] / (x[:2] @ x[:2]) ** 1.5), 1.0)
    for gap in (1e-5, 1e-6):
        result = jl.spectrum(step, from_apocentre(1 - gap), steps=30_000)
        assert not result.ok or result.exponents[0] < 3 * result.error[0]
    assert jl.spectrum(step, from_apocentre(0.99), steps=3000).ok

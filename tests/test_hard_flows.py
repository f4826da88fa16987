"""Rounding in the field, units, stiffness, conservation and delays."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import lambertw

import jaxlyap as jl
from jaxlyap import systems

from .reference import assert_within, linear, orthonormal


def hodgkin_huxley(t, state):
    v, m, h, n = state
    rises = (
        0.1 * (v + 40) / (1 - jnp.exp(-(v + 40) / 10)),
        0.07 * jnp.exp(-(v + 65) / 20),
        0.01 * (v + 55) / (1 - jnp.exp(-(v + 55) / 10)),
    )
    falls = (
        4 * jnp.exp(-(v + 65) / 18),
        1 / (1 + jnp.exp(-(v + 35) / 10)),
        0.125 * jnp.exp(-(v + 65) / 80),
    )
    current = 120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.4)
    gates = zip(rises, falls, (m, h, n), strict=True)
    return [10 - current, *(rise * (1 - gate) - fall * gate for rise, fall, gate in gates)]


@pytest.mark.slow
def test_hodgkin_huxley_with_its_removable_singularities():
    step = jl.flow(hodgkin_huxley, 1.0)
    result = jl.spectrum(step, [-65, 0.05, 0.6, 0.32], steps=2e4, transient=200)
    # From RK4 and from Diffrax's Dopri8 at 1e-9, which agree to these digits.
    assert_within(result, [0, -0.17782, -1.8436, -8.155], slack=np.array([0, 1e-5, 1e-4, 1e-3]))
    assert result.error.max() < 1e-4


def test_a_large_time_a_large_angle_and_a_noisy_field_show_in_the_error():
    def pendulum(t, x, offset):
        torque = ((1.5 - jnp.sin(x[0]) + 0.3 * jnp.cos(t)) + offset) - offset
        return [x[1], torque - 0.5 * x[1]]

    @jax.jit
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


def oregonator(t, s):
    x, y, z = s
    return [77.27 * (y + x * (1 - 8.375e-6 * x - y)), (z - (1 + x) * y) / 77.27, 0.161 * (x - z)]


@pytest.mark.slow
def test_a_stiff_cycle_needs_only_the_solver_that_its_failure_names():
    failed = jl.spectrum(jl.flow(oregonator, 30.0), [1, 2, 3], steps=10, k=1)
    assert failed.status == "solver_failed" and "diffrax.Kvaerno5()" in str(failed.status)
    step = jl.flow(oregonator, 30.0, solver=diffrax.Kvaerno5())
    result = jl.spectrum(step, [1, 2, 3], steps=500, transient=20)
    assert result.ok and result.exponents[1] < -0.4 and result.error[0] < 1e-3
    assert abs(result.exponents[0]) < 4 * result.error[0]


def in_units(f, units):
    return lambda *arguments: f(*arguments[:-1], arguments[-1] / units) * units


def test_henon_in_any_units():
    def run(units):
        f = in_units(systems.Henon(), units)
        return jl.spectrum(f, 0.1 * units, steps=1e5, transient=100)

    result = jax.vmap(run)(jnp.array([[1e-6, 1e6], [1e8, 1e-8], [1e-16, 1], [1, 1e3]]))
    assert result.ok.all() and result.error.max() < 0.004
    assert_within(result, [0.41922, -1.62319], errors=5)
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


@pytest.mark.parametrize("settings", [{}, {"substeps": 100}, {"solver": diffrax.Dopri8()}], ids=str)
@pytest.mark.slow
def test_lorenz63_in_any_units(settings):
    @jax.jit
    def run(units):
        step = jl.flow(in_units(systems.Lorenz63(), units), 1.0, **settings)
        return jl.spectrum(step, units * jnp.array([0, 1, 0]), steps=1000, transient=20)

    for units in ([1, 1, 1e6], [1e-8, 1, 1e8], [1, 1, 1e-16]):
        result = run(jnp.array(units))
        assert_within(result, [0.9056, 0, -14.5723], errors=5)
        assert result.error.max() < 0.03


def test_a_few_unresolved_steps_do_not_erase_an_exponent():
    def kicked(state):
        y = state[1] + 0.01 * jnp.sin(state[0])
        return [(state[0] + 1 / abs(y)) % (2 * np.pi), y]

    result = jl.spectrum(kicked, [1, 0.01], steps=1e5)
    assert result.ok and abs(result.exponents.sum()) < 0.01 < result.exponents[0]
    matrices = np.tile(np.diag([1.5, 0.5]), (20_000, 1, 1))
    turn = orthonormal(np.random.default_rng(0), 2)
    matrices[500::1000] = turn @ np.diag([1e9, 1e-9]) @ turn.T
    result = jl.spectrum(linear, np.zeros(2), inputs=matrices, steps=20_000, weight="uniform")
    assert result.ok and abs(result.exponents.sum() - 0.999 * np.log(0.75)) < result.error[1] < 0.05


def pendulum_energy(x):
    """Of a double pendulum with unit masses and lengths, in its canonical coordinates."""
    a, b, p, q = x
    kinetic = (p**2 + 2 * q**2 - 2 * p * q * jnp.cos(a - b)) / (2 + 2 * jnp.sin(a - b) ** 2)
    return kinetic - 9.81 * (2 * jnp.cos(a) + jnp.cos(b))


def double_pendulum(t, state):
    a, b, u, w = state
    d, g = a - b, 9.81
    first = (
        -3 * g * jnp.sin(a) - g * jnp.sin(a - 2 * b) - 2 * jnp.sin(d) * (w**2 + u**2 * jnp.cos(d))
    )
    second = 2 * jnp.sin(d) * (2 * u**2 + 2 * g * jnp.cos(a) + w**2 * jnp.cos(d))
    return [u, w, first / (3 - jnp.cos(2 * d)), second / (3 - jnp.cos(2 * d))]


@pytest.mark.slow
def test_a_hamiltonian_keeps_its_energy_and_pairs_its_exponents():
    step, x0 = jl.hamiltonian(pendulum_energy, 0.01), jnp.array([2.0, 2, 0, 0])
    drift = jax.vmap(pendulum_energy)(jl.orbit(step, x0, steps=1e6)) - pendulum_energy(x0)
    assert abs(drift).max() < 1e-4
    result = jl.spectrum(step, x0, steps=2e5)
    assert_within(result, [1.326, 0, 0, -1.326], errors=5, slack=0.004)  # From a C program.
    assert_allclose(result.exponents, -result.exponents[::-1], atol=1e-3)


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

    assert_allclose(jax.grad(lambda rate: run(rate).exponents[0])(1.5), 1, atol=1e-8)
    assert run(1.5, 10.0).status == "too_coarse"


@pytest.mark.slow
def test_rk4_that_drains_a_conservative_system_is_flagged_or_covered():
    @jax.jit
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
@pytest.mark.slow
def test_an_average_has_the_integrators_error_in_its_own(settings):
    step = jl.flow(lambda t, x: jnp.cos(t) - x, 1.0, **settings)
    mean = jl.birkhoff_average(step, 0.0, observable=jnp.square, steps=3000, transient=50)
    assert 1e-7 < abs(mean.value - 0.25) < 2 * mean.error < 3e-3


def test_several_delays_against_the_characteristic_equation():
    def run(delays):
        step = jl.delay(lambda t, x, old: -x + 0.3 * old[0] + 0.4 * old[1], list(delays))
        return jl.spectrum(step, 0.0, steps=200, transient=50, k=1)

    cases = np.array([[1, 2.5], [3, 0.7], [0.001, 2]])
    result = jax.vmap(run)(cases)
    exact = [brentq(lambda z, c=c: -1 + [0.3, 0.4] @ np.exp(-z * c) - z, -1, 0) for c in cases]
    assert list(result.status.name) == ["ok", "ok", "too_coarse"]
    assert_allclose(result.exponents[:2, 0], exact[:2], atol=2e-9)


def test_a_grid_too_coarse_for_its_delay_names_intervals():
    def run(**settings):
        step = jl.delay(lambda t, x, old: -x + 0.5 * old, 200.0, **settings)
        return jl.spectrum(step, 0.0, steps=1000, transient=1000, k=1)

    assert run().status == "too_coarse" and "`intervals`" in str(run().status)
    assert_within(run(intervals=256), -1 + lambertw(100 * np.exp(200)).real / 200)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jl.hamiltonian(jnp.sum, 0.1)([1, 2, 3]), "even length"),
        (lambda: jl.hamiltonian(lambda x: x, 0.1)([1, 2]), "one number"),
        (lambda: jl.hamiltonian(lambda t, x, p: t, 0.1)([1, 2], 1.0), "takes no time"),
        (lambda: jl.delay(max, [1, -1]), "`tau` must be positive"),
        (lambda: jl.delay(max, []), "one delay or a list"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()

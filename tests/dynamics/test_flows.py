import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxlyap as jl
from jaxlyap import systems

from ..models import (
    hopf,
)
from ..reference import (
    LORENZ_SPECTRUM,
    assert_within,
)

ORIGIN = np.array([(-11 + 1201**0.5) / 2, -8 / 3, (-11 - 1201**0.5) / 2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "accuracy"),
    [
        ({}, 1e-8),
        ({"substeps": 2500}, 1e-5),
        ({"solver": diffrax.Tsit5(), "substeps": 1000}, 1e-5),
        (
            {"solver": diffrax.Tsit5(), "stepsize_controller": diffrax.PIDController(1e-7, 1e-7)},
            1e-5,
        ),
    ],
    ids=["default", "rk4", "fixed", "controller"],
)
def test_a_long_step_at_a_fixed_point_keeps_every_exponent(settings, accuracy):
    # One step stretches directions by a ratio of 1e75, and the state gives no hint of it.
    step = jl.flow(systems.Lorenz63(), 5.0, **settings)
    result = jl.spectrum(step, [0, 0, 0], steps=20, transient=5)
    assert result.ok
    assert_allclose(result.exponents, ORIGIN, rtol=0, atol=accuracy)
    assert_within(result, ORIGIN, errors=3)


def test_a_long_step_on_the_attractor():
    result = jl.spectrum(jl.flow(systems.Lorenz63(), 5.0), steps=400, transient=5, k=3)
    assert_within(result, LORENZ_SPECTRUM)
    assert_allclose(result.exponents.sum(), -41 / 3, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [diffrax.Kvaerno5(), diffrax.KenCarp4()], ids=type)
@pytest.mark.lowest
def test_a_stiff_system_takes_long_steps(solver):
    def slaved(t, x):
        return [-x[0], 1e5 * (x[0] ** 2 - x[1])]

    controller = diffrax.PIDController(1e-8, 1e-8)
    step = jl.flow(slaved, 1.0, solver=solver, stepsize_controller=controller, max_steps=1000)
    result = jl.spectrum(step, [1, 0], steps=20, transient=20)
    assert_allclose(result.exponents, [-1, -1e5], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"substeps": 97}], ids=["default", "rk4"])
@pytest.mark.lowest
def test_a_forced_flow_keeps_time(settings):
    field, times = systems.Duffing(), 0.5 + 0.7 * np.arange(6)
    exact = solve_ivp(field, times[[0, -1]], [1, 0], "DOP853", times, rtol=1e-12, atol=1e-12).y.T
    step = jl.flow(field, 0.7, t0=0.5, **settings)
    assert_allclose(jl.orbit(step, steps=4, transient=2), exact[2:], atol=1e-8)
    assert_allclose(step([1, 0]), exact[1], atol=1e-8)


@pytest.mark.slow
def test_a_solvers_failure_reaches_the_status_of_its_own_orbit():
    step = jl.flow(lambda t, x, rate: rate * (1 - x), 1.0, max_steps=200)
    result = jax.vmap(lambda rate: jl.spectrum(step, 0.0, rate, steps=10))(jnp.array([1.0, 1e6]))
    assert list(result.status.name) == ["ok", "solver_failed"]
    assert_allclose(result.exponents[:, 0], [-1, np.nan], atol=1e-9)


@pytest.mark.slow
def test_dt_is_traced_and_rates_are_per_unit_time():
    def run(dt):
        step = jl.flow(lambda t, x, _: [2.0, -0.5 * x[1]], dt, substeps=20)
        rotation = jl.rotation_vector(step, [0, 0], steps=50).value[0]
        series = jl.stretches(step, [0, 0], steps=1, transient=400)[0]
        return jnp.append(series, rotation)

    assert_allclose(jax.vmap(run)(jnp.array([0.2, 0.4])), [[0, -0.5, 2]] * 2, atol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: jl.flow(f, 0), "`dt` must be positive"),
        (lambda f: jl.flow(f, 1, substeps=0), "`substeps` must be at least 1"),
        (lambda f: jl.flow(f, 1, solver="rk4"), "give `substeps` alone"),
        (lambda f: jl.flow(f, 1, solver=diffrax.Euler()), "Give `substeps`"),
        (lambda f: jl.flow(f, 1, substeps=2, stepsize_controller=1), "not both"),
        (lambda f: jl.flow(lambda x: x, 1, substeps=1)(1.0), "Time comes first"),
        (lambda f: jl.flow(hopf, 1, substeps=1)([1, 0]), "none were given"),
        (lambda f: jl.flow(lambda x, t: [x[1], -x[0]], 1, substeps=1)([1, 0]), "time comes first"),
        (lambda f: jl.flow(lambda t, x: x[0], 1, substeps=1)([1, 0]), "`vector_field` must return"),
        (lambda f: jl.spectrum(hopf, [1, 0], {}, steps=9), "goes through jaxlyap.flow"),
        (lambda f: jl.poincare(f, jnp.sum, direction=0), "`direction` must be 1"),
        (lambda f: jl.poincare(f, lambda x: x)(f.x0), "one number"),
        (lambda f: jl.poincare(systems.Duffing(), jnp.sum)([1, 0]), "depends on t"),
        (lambda f: jl.spectrum(jl.poincare(f, jnp.sum), steps=9, k=3), "between 1 and 2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(systems.Lorenz63())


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

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxlyap as jl
from jaxlyap import systems

from .reference import assert_within

LORENZ = np.array([0.9056, 0, -14.5723])  # Sprott
ORIGIN = np.array([(-11 + 1201**0.5) / 2, -8 / 3, (-11 - 1201**0.5) / 2])


def test_lorenz63():
    result = jl.spectrum(systems.Lorenz63(), steps=1e6, transient=1000)
    assert_within(result, LORENZ, slack=1e-4)
    assert np.all(result.error < 2e-3)
    assert_allclose(result.exponents.sum(), -41 / 3, atol=1e-4)


def test_duffing():
    def run(gamma):
        return jl.spectrum(systems.Duffing(gamma=gamma), steps=2e4, transient=100)

    chaotic, periodic = run(0.3), run(0.1)
    assert_within(chaotic, np.array([0.158, -0.358]), slack=5e-4)
    assert_within(periodic, -0.1, errors=3)
    assert np.all(chaotic.error < 3e-3) and np.all(periodic.error < 1e-6)


@pytest.mark.parametrize("field", [systems.Rossler(), systems.HenonHeiles()], ids=type)
def test_exponents_sum_to_the_mean_divergence(field):
    def divergence(x):
        return jnp.trace(jax.jacfwd(field, 1)(0.0, x))

    step = jl.flow(field, 0.01, substeps=1)
    result = jl.spectrum(step, steps=5e5)
    mean = jl.birkhoff_average(step, observable=divergence, steps=5e5)
    assert_allclose(result.exponents.sum(), mean.value, atol=1e-4)
    assert result.exponents[0] > 0.02 and abs(result.exponents[1]) < 1e-3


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
@pytest.mark.slow
def test_a_long_step_at_a_fixed_point_keeps_every_exponent(settings, accuracy):
    # One step stretches directions by a ratio of 1e75, and the state gives no hint of it.
    step = jl.flow(systems.Lorenz63(), 5.0, **settings)
    result = jl.spectrum(step, [0, 0, 0], steps=20, transient=5)
    assert result.ok
    assert_allclose(result.exponents, ORIGIN, rtol=0, atol=accuracy)
    assert_within(result, ORIGIN, errors=3)


@pytest.mark.slow
def test_a_long_step_on_the_attractor():
    result = jl.spectrum(jl.flow(systems.Lorenz63(), 5.0), steps=400, transient=5, k=3)
    assert_within(result, LORENZ)
    assert_allclose(result.exponents.sum(), -41 / 3, atol=1e-8)


def test_the_error_covers_the_bias_of_coarse_steps():
    result = jl.spectrum(jl.flow(lambda t, x: -x, 0.5, substeps=1), 1.0, steps=100)
    z = -0.5
    assert_allclose(result.exponents, np.log(1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24) / 0.5)
    assert_allclose(result.error, abs(result.exponents + 1), rtol=0.05)


@pytest.mark.parametrize("solver", [diffrax.Kvaerno5(), diffrax.KenCarp4()], ids=type)
@pytest.mark.slow
@pytest.mark.lowest
def test_a_stiff_system_takes_long_steps(solver):
    def slaved(t, x):
        return [-x[0], 1e5 * (x[0] ** 2 - x[1])]

    controller = diffrax.PIDController(1e-8, 1e-8)
    step = jl.flow(slaved, 1.0, solver=solver, stepsize_controller=controller, max_steps=1000)
    result = jl.spectrum(step, [1, 0], steps=20, transient=20)
    assert_allclose(result.exponents, [-1, -1e5], rtol=1e-6)


@pytest.mark.parametrize("settings", [{}, {"substeps": 97}], ids=["default", "rk4"])
@pytest.mark.lowest
def test_a_forced_flow_keeps_time(settings):
    field, times = systems.Duffing(), 0.5 + 0.7 * np.arange(6)
    exact = solve_ivp(field, times[[0, -1]], [1, 0], "DOP853", times, rtol=1e-12, atol=1e-12).y.T
    step = jl.flow(field, 0.7, t0=0.5, **settings)
    assert_allclose(jl.orbit(step, steps=4, transient=2), exact[2:], atol=1e-8)
    assert_allclose(step([1, 0]), exact[1], atol=1e-8)


def test_a_solvers_failure_reaches_the_status_of_its_own_orbit():
    step = jl.flow(lambda t, x, rate: rate * (1 - x), 1.0, max_steps=200)
    result = jax.vmap(lambda rate: jl.spectrum(step, 0.0, rate, steps=10))(jnp.array([1.0, 1e6]))
    assert list(result.status.name) == ["ok", "solver_failed"]
    assert_allclose(result.exponents[:, 0], [-1, np.nan], atol=1e-9)


def test_dt_is_traced_and_rates_are_per_unit_time():
    def run(dt):
        step = jl.flow(lambda t, x, _: [2.0, -0.5 * x[1]], dt, substeps=20)
        rotation = jl.rotation_vector(step, [0, 0], steps=50).value[0]
        series = jl.stretches(step, [0, 0], steps=1, transient=400)[0]
        return jnp.append(series, rotation)

    assert_allclose(jax.vmap(run)(jnp.array([0.2, 0.4])), [[0, -0.5, 2]] * 2, atol=1e-9)


def hopf(t, x, p):
    """A circle of radius 1, run at angular speed 1 + twist r², that attracts at the rate 2 pull."""
    r2 = x[0] ** 2 + x[1] ** 2
    radial, angular = p["pull"] * (1 - r2), 1 + p["twist"] * r2
    return [radial * x[0] - angular * x[1], radial * x[1] + angular * x[0]]


@pytest.mark.lowest
@pytest.mark.parametrize("solver", [None, pytest.param(diffrax.Dopri8(), marks=pytest.mark.slow)])
def test_the_return_map_of_a_limit_cycle(solver):
    section = jl.poincare(hopf, lambda x: x[1] - 0.3 * x[0], solver=solver)

    def run(pull):
        return jl.spectrum(
            section, [0.5, -0.2], {"pull": pull, "twist": 1.0}, steps=10, transient=30
        )

    # The second pull contracts by e^-126 in one return.
    result = jax.vmap(run)(jnp.array([0.2, 20.0]))
    assert_allclose(result.exponents, -2 * np.pi * np.array([[0.2], [20]]), rtol=1e-8)
    assert_allclose(result.state[0], np.array([1, 0.3]) / 1.09**0.5, atol=1e-9)
    assert_allclose(section.return_time(result.state[0], {"pull": 0.2, "twist": 1.0}), np.pi)


@pytest.mark.slow
def test_the_return_map_of_lorenz63_against_scipy():
    field, x0 = systems.Lorenz63(), np.array([-3.0, 2.0, 27.0])
    section = jl.poincare(field, lambda x: x[2] - 27, direction=-1)

    def scipy_return(x):
        def height(t, y):
            return y[2] - 27 if t > 0 else -1

        height.terminal, height.direction = True, -1
        solution = solve_ivp(
            jax.jit(field), (0, 9), x, "DOP853", events=height, rtol=1e-13, atol=1e-13
        )
        return solution.y[:, -1]

    assert_allclose(section(x0), scipy_return(x0), atol=1e-7)
    v = np.array([0.6, 0.8, 0])
    image = (scipy_return(x0 + 1e-5 * v) - scipy_return(x0 - 1e-5 * v)) / 2e-5
    one = jl.spectrum(section, x0, steps=1, weight="uniform", frame=v[:, None])
    assert_allclose(np.exp(one.exponents) * abs(one.frame[:, 0]), abs(image), atol=1e-6)


@pytest.mark.slow
def test_rossler_per_return_agrees_with_the_literature_per_unit_time():
    section = jl.poincare(systems.Rossler(), lambda x: x[1])
    result = jl.spectrum(section, steps=2000, transient=10)
    time = jl.birkhoff_average(section, observable=section.return_time, steps=2000, transient=10)
    assert_allclose(result.exponents / time.value, [0.0714, -5.3943], atol=0.01)  # Sprott


def test_a_return_map_in_other_units_and_in_float32():
    section = jl.poincare(lambda t, x: [x[1], -x[0]], lambda x: 1e9 * x[0])
    assert_allclose(section.return_time([0.0, 1e6]), 2 * np.pi)
    assert_allclose(section.return_time(np.float32([0, 1])), 2 * np.pi, rtol=1e-4)


def test_an_orbit_that_never_returns():
    section = jl.poincare(lambda t, x: -x, lambda x: x[0] - 2, max_time=5)
    assert jl.spectrum(section, [1, 1], steps=5).status == "no_crossing"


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

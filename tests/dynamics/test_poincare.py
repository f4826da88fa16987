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

pytestmark = pytest.mark.slow


@pytest.mark.lowest
@pytest.mark.parametrize("solver", [None, diffrax.Dopri8()])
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


def test_an_orbit_that_comes_to_rest_beside_the_section_or_on_it():
    section = jl.poincare(lambda t, x, p: [x[1], 1 - x[0] - p[0] * x[1]], lambda x, p: x[0] - p[1])
    for damping, level in ((3, 0), (0.5, 0), (30, 0), (0.5, 1)):
        result = jl.spectrum(section, [-1, 1], np.array([damping, level], float), steps=300)
        assert result.status == "no_crossing"
    over = {"x0[0]": [-1, -2]}
    data = jl.sweep(section, [-1, 1], np.array([0.5, 1]), over=over, analysis="orbit", steps=300)
    assert (data.status == "no_crossing").all()

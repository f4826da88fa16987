import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems

from ..models import (
    linear,
)
from ..reference import (
    each,
    orthonormal,
)


def test_windows_average_the_stretches():
    states = np.asarray(jl.orbit(systems.Logistic(), steps=30, transient=5))
    series = np.log(abs(4 - 8 * states))
    found = jl.finite_time(systems.Logistic(), steps=30, transient=5, window=10, stride=4)
    assert_allclose(found.exponents[:, 0], [series[i : i + 10].mean() for i in range(0, 21, 4)])


@pytest.mark.parametrize("n", [1, 2, 5])
def test_singular_values_of_short_products_against_numpy(n):
    matrices = np.random.default_rng(n).standard_normal((10, 4, n, n))
    found = each(lambda A: jl.finite_time(linear, np.zeros(n), inputs=A, steps=4))(matrices)
    products = matrices[:, 3] @ matrices[:, 2] @ matrices[:, 1] @ matrices[:, 0]
    assert_allclose(found.exponents, np.log(np.linalg.svd(products)[1]) / 4, atol=1e-10)


def test_singular_values_far_beyond_the_range_of_a_float():
    turn, exact = orthonormal(np.random.default_rng(0), 4), np.array([2, 0.1, 0.0999, -3])
    found = jl.finite_time(linear, np.zeros(4), turn * np.exp(exact) @ turn.T, steps=1001)
    assert_allclose(found.exponents, exact, atol=1e-12)


@pytest.mark.slow
def test_the_ftle_of_a_shear_flow_and_its_gradient():
    def top(rate):
        step = jl.flow(lambda t, x: [rate * x[1], 0], 0.5, substeps=1)
        return jl.finite_time(step, [0, 1], steps=20, k=1).exponents[0]

    assert_allclose(jax.value_and_grad(top)(0.3), [np.arcsinh(1.5) / 10, 0.5 / 3.25**0.5])


@pytest.mark.slow
def test_the_double_gyres_ftle_against_its_flow_map():
    whole = jl.flow(systems.DoubleGyre(), 15.0, substeps=150)
    jacobian = jax.jacfwd(whole)(jnp.array([0.9, 0.3]))
    found = jl.finite_time(systems.DoubleGyre(), [0.9, 0.3], steps=15)
    assert_allclose(found.exponents, np.log(np.linalg.svd(jacobian)[1]) / 15)

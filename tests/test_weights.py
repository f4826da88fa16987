import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import weights

from .models import (
    count_up,
)
from .reference import (
    FIVE,
    weight_values,
)


def mean_time(weight, steps=50):
    return jl.birkhoff_average(count_up, 0.0, observable=jnp.abs, steps=steps, weight=weight).value


@pytest.mark.parametrize("name", FIVE)
def test_weights_have_the_papers_shape_and_finite_slopes(name):
    g = weights.get(name)
    values = g(np.arange(40) / 40)
    assert_allclose(values / values.sum(), weight_values(name, 40), atol=1e-15)
    assert np.isfinite(jax.vmap(jax.grad(g))(jnp.array([0, 1e-200, 0.5, 1]))).all()


@pytest.mark.slow
def test_a_users_weight_and_a_vmapped_width():
    t = np.arange(50)
    assert_allclose(mean_time(lambda tau: 1 + tau**2), np.average(t, weights=1 + (t / 50) ** 2))

    def spread(width):
        return jl.birkhoff_average(
            count_up, -25.0, observable=jnp.square, steps=50, weight=weights.Bump(width)
        ).value

    widths, tau = np.array([0.2, 1.0, 5.0]), t[1:] / 50
    bumps = np.exp(-1 / (widths[:, None] * tau * (1 - tau)))
    assert_allclose(jax.vmap(spread)(widths), bumps @ (t[1:] - 25) ** 2 / bumps.sum(axis=1))


@pytest.mark.slow
def test_megno_weights_vmapped_over_m_and_n():
    m, n = np.array([[1, 2, 3, 2.5, 4], [-1, 0, 2, -0.5, -2]])
    t = np.arange(1.0, 200)
    g = t ** m[:, None] * np.cumsum((t ** n[:, None])[:, ::-1], axis=1)[:, ::-1]
    found = jax.vmap(lambda m, n: mean_time(weights.Megno(m, n), 200))(m, n)
    assert_allclose(found, g @ t / g.sum(axis=1), rtol=1e-13)


@pytest.mark.slow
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

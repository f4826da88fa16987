import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import digamma

import jaxlyap as jl

from ..models import (
    linear,
)
from ..reference import (
    assert_within,
    each,
)


@pytest.mark.slow
def test_estimate_classify_and_sensitivity_take_inputs():
    def driven(x, a, u):
        return a * jnp.where(u > 0, 0.2, 0.9) * x + u

    noise, truth = np.random.default_rng(0).normal(size=100_000), np.log(0.18) / 2
    found = jl.estimate(driven, 0.0, 1.0, inputs=noise, tol=1e-2, transient=10)
    assert found.ok and found.weight == "uniform"
    used = noise[10 + found.total_steps - found.steps : 10 + found.total_steps]
    assert_allclose(found.exponents, np.log(np.where(used > 0, 0.2, 0.9)).mean(), rtol=1e-12)
    assert abs(found.exponents - truth) < 4 * found.error

    classify = each(lambda u: jl.classify(driven, 0.0, 1.0, inputs=u, steps=4000))
    regimes = classify(np.stack([noise[:5000], np.resize(noise[:7], 5000)])).regime
    assert list(regimes.name) == ["undecided", "periodic"]

    slope = jl.sensitivity(driven, 0.0, 1.0, inputs=noise[:4000], steps=4000)
    assert abs(slope.gradient - 1) < 3 * slope.error < 0.5
    with pytest.raises(ValueError, match="leading axis of at least 160"):
        jl.estimate(driven, 0.0, 1.0, inputs=noise[:100], tol=1, transient=100)
    with pytest.raises(ValueError, match="`orbits` must be"):
        jl.estimate(driven, 0.0, 1.0, inputs=noise, tol=1, orbits=40)


def test_products_of_gaussian_matrices():
    n, steps = 4, 50_000
    matrices = np.random.default_rng(0).standard_normal((steps, n, n))
    result = jl.spectrum(linear, np.zeros(n), inputs=matrices, steps=steps, weight="uniform")
    assert_within(result, (np.log(2) + digamma(np.arange(n, 0, -1) / 2)) / 2)  # Newman (1986)
    assert np.all(result.error < 0.01)


@pytest.mark.slow
def test_a_noisy_map_driven_by_keys_with_its_gradient():
    def noisy(x, scale, key):
        return scale * jax.random.uniform(key) * x

    keys = jax.random.split(jax.random.key(0), 20_011)

    def run(scale):
        result = jl.spectrum(noisy, 1.0, scale, inputs=keys, steps=20_000, transient=11)
        return result.exponents[0], result

    slope, result = jax.grad(run, has_aux=True)(2.0)
    assert_within(result, np.log(2) - 1)
    assert_allclose(slope, 0.5)


def test_conditional_exponents_of_a_driven_network():
    # A triangular network's exponents are the means of its own gains along the response.
    W = np.array([[0.9, 0.5], [0.0, -0.4]])
    drive = np.random.default_rng(1).standard_normal((3000, 2))
    x, gains = np.zeros(2), []
    for u in drive:
        x = np.tanh(W @ x + u)
        gains.append(np.log(abs(np.diag(W)) * (1 - x**2)))
    result = jl.spectrum(
        lambda x, W, u: jnp.tanh(W @ x + u["drive"]), [0, 0], W,
        inputs={"drive": drive}, steps=2900, transient=100, weight="uniform", frame=np.eye(2),
    )  # fmt: skip
    assert_allclose(result.exponents, np.mean(gains[100:], axis=0))


@pytest.mark.slow
def test_a_driven_flow_holds_each_input_for_one_step():
    rates = np.random.default_rng(2).uniform(-1, 0, 60)
    step = jl.flow(lambda t, x, _, rate: rate * x, 0.5, substeps=50)
    result = jl.spectrum(step, 1.0, inputs=rates, steps=54, transient=6, weight="uniform", every=3)
    assert_allclose(result.exponents, rates[6:].mean(), atol=1e-9)

"""What holds for any spectrum, on random systems and against an independent NumPy QR."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl

from ..models import (
    HENON,
    henon,
    linear,
)
from ..optional import with_random_generators
from ..reference import (
    FIVE,
    lorenz_jacobians,
    orthonormal,
    qr_stretches,
    weight_values,
)


def test_a_run_goes_on_from_its_state_and_frame():
    def run(x0, steps, **settings):
        return jl.spectrum(henon, x0, {"a": 1.0, "b": 0.3}, steps=steps, **settings)

    first = run([0.1, 0.1], 13)
    second = run(first.state, 50, frame=first.frame, start=first.stop)
    whole = run([0.1, 0.1], 50, transient=13)
    assert_allclose(second.exponents, whole.exponents, atol=1e-12)
    assert second.stop == whole.stop == 63


@pytest.mark.slow
def test_memory_does_not_grow_with_steps():
    def temporary_bytes(steps):
        run = jax.jit(lambda x0: jl.spectrum(henon, x0, HENON, steps=steps))
        return run.lower(jnp.zeros(2)).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(1e10) <= temporary_bytes(1e6) < 50_000


def matrix_with_moduli(rng, moduli):
    n = len(moduli)
    basis = orthonormal(rng, n) * rng.uniform(0.5, 2, n) @ orthonormal(rng, n)
    return basis * (moduli * rng.choice([-1, 1], n)) @ np.linalg.inv(basis)


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 3, 5])
@with_random_generators
def test_linear_maps_give_the_moduli_of_their_eigenvalues(n, rng):
    exact = 1 - np.cumsum(rng.uniform(0.2, 1, n))
    A = matrix_with_moduli(rng, np.exp(exact))
    result = jl.spectrum(linear, np.zeros(n), A, steps=200, transient=200)
    assert_allclose(result.exponents, exact, rtol=0, atol=1e-11)


def network(x, W):
    return jnp.tanh(W @ x) + 0.3 * x


@pytest.mark.slow
@with_random_generators
def test_top_k_agrees_with_the_full_spectrum(rng):
    A = matrix_with_moduli(rng, np.exp(-np.cumsum(rng.uniform(0.2, 0.5, 5))))
    full, top = (jl.spectrum(network, np.ones(5), A * 0.6, steps=4000, k=k) for k in (5, 2))
    assert_allclose(top.exponents, full.exponents[:2], rtol=0, atol=1e-10)


@pytest.mark.slow
@with_random_generators
def test_exponents_sum_to_the_mean_log_determinant(rng):
    W, x0 = 1.5 * rng.standard_normal((3, 3)), rng.standard_normal(3)
    states = np.asarray(jl.orbit(network, x0, W, steps=40))
    jacobians = W / np.cosh(states @ W.T)[:, :, None] ** 2 + 0.3 * np.eye(3)
    expected = weight_values("wba", 40) @ np.linalg.slogdet(jacobians)[1]
    assert_allclose(jl.spectrum(network, x0, W, steps=40).exponents.sum(), expected, atol=1e-9)


def bent_tinkerbell(u, change):
    """The Tinkerbell map seen through the diffeomorphism u = M (x, y + c x²)."""
    M, c = change
    v = jnp.linalg.solve(M, u)
    x, y = jl.systems.Tinkerbell()(jnp.array([v[0], v[1] - c * v[0] ** 2]))
    return M @ jnp.array([x, y + c * x**2])


@pytest.mark.slow
@with_random_generators
def test_exponents_do_not_depend_on_the_coordinates(rng):
    M, c = matrix_with_moduli(rng, rng.uniform(0.3, 3, 2)), rng.uniform(-1, 1)
    settings = {"steps": 50_000, "transient": 1000}
    plain = jl.spectrum(jl.systems.Tinkerbell(), **settings)
    bent = jl.spectrum(bent_tinkerbell, M @ [0.1, 0.1 + c * 0.01], (M, c), **settings)
    assert_allclose(bent.exponents, plain.exponents, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_a_list_of_weights_matches_numpy_on_a_nonlinear_map():
    steps, transient = 1009, 100  # A prime, so that the last chunk is cut short.
    series = qr_stretches(lorenz_jacobians(1.8785, steps + transient), np.eye(3))[transient:]
    result = jl.spectrum(
        jl.systems.DiscreteLorenz(nu2=1.8785),
        steps=steps,
        transient=transient,
        weight=FIVE,
        frame=np.eye(3),
    )
    expected = [np.sort(weight_values(name, steps) @ series)[::-1] for name in FIVE]
    assert_allclose(result.exponents, expected, rtol=0, atol=1e-12)
    assert result.error.shape == (5, 3)

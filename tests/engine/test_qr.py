import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems
from jaxlyap._engine import qr

from ..models import (
    linear,
)
from ..optional import with_random_generators
from ..reference import (
    CIRCLE,
    orthonormal,
    qr_stretches,
    weight_values,
)


@pytest.mark.slow
def test_a_synchronised_lattice_and_memory_linear_in_n():
    # At r = 2.5 it rests at slope -1/2, and mode j has the multiplier (0.7 + 0.3 cos 2πj/n) / 2.
    result = jl.spectrum(systems.CoupledMapLattice(12, r=2.5), steps=1000, transient=3000, k=5)
    modes = np.cos(2 * np.pi * np.array([0, 1, 1, 2, 2]) / 12)
    assert_allclose(result.exponents, np.log((0.7 + 0.3 * modes) / 2), atol=1e-12)
    big = systems.CoupledMapLattice(100_000)
    run = jax.jit(lambda x0: jl.spectrum(big, x0, steps=100, k=2)).lower(big.x0).compile()
    assert run.memory_analysis().temp_size_in_bytes < 40 * 8 * 2 * big.n


@pytest.mark.slow
def test_an_interval_keeps_smooth_convergence():
    system = systems.DiscreteLorenz(nu2=1.8785)
    result = jl.spectrum(system, steps=2e6, transient=4000, every=10)
    assert_allclose(result.exponents, CIRCLE, rtol=0, atol=1e-13)
    assert result.stop == 2_004_000


def test_too_long_an_interval_is_flagged():
    result = jl.spectrum(systems.Henon(), steps=30_000, every=30)
    assert result.status == "ill_conditioned" and result.error[1] == np.inf
    assert abs(result.exponents[0] - 0.41922) < 4 * result.error[0]


# Scalars with and without the closing cross product, the array loop, and Cholesky's method.
SHAPES = [(1, 1), (2, 2), (3, 3), (4, 2), (14, 13), (82, 82)]


@pytest.mark.slow
@pytest.mark.parametrize(("n", "k"), SHAPES)
@with_random_generators
def test_random_products_match_numpy(n, k, rng):
    steps, transient = 23, 4
    matrices = rng.standard_normal((steps + transient, n, n))
    frame = orthonormal(rng, n, k)
    result = jl.spectrum(
        linear, np.zeros(n), inputs=matrices, steps=steps, transient=transient, frame=frame
    )
    expected = weight_values("wba", steps) @ qr_stretches(matrices, frame)[transient:]
    assert_allclose(result.exponents, np.sort(expected)[::-1], atol=1e-9)
    assert_allclose(result.frame.T @ result.frame, np.eye(k), atol=1e-10)


@pytest.mark.parametrize(("k", "n"), [(2, 2), (3, 3), (2, 5), (4, 4)])
@with_random_generators
def test_every_qr_path_agrees_with_the_others(k, n, rng):
    P, spare = jnp.array(rng.standard_normal((k, n))), jnp.eye(k, n)
    expected = np.log(abs(np.diag(np.linalg.qr(P.T)[1])))
    for factor in (on_scalars, array_loop, lapack):
        Q, factors = factor(P, spare)
        assert_allclose(qr.grade(factors)[0], expected, atol=1e-10)
        assert_allclose(factors.R.T @ np.array(Q), P, atol=1e-10)


array_loop, lapack = jax.jit(qr.array_gram_schmidt), jax.jit(qr.householder)
on_scalars = jax.jit(lambda P, spare: qr.scalar_gram_schmidt([tuple(p) for p in P], spare))


@with_random_generators
def test_long_vectors(rng):
    P = rng.standard_normal((14, 2500))
    assert_allclose(abs(array_loop(P, P)[1].R), abs(np.linalg.qr(P.T)[1]), atol=1e-10)

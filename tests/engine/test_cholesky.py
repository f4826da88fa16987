"""Large frames, which are factored by matrix products. The references are NumPy's QR, or exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap._backend import device
from jaxlyap._engine import qr
from jaxlyap._engine.cholesky import by_cholesky, straightened
from jaxlyap._engine.spaces import generic_frame

from ..models import linear
from ..reference import orthonormal, qr_stretches, weight_values

TALL, SQUARE = (12, 400), (40, 40)
N = 56
"""A square frame that an analysis factors this way."""
factored = jax.jit(by_cholesky)


def with_spectrum(values, n, dtype=np.float64):
    """Rows with these singular values, each row holding some of the largest."""
    rng, k = np.random.default_rng(0), len(values)
    return (orthonormal(rng, k) * values @ orthonormal(rng, n, k).T).astype(dtype)


@pytest.mark.parametrize(
    ("shape", "dtype", "platform"),
    [
        (TALL, np.float64, "cpu"),
        (SQUARE, np.float32, "cpu"),
        (SQUARE, np.float64, "gpu"),
        ((70, 90), np.float64, "cpu"),
    ],
)
@pytest.mark.lowest
def test_every_spread_up_to_rounding_in_one_batch(shape, dtype, platform):
    (k, n), eps = shape, np.finfo(dtype).eps
    spreads = np.geomspace(1, 0.01 / eps, 8)
    frames = np.array([with_spectrum(np.geomspace(1, 1 / s, k), n, dtype) for s in spreads])
    with device.tracing_for(platform):
        batch = np.append(frames, np.nan * frames[:1], axis=0)
        Q, factors = jax.jit(
            jax.vmap(lambda P: by_cholesky(P, frames[0], by_solves=platform == "gpu"))
        )(batch)
    assert np.isnan(factors.inverses[-1]).all()
    for P, rows, R, spread in zip(frames, np.asarray(Q), factors.R, spreads, strict=False):
        assert_allclose(R.T @ rows, P, atol=20 * eps)
        exact = abs(np.diagonal(np.linalg.qr(P.T.astype(float))[1]))
        assert_allclose(np.diagonal(R), exact, rtol=1000 * eps + eps * spread)
        rows = straightened(jnp.asarray(rows))
        assert_allclose(rows @ rows.T, np.eye(k), atol=20 * eps)


@pytest.mark.parametrize("shape", [TALL, SQUARE])
def test_a_frame_of_lower_rank_loses_just_its_last_vectors(shape):
    k, n = shape
    spare = orthonormal(np.random.default_rng(1), n, k).T
    crushed = with_spectrum(np.arange(k) < k - 3, n)
    cut, blank = spare * (np.arange(n) < k - 3), 0 * spare
    for P, rank in ((crushed, k - 3), (cut, k - 3), (blank, 0)):
        Q, factors = factored(P, spare)
        logs, noise = qr.grade(factors)
        assert list(qr.is_lost(noise, logs)) == list(np.arange(k) >= rank)
        exact = abs(np.diagonal(np.linalg.qr(P.T)[1]))
        assert_allclose(logs[:rank], np.log(exact[:rank]), atol=1e-9)
        assert_allclose(Q @ Q.T, np.eye(k), atol=1e-6)


def similar_to(gains):
    rng, n = np.random.default_rng(0), len(gains)
    turn = orthonormal(rng, n)
    return turn @ (np.diag(gains) @ (np.eye(n) + np.triu(rng.normal(size=(n, n)), 1) / n)) @ turn.T


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "spreads"), [(np.float64, [3, 10, 20, 30]), (np.float32, [3, 9])]
)
def test_exponents_keep_their_digits_at_any_spread(dtype, spreads):
    for spread in spreads:
        truth, eps = np.linspace(0, -spread, N), np.finfo(dtype).eps
        matrix = similar_to(np.exp(truth)).astype(dtype)
        result = jl.spectrum(linear, np.zeros(N, dtype), matrix, steps=500, transient=700)
        rounding = eps * (np.exp(-truth) + 3)
        assert result.ok and np.all(abs(result.exponents - truth) < 3 * rounding)
        # By chance a single error is far wider, with any way of factoring.
        assert np.quantile(result.error / rounding, 0.9) < 10
        assert_allclose(result.frame.T @ result.frame, np.eye(N), atol=20 * eps)


@pytest.mark.slow
def test_a_jacobian_of_lower_rank():
    gains = np.append(np.geomspace(1, 0.01, N - 2), [0, 0])
    for matrix, status in ((np.diag(gains), "ok"), (similar_to(gains), "ill_conditioned")):
        result = jl.spectrum(linear, np.zeros(N), matrix, steps=500, transient=700)
        assert result.status == status
        assert_allclose(result.exponents, [*np.log(gains[:-2]), -np.inf, -np.inf], atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "k", "least"), [(N, N, 1e-7), (N, N, 0), (800, 8, 0.1)])
def test_a_batch_of_gradients_in_both_modes(n, k, least):
    gains = np.append(0.7 ** np.arange(min(k, 20)), np.geomspace(1e-4, 1e-5, n - min(k, 20)))
    gains[-1], shares = gains[-1] * least, np.linspace(1, 2, n)
    normal = orthonormal(np.random.default_rng(0), n, 1)[:, 0]

    def step(x, p):
        """Its eigenvectors move with p, and its exponents are log(gains) + p shares / 10."""
        mirror = normal + p * np.roll(normal, 1)
        mirror /= jnp.linalg.norm(mirror)
        x = gains * jnp.exp(p * shares / 10) * (x - 2 * mirror * (mirror @ x))
        return x - 2 * mirror * (mirror @ x)

    def top(p):
        return jl.spectrum(step, np.zeros(n), p, steps=40, transient=120, k=k).exponents[:4].sum()

    slope = jax.grad(top) if least else jax.jacfwd(top)
    assert_allclose(jax.vmap(slope)(np.array([0.0, 0.2, 0.4])), shares[:4].sum() / 10, rtol=1e-9)


def test_second_derivatives_match_those_of_lapack():
    P, along = np.random.default_rng(0).normal(size=(2, 5, 60))

    def curvature(factor):
        def of(p):
            Q, factors = factor(P + jnp.sin(p) * along, P)
            return jnp.sum(factors.inverses) + jnp.sum((Q @ P.T) ** 4) / 1e3

        return jax.jit(jax.jacfwd(jax.grad(of)))(0.3)

    assert_allclose(curvature(by_cholesky), curvature(qr.householder), rtol=1e-9)


@pytest.mark.slow
def test_analyses_of_single_steps_have_an_orthonormal_frame():
    rng, n = np.random.default_rng(0), N
    matrices = np.array([orthonormal(rng, n) * np.geomspace(1, 1e-3, n) for _ in range(30)])
    system = {"inputs": matrices, "steps": 30}
    expected = qr_stretches(matrices, generic_frame(n, n).T)
    assert_allclose(jl.stretches(linear, np.zeros(n), **system), expected, atol=1e-11)
    average = np.sort(weight_values("wba", 30) @ expected)[::-1]
    assert_allclose(jl.spectrum(linear, np.zeros(n), **system).exponents, average, atol=1e-10)


@pytest.mark.slow
def test_reverse_mode_twice():
    gains = np.append(0.6 ** np.arange(10), np.geomspace(1e-3, 1e-4, 790))

    def top(p):
        system = (lambda x, p: gains * p**2 * x), np.zeros(800), p
        return jl.spectrum(*system, steps=40, transient=80, k=8).exponents[0]

    assert_allclose(jax.grad(jax.grad(top))(0.5), -8)


@pytest.mark.slow
@pytest.mark.lowest
def test_a_tall_frame_on_a_lattice_has_the_stretches_of_a_plain_qr():
    n, k, rng = 800, 8, np.random.default_rng(0)
    gains = np.exp(rng.normal(0, 0.7, (60, n)))
    gains[40, 100] = 1e9  # One step that is ill-conditioned, among lazy ones.

    def step(x, gain):
        return gain * x + 0.3 * jnp.roll(x, 1) - 0.2 * jnp.roll(x, -2)

    Q, logs = generic_frame(n, k).T, []
    for gain in gains:
        Q, R = np.linalg.qr(gain[:, None] * Q + 0.3 * np.roll(Q, 1, 0) - 0.2 * np.roll(Q, -2, 0))
        logs.append(np.log(abs(np.diagonal(R))))

    def run(gains):
        return jl.spectrum(step, np.zeros(n), inputs=gains, steps=60, k=k)

    for result in (run(gains), jax.jit(run)(gains)):
        assert_allclose(result.exponents, np.sort(weight_values("wba", 60) @ logs)[::-1], atol=1e-7)
        assert_allclose(abs(result.frame.T @ Q), np.eye(k), atol=1e-5)
        assert_allclose(result.frame.T @ result.frame, np.eye(k), atol=1e-14)


@pytest.mark.slow
def test_stretches_of_a_frame_so_large_that_lapack_factors_it():
    matrices = np.random.default_rng(0).normal(size=(3, 151, 151))
    expected = qr_stretches(matrices, generic_frame(151, 151).T)
    assert_allclose(
        jl.stretches(linear, np.zeros(151), inputs=matrices, steps=3), expected, atol=1e-9
    )

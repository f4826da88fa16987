"""On a CPU, a batch of small arrays has a program of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap._backend import lanes
from jaxlyap._tracing import walk

pytestmark = pytest.mark.slow

ORBITS = 9


def stretches_by_numpy(matrices, frame):
    logs = []
    for matrix in matrices:
        frame, R = np.linalg.qr(matrix @ frame)
        logs.append(np.log(abs(np.diagonal(R))))
    return np.sort(np.mean(logs, axis=0))[::-1]


@pytest.mark.lowest
@pytest.mark.parametrize(("n", "k"), [(4, 4), (7, 2)])
def test_random_matrices_against_numpy(n, k):
    matrices, frame = np.random.default_rng(0).normal(size=(ORBITS, 101, n, n)), np.eye(n, k)

    def run(inputs):
        settings = {"steps": 101, "k": k, "frame": frame, "weight": "uniform", "inputs": inputs}
        return jl.spectrum(lambda x, A: A @ x, np.zeros(n), **settings).exponents

    with jax.numpy_rank_promotion("raise"):
        found = jax.vmap(run)(matrices)
    assert_allclose(found, [stretches_by_numpy(own, frame) for own in matrices], atol=1e-11)


def test_singular_failed_and_badly_scaled_orbits_share_a_batch():
    def chain(x, p):
        return p[:4] * x + p[4] * jnp.append(x[1:], 0)

    p = np.tile([0.9, 0.5, 0.3, 0.1, 1], (ORBITS, 1))
    p[1, 3], p[2, 0], p[3, 4] = 0, 50, 1e5
    result = jax.vmap(lambda p: jl.spectrum(chain, np.ones(4), p, steps=200, transient=200))(p)
    assert list(result.status.name) == ["ok", "ok", "escaped"] + ["ok"] * 6
    with np.errstate(divide="ignore"):
        assert_allclose(result.exponents[result.ok], np.log(p[result.ok, :4]), atol=1e-10)


def test_derivatives_of_a_batch():
    def total(rates):
        def run(rate):
            f = lambda x: rate * jnp.tanh(x) * 0.5 ** np.arange(4)  # noqa: E731
            return jl.spectrum(f, np.ones(4), steps=50, transient=200).exponents[1]

        return jax.vmap(run)(rates).sum()

    rates = np.linspace(0.2, 0.8, ORBITS)
    assert_allclose(jax.grad(total)(rates), 1 / rates)


def test_noise_and_symmetry_in_a_batch():
    def ring(x, r, key):
        f = r * x * (1 - x) * jax.random.uniform(key, minval=0.99)
        return 0.9 * f + 0.05 * (jnp.roll(f, 1) + jnp.roll(f, -1))

    def run(x, key):
        return jl.spectrum(jl.random_map(ring, key), jnp.full(4, x), 3.9, steps=2000)

    keys = jax.random.split(jax.random.key(0), ORBITS)
    result = jax.vmap(run)(np.random.default_rng(0).uniform(size=ORBITS), keys)
    assert np.all(np.ptp(result.state, axis=1) == 0)
    gaps = result.exponents - result.exponents[:, :1]
    assert_allclose(gaps, np.tile(np.log([1, 0.9, 0.9, 0.8]), (ORBITS, 1)), atol=1e-3)


def test_estimate_spreads_over_lanes():
    def generalised_henon(x):
        return jnp.append(1.76 - x[2] ** 2 - 0.1 * x[3], x[:3])

    # Under `jit` the guards for units are compiled too.
    result = jax.jit(lambda x: jl.estimate(generalised_henon, x, tol=1e-3))(np.full(4, 0.1))
    assert result.ok
    assert_allclose(result.exponents.sum(), np.log(0.1), atol=1e-9)


def test_a_batch_of_rk4_flows_keeps_the_divergence():
    def total(forcing):
        step = jl.flow(jl.systems.Lorenz96(5, forcing), 0.01, substeps=1)
        return jl.spectrum(step, steps=200).exponents.sum()

    assert_allclose(jax.vmap(total)(np.linspace(4, 8, ORBITS)), -5, atol=1e-4)


def test_the_steps_of_a_chunk_count_as_work():
    """A sweep of the user's own analysis sizes its calls by this estimate."""
    traced = jax.make_jaxpr(lambda x: lanes.scan(lambda x, t: (x * t, None), x, np.ones(80)))(1.0)
    assert walk.work(walk.Body.of(traced)) >= 80

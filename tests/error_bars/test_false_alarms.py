"""Sound orbits that resemble a fault, and must not be flagged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl

pytestmark = pytest.mark.slow


def rulkov(x, p):
    return [p[0] / (1 + x[0] ** 2) + x[1], x[1] - 0.001 * (x[0] - p[1])]


def test_a_smooth_map_with_slow_and_fast_phases_has_no_jump():
    def status(p):
        return jl.spectrum(rulkov, [-1, -3], p, steps=20_000, transient=2000).status

    others = np.random.default_rng(0).uniform([1.9, -1.6], [5, -0.3], (31, 2))
    assert not np.any(jax.vmap(status)(np.vstack([[2.625, -1.2], others])) == "misleading_jacobian")


def test_a_rotation_that_beats_against_the_blocks_is_stationary():
    def run(omega):
        def circle(x):
            return (x + omega - jnp.sin(2 * np.pi * x) / (12 * np.pi)) % 1

        return jl.spectrum(circle, 0.1, steps=5000, transient=1000)

    assert jax.vmap(run)(np.append(0.046, np.linspace(0.03, 0.1, 1023))).ok.all()


def test_chaos_that_ends_on_a_stable_point_has_not_collapsed():
    """The logistic map is chaotic until the clock x[1] has run down to exactly 0."""

    def fading(x):
        r = jnp.where(x[1] > 0, 3.9, 2.98)
        return [r * x[0] * (1 - x[0]), jnp.maximum(x[1] - 1, 0)]

    for every in (1, 4):
        result = jl.spectrum(fading, [0.3, 6000], steps=16_000, every=every, k=1)
        assert result.status == "not_stationary" and np.isfinite(result.exponents).all()


@pytest.mark.parametrize("n", [3, 6, 40])
def test_the_last_frame_of_a_map_of_low_rank_is_orthonormal(n):
    rng = np.random.default_rng(0)
    W = rng.normal(size=(n, n // 2)) @ rng.normal(size=(n // 2, n)) / n
    frame = jl.spectrum(lambda x: jnp.tanh(W @ x), rng.normal(size=n), steps=200).frame
    assert_allclose(frame.T @ frame, np.eye(n), atol=1e-12)


def test_a_start_at_zero_does_not_excuse_landing_on_a_repelling_point():
    def run(c, x0):
        return jl.spectrum(lambda x, c: x * x + c, x0, c, steps=1000)

    assert run(-2.0, 0.0).status == run(-2.0, 1.0).status == "collapsed"
    assert_allclose(run(-2.0, 2.0).exponents, np.log(4))  # This orbit began there.


def test_a_master_stability_function_may_be_positive():
    """These Rössler oscillators are coupled through x. They fall out of step at a large K."""

    def transverse(t, x, K):
        coupling = K * (x[0] - jax.lax.stop_gradient(x[0]))
        return [-x[1] - x[2] - coupling, x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - 9)]

    for K, expected in ((1.0, -0.367), (5.5, 0.032)):
        found = jl.spectrum(jl.flow(transverse, 1.0), [1, 1, 0], K, steps=2e4, transient=200, k=1)
        assert found.ok and abs(found.exponents[0] - expected) < 0.005 + 5 * found.error[0]

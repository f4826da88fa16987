"""The hints that shape a CPU's kernels: each has its effect, and changes no number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxlyap._backend import lanes
from jaxlyap._backend.fence import once, rsqrt
from jaxlyap._backend.mixture import mixture

pytestmark = pytest.mark.lowest
on_a_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="reads a CPU's program")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_once_and_rsqrt_keep_every_kind_of_number(dtype):
    x = np.array([0.0, -0.0, 1 / 3, 1e30, -2, np.inf, -np.inf, np.nan], dtype)
    assert np.asarray(jax.jit(once)(x))[:-1].tobytes() == x[:-1].tobytes()
    with np.errstate(all="ignore"):
        assert_array_equal(jax.jit(rsqrt)(once(x)), 1 / np.sqrt(x))
    assert_allclose(jax.grad(lambda x: rsqrt(once(x)))(dtype(4)), -1 / 16)


@on_a_cpu
def test_once_keeps_a_product_from_being_copied():
    def copies(fence):
        def both(x, y):
            return (product := fence(x * y)) + x, product - y

        program = jax.jit(both).lower(np.ones(64), np.ones(64)).compile()
        return program.as_text().count(" multiply(")

    assert (copies(once), copies(lambda same: same)) == (1, 2)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_batch_of_mixtures_and_its_gradient(axis):
    factors, terms = np.arange(5.0), np.random.default_rng(0).normal(size=(5, 5, 5))
    batch = jax.vmap(lambda terms: mixture(factors, terms), axis)
    assert_allclose(batch(terms), np.einsum("i,bij->bj", factors, np.moveaxis(terms, axis, 0)))
    slopes = jax.grad(lambda terms: batch(terms).sum())(terms)
    assert_array_equal(np.moveaxis(slopes, axis, 0), np.broadcast_to(factors[:, None], (5, 5, 5)))


@on_a_cpu
@pytest.mark.parametrize("order", [jnp.positive, jnp.sort], ids=["plain", "sorting"])
def test_a_batch_of_long_steps_is_one_kernel_unless_it_calls_a_library(order):
    def halved(state):
        x = [once(entry / 2) for entry in state[1]]
        return state[0] + 1, [*order(jnp.stack(x[:2])), *x[2:]]

    def run(a):
        def step(x, _):
            return jax.lax.while_loop(lambda state: state[0] < 2, halved, (0, x))[1], None

        return lanes.scan(step, [a + entry for entry in range(80)], np.zeros(3))[0]

    values = np.arange(16.0)
    program = jax.jit(jax.vmap(run)).lower(values).compile()
    assert_array_equal(program(values), np.add.outer(np.arange(80), values) / 2**6)
    if order is jnp.positive:
        assert " while(" not in program.as_text().partition("ENTRY")[2]

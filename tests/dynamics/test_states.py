"""Every way to write a state, a map and its parameters."""

import dataclasses
from collections import namedtuple
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl

from ..models import (
    HENON,
    henon,
)

Pair = namedtuple("Pair", "u v")
HALF_AND_FIFTH = np.log([0.5, 0.2])


@dataclasses.dataclass
class Rates:
    u: float
    v: float


class Scaling(eqx.Module):
    rates: jax.Array

    def __call__(self, x):
        return self.rates * x


@pytest.mark.parametrize(
    ("f", "x0", "params"),
    [
        (lambda x: (x[0] / 2, x[1] / 5), (1, 1), None),
        (lambda x, p: [p.u * x[0], p.v * x[1]], np.array([1, 1]), Rates(0.5, 0.2)),
        (lambda x, p: x.at[0].mul(p.u).at[1].mul(p.v), [1.0, 1], SimpleNamespace(u=0.5, v=0.2)),
        (lambda x: {"u": x["u"] / 2, "v": [x["v"][0] / 5]}, {"u": 1.0, "v": [1.0]}, None),
        (lambda x: Pair(x.u / 2, x.v / 5), Pair(1.0, jnp.ones((1, 1))), None),
        (lambda x, p: x * jnp.array(p["r"]) / p["n"], [[1], [1]], {"r": [[1.0], [0.4]], "n": 2}),
        (Scaling(jnp.array([0.2, 0.5])), jnp.ones(2), None),
    ],
    ids=["tuple", "dataclass", "at", "dict", "namedtuple", "matrix", "module"],
)
def test_states_and_parameters(f, x0, params):
    result = jl.spectrum(f, x0, params, steps=1e2, transient=50)
    assert_allclose(result.exponents, HALF_AND_FIFTH, atol=1e-14)
    # The last state has the form of the first, so the run can go on from it.
    assert jl.spectrum(f, result.state, params, steps=1e2, transient=50).ok


def test_a_complex_state_counts_twice():
    result = jl.spectrum(lambda z, c: c * z, 1 + 0j, 0.3 + 0.4j, steps=20)
    assert_allclose(result.exponents, np.log([0.5, 0.5]))
    assert_allclose(result.state, (0.3 + 0.4j) ** 20)


def with_inner_loop(x):
    halved = jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] / 2), (0, x))[1]
    return jax.lax.fori_loop(0, 2, lambda _, y: 2 * y, halved) * jnp.array([1, 0.4])


@pytest.mark.slow
@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.zeros(2).at[jnp.argsort(x)].add(jnp.sort(x) * jnp.array([0.2, 0.5])),
        lambda x: jnp.fft.ifft(jnp.fft.fft(x) * jnp.array([0.5, 0.2])).real,
        lambda x: jnp.linalg.solve(jnp.array([[2.0, 1.0], [0.0, 5.0]]), x),
        with_inner_loop,
    ],
    ids=["sort-scatter", "fft", "solve", "loops"],
)
def test_maps_that_xla_cannot_fuse(f):
    result = jax.vmap(lambda x: jl.spectrum(f, x, steps=100, transient=50))(jnp.array([[1, 2.0]]))
    assert_allclose(result.exponents[0], HALF_AND_FIFTH, atol=1e-13)


def test_float32_is_the_users_choice():
    result = jl.spectrum(henon, np.float32([0.1, 0.1]), HENON, steps=1e5, weight=["wba", "skew"])
    assert result.exponents.dtype == result.state.dtype == np.float32 and result.ok
    assert np.all(abs(result.exponents[:, 0] - 0.41922) < 4 * result.error[:, 0])
    assert_allclose(result.exponents.sum(axis=1), np.log(0.3), atol=2e-6)


@pytest.mark.slow
def test_nested_vmap_and_closures_over_traced_values():
    def exponent(a, b):
        return jl.spectrum(lambda x: a * b * x, 0.0, steps=5).exponents[0]

    a, b = jnp.linspace(1, 2, 3), jnp.linspace(0.1, 1, 70)
    grid = jax.jit(jax.vmap(jax.vmap(exponent, (None, 0)), (0, None)))(a, b)
    assert_allclose(grid, np.log(np.outer(a, b)), atol=1e-15)

"""Synchronised units, which meet their surfaces at one instant."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlyap as jl

from ..reference import assert_within

pytestmark = pytest.mark.slow


def clocks(t, x, coupling):
    q, v = x
    return jnp.array([v, jnp.sign(v) - q - 0.2 * v]) + coupling * (x.mean(1, keepdims=True) - x) * 2


def test_coupling_shifts_the_transverse_exponents_of_two_clocks():
    pair = jl.flow(clocks, 1.0)
    for coupling, x0 in ((0.02, [[1, 1.5], [0.5, 0.2]]), (-0.02, [[1, 1], [0.5, 0.5]])):
        truth = np.sort([0, -0.1, -2 * coupling, -0.1 - 2 * coupling])[::-1]
        result = jl.spectrum(pair, x0, coupling, steps=3000, transient=1500)
        assert result.ok
        assert_within(result, truth)
        assert result.error.max() < 1e-5


def neurons(count, kick=0.0):
    def spike(i):
        return jl.Event(lambda t, v: v[i] - 1, lambda t, v: (v - kick).at[i].set(0))

    def field(t, v):
        return 1.6 - v + 0.5 * jnp.sin(2 * np.pi * t)

    return jl.flow(field, 1.0, events=[spike(i) for i in range(count)])


def test_neurons_that_a_drive_brings_into_step():
    result = jl.spectrum(neurons(3), [0, 0.3, 0.1], steps=500, transient=300)
    np.testing.assert_allclose(result.exponents, -0.33675188009, atol=1e-9)  # Coombes's formula


def test_more_relays_than_would_count_as_chatter():
    many = jl.flow(clocks, 1.0)
    result = jl.spectrum(many, np.ones((2, 40)), -0.02, steps=300, transient=50, k=2)
    np.testing.assert_allclose(result.exponents, 0.04, atol=1e-3)


def test_where_the_order_matters_there_is_no_exponent():
    def relays(t, x):
        """Each pushes the other, so the first to switch changes how fast the second does."""
        q, v = x
        return jnp.array([v, jnp.array([[0.7, 0.3], [0.1, 0.9]]) @ jnp.sign(v) - q - 0.2 * v])

    for f, x0 in ((neurons(2, kick=0.1), [0, 0]), (jl.flow(relays, 1.0), np.full((2, 2), 3.0))):
        assert jl.spectrum(f, x0, steps=50).status == "simultaneous_crossings"

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl

from ..reference import two_derivatives

pytestmark = pytest.mark.slow


def hopf(t, x, p):
    r2 = x[0] ** 2 + x[1] ** 2
    return [(p - r2) * x[0] - r2 * x[1], (p - r2) * x[1] + r2 * x[0]]


def pitchfork(t, x, p):
    """Like `hopf`, it settles where the square of the radius is p, at the rate 2 p."""
    return (p - x**2) * x


@pytest.mark.parametrize(
    ("field", "x0", "settings"),
    [(pitchfork, 1.0, {"substeps": 60}), (hopf, [1.0, 0.0], {})],
    ids=["rk4", "adaptive"],
)
def test_the_rate_of_attraction_to_second_order(field, x0, settings):
    step = jl.flow(lambda t, x, q: field(t, x, q**2), 1.0, **settings)

    def exponent(q):
        return jl.spectrum(step, x0, q, steps=200, transient=30).exponents[-1]

    assert_allclose(two_derivatives(exponent)(0.9), [-3.6, -4], rtol=1e-5)


def test_batched_gradients_through_diffrax():
    def rate(p):
        step = jl.flow(pitchfork, 1.0, solver=diffrax.Dopri8())
        return jl.spectrum(step, 1.0, p, steps=200, transient=30).exponents[0]

    assert_allclose(jax.jit(jax.vmap(jax.grad(rate)))(jnp.array([0.5, 0.8])), -2, rtol=1e-7)


def test_averages_of_flows():
    def both(p):
        step = jl.flow(lambda t, x: [x[1], p - x[1]], 0.5, substeps=2)
        mean = jl.birkhoff_average(step, [0, 0], observable=lambda x: x[1] ** 2, steps=500)
        return mean.value + jl.rotation_vector(step, [0, 0], steps=500).value[0]

    assert_allclose(jax.jit(jax.grad(both))(2.0), 5)


def test_a_return_map_includes_the_change_of_the_return_time():
    section = jl.poincare(hopf, lambda x: x[1])

    # One turn takes 2π / p, which cancels the rate 2p exactly.
    def exponent(p):
        return jl.spectrum(section, [1.0, 0.0], p, steps=5, transient=3).exponents[0]

    assert_allclose(jax.jit(jax.value_and_grad(exponent))(0.7), [-4 * np.pi, 0], atol=1e-7)


def test_reverse_mode_through_hundreds_of_steps_needs_no_room_for_max_steps():
    step = jl.flow(lambda t, x, w: [w * x[1], -w * x[0]], 100.0, max_steps=1e10)
    program = jax.jit(jax.grad(lambda w: step(jnp.array([0.0, 1.0]), w)[0])).lower(1.0).compile()
    assert_allclose(program(1.0), 100 * np.cos(100), rtol=1e-9)
    assert program.memory_analysis().temp_size_in_bytes < 1e6

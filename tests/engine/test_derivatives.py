"""`jax.grad` and its relatives through the analyses of maps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems

from ..models import (
    henon,
    linear,
)
from ..reference import (
    orthonormal,
    two_derivatives,
    weight_values,
)

pytestmark = pytest.mark.slow


def test_the_lorenz_circle_in_reverse_mode():
    def exponents(system):
        return jl.spectrum(system, steps=1e6, transient=4000).exponents

    slopes = jax.jacrev(exponents)(systems.DiscreteLorenz(nu2=1.8785))
    assert abs(slopes.nu2[0]) < 1e-8
    assert_allclose(slopes.nu2[1:], [31.1245402, -31.1245402], rtol=0, atol=1e-6)
    # The sum is ln |nu1 nu3|. It carries the same rounding as the first slope.
    sums = [slopes.nu1.sum(), slopes.nu2.sum(), slopes.nu3.sum()]
    assert_allclose(sums, [-1 / 0.85, 0, 1 / 0.95], atol=1e-8)


def test_the_logistic_two_cycle_to_second_order_under_vmap():
    def exponent(r):
        return jl.spectrum(systems.Logistic(r), steps=999, transient=1000).exponents[0]

    def exact(r):
        return jnp.log(abs(4 + 2 * r - r**2)) / 2

    r = jnp.array([3.1, 3.2, 3.4])
    found, truth = (jax.vmap(two_derivatives(f))(r) for f in (exponent, exact))
    assert_allclose(found, truth, rtol=1e-9)


@pytest.mark.parametrize("n", [3, 5, 81], ids=["scalars", "array", "cholesky"])
def test_a_complex_pair_on_every_qr_path(n):
    turn, others = orthonormal(np.random.default_rng(0), n), np.geomspace(0.5, 0.01, n - 2)

    def exponents(c):
        # x'' = x' - c x has a complex pair of modulus sqrt(c).
        A = jax.scipy.linalg.block_diag(jnp.array([[0, 1], [-c, 1]]), jnp.diag(others))
        return jl.spectrum(linear, np.zeros(n), turn @ A @ turn.T, steps=700).exponents[:3]

    def pair(c):
        found = exponents(c)
        return found[:2].sum(), found

    second, first = jax.jit(jax.jacfwd(jax.grad(pair, has_aux=True)))(0.8)
    assert_allclose(first, [1 / 1.6, 1 / 1.6, 0], atol=1e-8)
    assert_allclose(second, -1 / 0.64, atol=1e-8)


def test_by_the_initial_state_and_a_weights_width():
    def cubic(x):
        return [x[0], x[0] ** 3 * x[1]]

    slope = jax.grad(lambda x0: jl.spectrum(cubic, x0, steps=200, transient=50).exponents[1])
    assert_allclose(slope(jnp.array([0.5, 0.0])), [6, 0], atol=1e-10)

    def spread(width):
        weight = jl.weights.Bump(width)
        return jl.birkhoff_average(
            lambda t: t + 1, 0, observable=jnp.square, steps=40, weight=weight
        ).value

    def exact(width):
        t = jnp.arange(1, 40)
        return jnp.average(t**2, weights=jnp.exp(-1600 / (width * t * (40 - t))))

    assert_allclose(jax.grad(spread)(1.5), jax.grad(exact)(1.5), rtol=1e-10)


def test_averages_and_rotation_vectors():
    def mean(r):
        return jl.birkhoff_average(systems.Logistic(r), observable=lambda x: x, steps=2000).value

    assert_allclose(jax.hessian(mean)(3.2), 1 / 3.2**3)  # The 2-cycle's mean is (1 + 1/r) / 2.

    def turning(y):
        return jl.rotation_vector(
            lambda u: [(u[0] + u[1] ** 2) % 1, u[1]], [0.0, y], steps=500
        ).value[0]

    found = jax.vmap(jax.value_and_grad(jax.grad(turning)))(jnp.array([0.3, 0.8]))
    assert_allclose(found, [[0.6, 1.6], [2, 2]])


def test_an_escaped_orbit_spoils_only_its_own_gradient():
    def top(a, x0):
        return jl.spectrum(henon, x0, {"a": a, "b": 0.3}, steps=300, transient=300).exponents[0]

    def exact(a):
        ax = (-0.7 + jnp.sqrt(0.49 + 4 * a)) / 2
        return jnp.log(ax + jnp.sqrt(ax**2 + 0.3))

    starts, slope = jnp.array([[0.1, 0.1], [50.0, 50.0], [0.2, 0.1]]), jax.grad(exact)(0.2)
    batch = jax.vmap(top, (None, 0))
    assert_allclose(jax.vmap(jax.grad(top), (None, 0))(0.2, starts), [slope, np.nan, slope])
    assert_allclose(jax.jacfwd(batch)(0.2, starts), [slope, np.nan, slope])
    shared = jax.grad(lambda a: jnp.nansum(batch(a, starts) ** 2))(0.2)
    assert_allclose(shared, 4 * exact(0.2) * slope)


def test_a_singular_jacobian_leaves_the_top_gradient_right():
    def top(r):
        return jl.spectrum(
            lambda x: [r * x[0] * (1 - x[0]), 0, x[2] / 99], [0.3, 1, 1], steps=500, transient=500
        ).exponents[0]

    assert_allclose(jax.grad(top)(2.5), 2)


def test_reverse_mode_is_checkpointed():
    def second(nu2):
        return jl.spectrum(systems.DiscreteLorenz(nu2=nu2), steps=2e7).exponents[1]

    program = jax.jit(jax.grad(second)).lower(1.8785).compile()
    assert program.memory_analysis().temp_size_in_bytes < 200e6  # Ten bytes a step.


def test_truncation_against_numpy():
    steps, cut, r = 3000, 7, 3.9

    def exponent(r, truncate):
        return jl.spectrum(systems.Logistic(r), steps=steps, truncate=truncate).exponents[0]

    states, dx, series = np.asarray(jl.orbit(systems.Logistic(r), steps=steps)), 0.0, []
    for t, x in enumerate(states):
        dx = dx if t % cut else 0.0
        series.append(1 / r - 2 * dx / (1 - 2 * x))
        dx = x * (1 - x) + r * (1 - 2 * x) * dx
    assert_allclose(jax.grad(exponent)(r, cut), weight_values("wba", steps) @ series, rtol=1e-9)
    assert not abs(jax.grad(exponent)(r, None)) < 1e30


@pytest.mark.slow
def test_the_exponents_of_a_complex_pair_share_their_slope():
    """While the multipliers of Hénon's 2-cycle are complex, both exponents are ln(b) / 2."""

    def exponents(p):
        return jl.spectrum(jl.systems.Henon(*p), [0.1, 0.1], steps=2000, transient=1000).exponents

    points = np.stack([np.linspace(0.6, 0.67, 16), np.full(16, 0.3)], axis=1)
    slopes = jax.jit(jax.vmap(jax.jacfwd(exponents)))(points)
    assert_allclose(slopes, np.broadcast_to([0, 1 / 0.6], slopes.shape), atol=1e-9)

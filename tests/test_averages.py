"""Weights, Birkhoff averages, convergence studies, rotation vectors, MEGNO and raw series."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems, weights

from .reference import HENON, henon, lorenz_jacobians, qr_stretches, weight_values

FIVE = ["uniform", "wba", "skew", "left", "megno"]
GOLDEN = (np.sqrt(5) - 1) / 2


def count_up(x):
    return x + 1


def mean_time(weight, steps=50):
    return jl.birkhoff_average(count_up, 0.0, observable=jnp.abs, steps=steps, weight=weight).value


@pytest.mark.parametrize("name", FIVE)
def test_weights_have_the_papers_shape_and_finite_slopes(name):
    g = weights.get(name)
    values = g(np.arange(40) / 40)
    assert_allclose(values / values.sum(), weight_values(name, 40), atol=1e-15)
    assert np.isfinite(jax.vmap(jax.grad(g))(jnp.array([0, 1e-200, 0.5, 1]))).all()


def test_a_users_weight_and_a_vmapped_width():
    t = np.arange(50)
    assert_allclose(mean_time(lambda tau: 1 + tau**2), np.average(t, weights=1 + (t / 50) ** 2))

    def spread(width):
        return jl.birkhoff_average(
            count_up, -25.0, observable=jnp.square, steps=50, weight=weights.Bump(width)
        ).value

    widths, tau = np.array([0.2, 1.0, 5.0]), t[1:] / 50
    bumps = np.exp(-1 / (widths[:, None] * tau * (1 - tau)))
    assert_allclose(jax.vmap(spread)(widths), bumps @ (t[1:] - 25) ** 2 / bumps.sum(axis=1))


def test_megno_weights_vmapped_over_m_and_n():
    m, n = np.array([[1, 2, 3, 2.5, 4], [-1, 0, 2, -0.5, -2]])
    t = np.arange(1.0, 200)
    g = t ** m[:, None] * np.cumsum((t ** n[:, None])[:, ::-1], axis=1)[:, ::-1]
    found = jax.vmap(lambda m, n: mean_time(weights.Megno(m, n), 200))(m, n)
    assert_allclose(found, g @ t / g.sum(axis=1), rtol=1e-13)


@pytest.mark.parametrize(("m", "n"), [(1, -1), (2, 0), (1, 2)])
def test_megno_single_sum_equals_the_double_sum(m, n):
    steps = 300
    slopes = np.random.default_rng(0).uniform(0.5, 3, steps)

    def double_sum(s):
        inner = np.cumsum(np.arange(steps) ** m * s)
        Y = [(m + 1) * float(t) ** n * inner[t] for t in range(1, steps)]
        return sum(Y) / steps ** (m + n + 1)

    result = jl.megno(lambda x, slope: slope * x, 0.0, inputs=slopes, steps=steps, m=m, n=n)
    assert_allclose(result.indicator, double_sum(np.log(slopes)), rtol=1e-13)
    assert_allclose(result.exponent, double_sum(np.log(slopes)) / double_sum(np.ones(steps)))


def test_megno_tends_to_its_classical_limits_on_a_circle_with_shear():
    assert abs(jl.megno(systems.Standard(), steps=1e5, m=1, n=-1).indicator - 2) < 0.05
    assert abs(jl.megno(systems.Standard(), steps=1e5).indicator - 0.5) < 0.01


def test_birkhoff_average_of_a_pytree_needs_no_jacobian():
    def rotate(x):  # A callback has no derivative.
        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(lambda v: (np.asarray(v) + GOLDEN) % 1, shape, x)

    def observable(x):
        wave = jnp.exp(2j * jnp.pi * x)
        return {"power": wave.real**2, "pair": [2j + wave, 1 + wave]}

    result = jl.birkhoff_average(rotate, 0.0, observable=observable, steps=2000)
    assert_allclose(result.value["power"], 0.5, atol=1e-14)
    assert_allclose(result.value["pair"], [2j, 1], atol=1e-14)
    assert result.digits["power"] > 12 and "value.pair" in repr(result)


def test_digits_are_few_on_a_chaotic_orbit():
    result = jl.birkhoff_average(systems.Logistic(), observable=lambda x: x, steps=1e4)
    assert abs(result.value - 0.5) < 4 * result.error and 2 < result.digits < 3


def test_convergence_matches_numpy_at_every_weight_and_horizon():
    horizons, transient = [700, 10, 333], 25
    system = systems.DiscreteLorenz(nu2=1.8785)
    study = jl.convergence(system, horizons=horizons, transient=transient, k=2)
    # The frame after one step lets NumPy start from the same generic vectors.
    frame = np.asarray(jl.spectrum(system, steps=1, weight="uniform", k=2).frame)
    series = qr_stretches(list(lorenz_jacobians(1.8785, 725))[1:], frame)[transient - 1 :]
    expected = [[-np.sort(-weight_values(w, T) @ series[:T]) for T in horizons] for w in FIVE]
    assert_allclose(study.values, expected, rtol=0, atol=1e-12)
    assert study.weights == tuple(FIVE) and list(study.horizons) == horizons


def test_convergence_of_an_observable():
    study = jl.convergence(
        count_up, 0.0, horizons=[9.6, 250], weights=["uniform"], observable=lambda x: [x, 2 * x]
    )
    assert_allclose(study.values, [[[4.5, 9], [124.5, 249]]])


def circle_map(x, p):
    lifted = x + p["scale"] * (p["omega"] + 0.08 * jnp.sin(2 * jnp.pi * x / p["scale"]))
    return jnp.where(p["wraps"], lifted % p["scale"], lifted)


@pytest.mark.parametrize("omega", [0.03, 0.0999, 0.48, 0.97, -0.31, 1.37])
def test_rotation_numbers_of_wrapped_and_lifted_maps(omega):
    x, series = 0.1, []
    for _ in range(20_000):
        series.append(omega + 0.08 * np.sin(2 * np.pi * x))
        x += series[-1]
    expected = weight_values("wba", 20_000) @ series

    def rotation(wraps, scale=1.0, period=1.0):
        params = {"omega": omega, "wraps": np.array(wraps), "scale": scale}
        return jl.rotation_vector(circle_map, 0.1 * scale, params, steps=20_000, period=period)

    assert_allclose(rotation(False).value, expected, atol=1e-9)
    wrapped = rotation(True).value
    assert -1e-9 < wrapped < 1 and abs((wrapped - expected + 0.5) % 1 - 0.5) < 1e-9
    assert_allclose(rotation(True, 2 * np.pi, 2 * np.pi).value, 2 * np.pi * wrapped, atol=1e-8)
    if abs(wrapped) > 1e-6:
        assert rotation(True, 2 * np.pi).status == "ambiguous_wrap"


def test_a_libration_across_the_cut_has_no_rotation_and_a_wild_wrap_is_flagged():
    def rotation(K, y):
        return jl.rotation_vector(systems.Standard(K=K), [0.0, y], steps=1e4, period=[1, 0])

    assert_allclose(rotation(0.5, 0.05).value, 0, atol=1e-10)
    wild = rotation(7.0, 0.3)
    assert wild.status == "ambiguous_wrap" and np.isnan(wild.value[0])


def test_orbit_and_stretches():
    states = [np.array([0.1, 0.1])]
    for _ in range(15):
        x, y = states[-1]
        states.append(np.array([1 - 1.4 * x * x + y, 0.3 * x]))
    assert_allclose(jl.orbit(henon, [0.1, 0.1], HENON, steps=11, transient=5), states[5:])
    assert_allclose(jl.orbit(count_up, 0, steps=211, transient=1002), np.arange(1002, 1213))
    series = jl.stretches(systems.Logistic(r=3.2), 0.3, steps=2)
    assert_allclose(series[:, 0], np.log(abs(3.2 * (1 - 2 * np.array([0.3, 0.672])))))
    assert_allclose(jl.stretches(systems.Henon(), steps=300).sum(axis=1), np.log(0.3))

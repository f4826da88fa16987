"""The catalogue's maps against exact results and the literature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems

from ..reference import (
    CIRCLE,
    HENON_SPECTRUM,
    assert_within,
    tent_exponent,
)

CAT = np.log((3 + np.sqrt(5)) / 2)


def lorenz(nu2):
    return jl.spectrum(systems.DiscreteLorenz(nu2=nu2), steps=2e6, transient=4000)


def test_lorenz_circle_matches_the_paper():
    result = lorenz(1.8785)
    assert_allclose(result.exponents, CIRCLE, rtol=0, atol=1e-13)
    assert result.ok and np.all(result.error < 1e-11)


def test_lorenz_attractor_matches_the_paper_within_the_error():
    result = lorenz(1.87)
    assert_within(result, [0.0039858, 0, -0.2177981])
    assert np.all(result.error < 2e-5)


def test_lorenz_fixed_point():
    exact = [np.log(0.95), np.log(0.85) / 2, np.log(0.85) / 2]
    # nu2 = 1.83 gives the origin a complex pair of modulus sqrt(0.85).
    assert_allclose(lorenz(1.83).exponents, exact, rtol=0, atol=1e-13)


@pytest.mark.slow
def test_sum_rule_at_a_thousand_parameters():
    def run(nu2):
        return jl.spectrum(systems.DiscreteLorenz(nu2=nu2), steps=2e4, transient=4000)

    family = jax.vmap(run)(np.linspace(1.83, 1.95, 1000))
    # By the last bit of nu2, a chaotic transient may end within the run, and is then flagged.
    assert set(family.status.name) <= {"ok", "not_stationary"} and family.ok.sum() > 996
    assert_allclose(family.exponents.sum(axis=1), np.log(0.8075), rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    ("system", "truth", "quoted_to", "largest_error"),
    [
        (systems.Henon(), HENON_SPECTRUM, 1e-5, 1e-3),
        (systems.Tinkerbell(), [0, -0.14292], [0, 5e-6], [1e-13, 3e-5]),
        (systems.Cat(), [CAT, -CAT], 0, 1e-14),
        (systems.SkinnyBaker(), [np.log(2), -np.log(3)], 0, 1e-14),
        (systems.Logistic(r=4), [np.log(2)], 0, 1e-5),
        (systems.Logistic(r=3.2), [np.log(0.4)], 0, 1e-14),
        (systems.SkewTent(a=0.3), [tent_exponent(0.3)], 0, 1e-3),
        (systems.SkewTent(a=0.5), [np.log(2)], 0, 1e-14),
        (systems.StrangeNonchaotic(), [0, -1.05879], [0, 5e-6], 1e-4),
        (systems.Torus(), [0, 0], 0, 1e-14),
        (systems.Standard(), [0, 0], 0, 1e-5),
        (systems.VolumePreserving(), [0, 0, 0], 0, 1e-5),
    ],
    ids=lambda value: type(value).__name__,
)
def test_catalogue(system, truth, quoted_to, largest_error):
    result = jl.spectrum(system, steps=1e6, transient=1000)
    assert result.ok
    assert_within(result, np.array(truth), slack=np.array(quoted_to))
    assert np.all(result.error < np.array(largest_error))


@pytest.mark.slow
def test_derived_from_anosov_keeps_the_top_exponent_and_repels_from_the_origin():
    system = systems.DerivedFromAnosov()
    result = jl.spectrum(system, steps=1e5, transient=100)
    assert abs(result.exponents[0] - CAT) < 4 * result.error[0] < 1e-6
    multipliers = np.linalg.eigvals(jax.jacfwd(system)(jnp.zeros(2)))
    assert_allclose(sorted(multipliers.real), [np.exp(-CAT) + 0.65, np.exp(CAT)])
    points = np.random.default_rng(0).uniform(size=(100_000, 2))
    assert np.linalg.det(jax.jit(jax.vmap(jax.jacfwd(system)))(points)).min() > 0


def test_volume_preserving_torus():
    system = systems.VolumePreserving()
    rotation = jl.rotation_vector(system, steps=1e6)
    assert_allclose(rotation.value, [0.54451939226410, 0.41157072941007, 0], rtol=0, atol=2e-14)
    mean = jl.birkhoff_average(system, observable=lambda x: jnp.cos(2 * jnp.pi * x[0]), steps=1e6)
    assert_allclose(mean.value, -0.014714209331447, rtol=0, atol=1e-14)
    assert mean.digits > 13


def test_torus_map_rotation_whose_displacement_passes_one():
    result = jl.rotation_vector(systems.Torus(), steps=1e5)
    assert_allclose(result.value, [0.7180538, 0.8853046], rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("system", "coordinate"),
    [(systems.SkewTent(a=0.5), lambda x: x), (systems.SkinnyBaker(), lambda x: x[1])],
    ids=["tent", "baker"],
)
def test_maps_of_slope_two_sample_the_uniform_measure(system, coordinate):
    def moments(x):
        return coordinate(x) ** jnp.arange(1, 4)

    result = jl.birkhoff_average(system, observable=moments, steps=1e6)
    assert np.all(abs(result.value - 1 / np.arange(2, 5)) < 4 * result.error)
    assert np.all(result.error < 2e-3)

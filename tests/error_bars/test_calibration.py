import jax
import numpy as np
import pytest

import jaxlyap as jl
from jaxlyap import systems

from ..models import (
    linear,
)
from ..reference import (
    CIRCLE,
    FIVE,
    each,
    rotation,
    tent_exponent,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "starts", "truth"),
    [
        (systems.SkewTent(a=0.3), (0.05, 0.95, 400), tent_exponent(0.3)),
        (systems.Henon(), (-0.1, 0.1, (400, 2)), 0.41922),
    ],
    ids=["tent", "henon"],
)
def test_calibrated_on_chaotic_orbits(system, starts, truth):
    x0 = np.random.default_rng(0).uniform(*starts)
    result = jax.vmap(lambda x: jl.spectrum(system, x, steps=2e4, transient=100, weight=FIVE))(x0)
    miss, error = abs(result.exponents[..., 0] - truth), result.error[..., 0]
    assert np.all(np.mean(miss < 2 * error, axis=0) >= 0.88)
    ratio = np.median(error, axis=0) / np.sqrt(np.mean(miss**2, axis=0))
    assert np.all((ratio > 1 / 1.5) & (ratio < 1.5))


def assert_honest(study, truth, rounding=1e-13):
    miss = abs(study.values - truth)
    assert np.all((miss <= 3 * study.error) | (miss < rounding)), np.max(miss / study.error)


HORIZONS = np.geomspace(300, 3e5, 25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "truth", "transient"),
    [
        (systems.DiscreteLorenz(nu2=1.8785), CIRCLE, 4000),
        (systems.VolumePreserving(), 0, 4000),
        (systems.Torus(), 0, 0),
    ],
    ids=["circle", "shear", "torus"],
)
def test_honest_on_regular_orbits(system, truth, transient):
    study = jl.convergence(system, horizons=HORIZONS, transient=transient, weights=FIVE)
    assert_honest(study, truth)


@pytest.mark.slow
@pytest.mark.parametrize(("transient", "k"), [(0, 2), (0, 1), (100_000, 1)])
def test_honest_on_many_circles_with_shear(transient, k):
    def study(y):
        horizons = [1000, 10_000, 50_000]
        system = systems.Standard(K=0.3)
        return jl.convergence(system, [0.0, y], horizons=horizons, transient=transient, k=k)

    assert_honest(each(study)(np.linspace(0.02, 0.45, 40)), 0)


@pytest.mark.slow
def test_honest_where_the_orbit_converges_like_a_power():
    # At the saddle-node x -> x - x², x falls like 1/t and the exponent is exactly 0.
    study = jl.convergence(lambda x: x - x**2, 0.3, horizons=[100, 10_000], transient=10_000)
    assert_honest(study, 0)


def test_honest_where_the_frame_has_not_had_time_to_align():
    def spectrum(A):
        return jl.spectrum(linear, np.zeros(2), A, steps=1000)

    close = spectrum(np.diag([1.0, 1 - 1e-5]))
    assert np.all(abs(close.exponents - np.log([1, 1 - 1e-5])) < 3 * close.error)
    weak_shear = spectrum(np.array([[1.0, 1e-6], [0, 1]]))
    assert np.all(abs(weak_shear.exponents) < 3 * weak_shear.error)


def test_the_error_includes_rounding_that_repeats_at_every_step():
    A = rotation(0.7) @ np.diag([1e5, 1e-5]) @ rotation(-0.7)
    result = jl.spectrum(linear, np.zeros(2), A, steps=1000)
    assert result.ok and result.error[0] < 1e-13
    assert abs(result.exponents[1] - np.log(1e-5)) < 3 * result.error[1] < 1e-4


def test_too_few_steps_give_an_infinite_error():
    assert jl.spectrum(systems.Henon(), steps=1, weight="uniform").error[0] == np.inf

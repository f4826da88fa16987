"""The shear weight. Every exponent of a torus with shear is exactly 0."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems

from ..models import (
    coupled_standard,
)
from ..reference import (
    CIRCLE,
    assert_within,
    each,
)

pytestmark = pytest.mark.slow


def pendulum(t, x):
    return [x[1], -jnp.sin(x[0])]


@pytest.mark.parametrize(
    ("f", "x0", "steps", "transient"),
    [
        (systems.VolumePreserving(), None, 1e6, 0),
        (systems.VolumePreserving(), None, 1e6, 4000),
        (systems.Standard(), None, 1e5, 0),
        (systems.Standard(), None, 1e5, 20_000),
        (coupled_standard, [0, 0, 0.38, 0.28], 1e6, 1000),
        (jl.flow(pendulum, 1.0, substeps=200), [2.0, 0.0], 1e4, 100),
        (jl.flow(pendulum, 1.0), [2.0, 0.0], 1e4, 100),
    ],
    ids=["3D", "3D-transient", "2D", "2D-transient", "4D", "rk4", "adaptive"],
)
def test_shear_is_beaten(f, x0, steps, transient):
    result = jl.spectrum(f, x0, steps=steps, transient=transient, weight=["wba", "shear"])
    (plain, exponents), error = result.exponents, result.error[1]
    assert plain[0] > 1e-6
    assert np.all(abs(exponents) < 1e-10)
    assert np.all(abs(exponents) < 3 * error) and np.all(error < 1e-8)


def test_the_error_covers_the_truth_on_many_circles():
    def run(y):
        return jl.spectrum(
            systems.Standard(K=0.3), [0.0, y], steps=1e5, transient=500, weight="shear"
        )

    result = each(run)(np.linspace(0.02, 0.45, 60))
    assert_within(result, 0, errors=3)
    assert np.median(result.error) < 1e-11


def test_it_does_no_harm_without_shear():
    result = jl.spectrum(
        systems.DiscreteLorenz(nu2=1.8785), steps=2e6, transient=4000, weight="shear"
    )
    assert_allclose(result.exponents, CIRCLE, rtol=0, atol=1e-13)

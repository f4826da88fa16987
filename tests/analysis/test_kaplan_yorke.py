import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems


@pytest.mark.parametrize(
    ("exponents", "size", "dimension", "entropy", "status"),
    [
        ([0.5, 0, -2], None, 2.25, 0.5, "ok"),
        ([-0.1, -1], None, 0, 0, "ok"),
        ([0.3, -0.3], 2, 2, 0.3, "ok"),
        ([0.3, -np.inf], None, 1, 0.3, "ok"),
        ([0.5, 0.2, -0.1], 9, 3, 0.7, "incomplete"),
        ([np.nan, np.nan], None, np.nan, np.nan, "nan"),
    ],
)
def test_kaplan_yorke_of_plain_exponents(exponents, size, dimension, entropy, status):
    found = jl.kaplan_yorke(exponents, size=size)
    assert_allclose([found.dimension, found.entropy], [dimension, entropy])
    assert found.status == status


@pytest.mark.slow
def test_kaplan_yorke_of_spectra():
    henon = jl.kaplan_yorke(systems.Henon(), steps=1e6, transient=1000)
    assert abs(henon.dimension - 1.25827) < 3 * henon.error < 2e-3  # Sprott
    assert abs(henon.entropy - 0.41922) < 3 * henon.entropy_error
    assert_allclose(jl.kaplan_yorke(systems.Tinkerbell(), steps=1e6, transient=1000).dimension, 1)
    partial = jl.kaplan_yorke(jl.spectrum(systems.Henon(), steps=1000, k=1))
    assert partial.status == "incomplete" and partial.error == np.inf
    assert_allclose(
        jax.grad(lambda mu: jl.kaplan_yorke(mu).dimension)(jnp.array([1.0, -2])), [0.5, 0.25]
    )


@pytest.mark.parametrize("steps", [10, 20, 50])
def test_an_exponent_with_a_wide_error_is_not_taken_for_zero(steps):
    found = jl.kaplan_yorke(systems.Henon(), steps=steps, transient=100, weight="uniform")
    assert found.dimension < 1.6 and abs(found.dimension - 1.258) < 3 * found.error

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems

GOLDEN = (np.sqrt(5) - 1) / 2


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

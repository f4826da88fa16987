import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems

from ..reference import (
    weight_values,
)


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


@pytest.mark.parametrize(
    ("gain", "shift", "wraps"),
    [(2.5, 0, False), (2.8, 0, False), (2.5, 1, True), (2.5, 0.9, True), (2.2, -1, True)],
)
def test_a_swing_by_over_half_a_turn_is_no_rotation(gain, shift, wraps):
    def swing(x, p):
        lifted = x + p[1] + p[0] * jnp.sin(2 * np.pi * x) / (2 * np.pi)
        return jnp.where(p[2] > 0, lifted % 1, lifted)

    p = np.array([gain, shift, wraps], float)
    found = jl.rotation_vector(swing, 0.117, p, steps=5000, transient=500)
    assert found.ok
    assert_allclose(found.value, 0, atol=1e-4)

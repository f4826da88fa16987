"""A flow or a random map that is called inside another step keeps its clock and its noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl

from ..reference import assert_within

BREATHING = jl.flow(lambda t, x: (-1 + 0.9 * jnp.cos(t)) * x, 0.1, substeps=2)
GAIN = jl.random_map(lambda x, key: x * jnp.exp(jax.random.normal(key) - 0.3), jax.random.key(0))


@pytest.mark.lowest
@pytest.mark.parametrize(
    "wrapped",
    [
        lambda x: BREATHING(x),
        jax.jit(lambda x: BREATHING(2 * x) / 2),
        lambda x: jax.vmap(BREATHING)(jnp.stack([x, x])).mean(),
    ],
    ids=["plain", "jitted", "mapped"],
)
def test_a_wrapped_flow_keeps_its_clock(wrapped):
    result = jl.spectrum(jl.simulator(wrapped, 0.1), 1.0, steps=5000)
    assert result.ok
    assert_allclose(result.exponents, -1, atol=1e-5)


def test_a_wrapped_random_map_keeps_its_noise():
    assert_allclose(jl.orbit(lambda x: GAIN(x), 1.0, steps=5), jl.orbit(GAIN, 1.0, steps=5))
    assert_within(jl.spectrum(lambda x: GAIN(x), 0.0, steps=5000), -0.3)
    with pytest.raises(TypeError, match="neither noise nor a delay"):
        jl.floquet(lambda x: GAIN(x), 0.0, period=1)


def test_several_calls_are_refused_and_the_remedy_works():
    for twice in (lambda x: BREATHING(BREATHING(x)), lambda x: GAIN(GAIN(x))):
        with pytest.raises(TypeError, match=r"start=2 \* n \+ 1"):
            jl.spectrum(jl.simulator(twice, 0.2), 1.0, steps=10)

    def numbered(x, n):
        return BREATHING(BREATHING(x, start=2 * n), start=2 * n + 1)

    result = jl.spectrum(jl.simulator(numbered, 0.2), 1.0, steps=2500, inputs=jnp.arange(2500))
    assert_allclose(result.exponents, -1, atol=1e-5)


@pytest.mark.slow
def test_the_recipe_for_a_constraint_holds_under_forcing_and_noise():
    """At the pole, a spin is drawn in at its damping times the field, whose mean is 1."""

    def precession(t, s):
        field = jnp.array([0, 0, 1 + 0.9 * jnp.cos(t)])
        return -jnp.cross(s, field) - 0.1 * jnp.cross(s, jnp.cross(s, field))

    def flicker(t, s):
        return 0.3 * jnp.cross(s, jnp.array([0.0, 0, 1]))[:, None]

    noisy = jl.sde(precession, flicker, 0.25, key=jax.random.key(0), calculus="stratonovich")
    for spin in (jl.flow(precession, 0.25, substeps=3), noisy):
        on_the_sphere = jl.simulator(lambda s, spin=spin: spin(s / jnp.linalg.norm(s)), 0.25)
        result = jl.spectrum(on_the_sphere, [1, 0, 0], steps=4000, transient=1000, k=2)
        assert result.ok
        assert_allclose(result.exponents, -0.1, atol=1e-3)


@pytest.mark.slow
def test_floquet_knows_whether_a_wrapped_forcing_repeats():
    def over(dt):
        step = jl.flow(lambda t, x: jnp.cos(t) - x, dt, substeps=50)
        return jl.floquet(jl.simulator(lambda x: step(x), dt), 0.0, period=2)

    assert_allclose(over(np.pi).exponents, -1, atol=1e-6)
    assert over(3.0).status == "uneven_forcing"

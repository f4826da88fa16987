import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems

from ..reference import (
    assert_within,
)


def neuron(t, v, current):
    return current - v


SPIKE = jl.Event(lambda t, v, _: v - 1, lambda t, v, _: 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("substeps", [None, 40])
def test_an_integrate_and_fire_neuron_keeps_time(substeps):
    step, period = jl.flow(neuron, 0.8, events=[SPIKE], substeps=substeps), np.log(2)
    since = 0.8 * np.arange(40) % period
    assert_allclose(jl.orbit(step, 0.0, 2.0, steps=40), 2 - 2 * np.exp(-since), atol=1e-7)


@pytest.mark.slow
def test_the_gradient_of_an_exponent_that_depends_on_when_the_events_come():
    """A driven neuron fires once a period, at the phase where the drive makes up for its leak."""

    def exponent(current):
        step = jl.flow(lambda t, v, i: i - v + 0.5 * jnp.cos(2 * np.pi * t), 1.0, events=[SPIKE])
        return jl.spectrum(step, 0.0, current, steps=20, transient=200).exponents[0]

    def exact(current):
        gain = 0.5 / np.hypot(1, 2 * np.pi)
        phase = np.arctan(2 * np.pi) - jnp.arccos((1 / (1 - np.exp(-1)) - current) / gain)
        drive = current + 0.5 * jnp.cos(phase)
        return jnp.log(drive / (drive - 1)) - 1

    found, truth = (jax.jit(jax.value_and_grad(f))(1.56) for f in (exponent, exact))
    assert_allclose(found, truth, atol=1e-8)


@pytest.mark.slow
def test_derivatives_through_a_crossing_are_exact():
    def end(x0, gravity):
        return bouncing(0.8, 2.0)([x0, 0.0], gravity)[0]

    def exact(x0, gravity):
        fall = jnp.sqrt(2 * x0 / gravity)
        return 0.8 * gravity * fall * (2 - fall) - gravity * (2 - fall) ** 2 / 2

    def slopes_and_curvatures(f):
        slopes = jax.grad(lambda both: f(*both))
        return jax.jit(jax.jacfwd(lambda both: (slopes(both),) * 2, has_aux=True))

    found, truth = (slopes_and_curvatures(f)(jnp.array([1.0, 1.1])) for f in (end, exact))
    assert_allclose(np.vstack(found), np.vstack(truth), atol=1e-9)


def bouncing(restitution, dt, floor=0.0):
    impact = jl.Event(lambda t, x, _: x[0] - floor, lambda t, x, _: [x[0], -restitution * x[1]], -1)
    return jl.flow(lambda t, x, gravity: [x[1], -gravity], dt, events=[impact])


@pytest.mark.slow
def test_a_bouncing_ball_until_it_comes_to_rest():
    def heights(restitution):
        step = bouncing(restitution, 0.7, floor=5.0)
        return jl.birkhoff_average(step, [5.5, 0], 1.0, observable=lambda x: x[0], steps=1000)

    found = jax.vmap(heights)(jnp.array([1.0, 0.9, 0.01, 0.0]))
    assert list(found.status.name) == ["ok", "chatter", "chatter", "chatter"]
    phase, weights = (0.7 * np.arange(1000) + 1) % 2 - 1, jl.weights.Bump()(np.arange(1000) / 1000)
    assert_allclose(found.value[0], np.average(5.5 - phase**2 / 2, weights=weights), atol=1e-9)


@pytest.mark.slow
def test_a_ball_on_a_shaking_table_against_the_exact_multipliers():
    """It bounces once a period, at the phase where the table gives back what the impact takes."""
    e, period = 0.8, 2 * np.pi
    speed, table = period / 2, period / 2 * (1 - e) / (1 + e)
    amplitude, phase = table / np.cos(0.3), 0.3
    impact = jl.Event(
        lambda t, x: x[0] - amplitude * jnp.sin(t),
        lambda t, x: [x[0], (1 + e) * amplitude * jnp.cos(t) - e * x[1]],
        direction=-1,
    )
    step = jl.flow(lambda t, x: [x[1], -1], period, events=impact, t0=phase + period / 2)
    result = jl.spectrum(step, [amplitude * np.sin(phase) + speed**2 / 2, 0], steps=2000)
    trace = 1 + e**2 - (1 + e) ** 2 * amplitude * np.sin(phase)
    exact = np.sort(np.log(abs(np.roots([1, -trace, e**2]))))[::-1] / period
    assert_allclose(result.exponents, exact, atol=1e-8)


@pytest.mark.slow
def test_a_kick_at_the_end_of_each_step_comes_exactly_once():
    kick = jl.Event(lambda t, x: jnp.sin(2 * np.pi * t / 0.3), lambda t, x: 2 * x)
    result = jl.spectrum(jl.flow(lambda t, x: -x, 0.3, events=[kick]), 0.0, steps=5000)
    assert_allclose(result.exponents, np.log(2) / 0.3 - 1, atol=1e-10)


@pytest.mark.slow
def test_the_izhikevich_neuron():
    result = jl.spectrum(jl.flow(systems.Izhikevich(), 1.0), steps=1e5, transient=100)
    assert_within(result, [0.0985, 0], slack=np.array([0.0006, 0]))  # From the C program too.
    assert result.error[0] < 0.003


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jl.Event(1.0, abs), "`when` must be a function"),
        (lambda: jl.Event(abs, abs, 2), "`direction` must be"),
        (lambda: jl.flow(neuron, 1, events=[abs]), "list of jaxlyap.Event"),
        (lambda: jl.flow(neuron, 1, events=SPIKE, solver=diffrax.Tsit5()), "Leave out `solver`"),
        (lambda: fire(lambda t, v, _: v > 1, lambda t, v, _: 0.0), "not a comparison"),
        (lambda: fire(lambda v: v, lambda t, v, _: 0.0), r"called as when\(t, x, params\)"),
        (lambda: fire(lambda t, v, _: v, lambda t, v, _: [0, 0]), "`reset` must return a state"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def fire(when, reset):
    return jl.flow(neuron, 1.0, events=[jl.Event(when, reset)])(0.0, 2.0)


def billiard(offset, dt):
    """Free flight among discs of radius 0.3, given the way from the nearest centre."""

    def reflect(t, x):
        normal = offset(x[:2]) / 0.3
        return jnp.append(x[:2], x[2:] - 2 * (x[2:] @ normal) / (normal @ normal) * normal)

    wall = jl.Event(lambda t, x: offset(x[:2]) @ offset(x[:2]) - 0.09, reflect, -1)
    return jl.flow(lambda t, x: [x[2], x[3], 0, 0], dt, events=[wall])


@pytest.mark.slow
def test_no_ball_passes_through_a_disc():
    starts = np.random.default_rng(0).uniform([9.3, -0.2, 1, 0], [9.65, 0.2, 1, 0], (2000, 4))
    ends = jax.vmap(billiard(lambda q: q - np.array([10, 0]), 1.0))(starts)
    np.testing.assert_allclose(ends[:, 2], 2 * (starts[:, 1] / 0.3) ** 2 - 1, atol=1e-9)


@pytest.mark.slow
def test_the_lorentz_gas_whatever_dt():
    for dt in (1.0, 50.0):
        gas = billiard(lambda q: q - jnp.round(q), dt)
        result = jl.spectrum(gas, [0.5, 0.1, 0.6, 0.8], steps=20_000 / dt, k=1)
        assert result.ok
        # From exact flights in C. Orbits of this length scatter by about 0.02.
        assert abs(result.exponents[0] - 1.99) < 0.1


@pytest.mark.slow
def test_no_kick_is_stepped_over_however_long_dt():
    kick = jl.Event(lambda t, x: jnp.sin(2 * np.pi * t), lambda t, x: x + 1)
    for substeps in (None, 300):
        assert (
            jl.flow(lambda t, x: 0.0, 1000.5, events=[kick], substeps=substeps, max_steps=1e5)(0.0)
            == 1000
        )

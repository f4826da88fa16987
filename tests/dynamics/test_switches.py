"""Switches that nobody declared."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxlyap as jl
from jaxlyap import systems
from jaxlyap._dynamics.integrator.switches import Switches
from jaxlyap._dynamics.posing import pose

from ..reference import (
    assert_within,
)

sgn = jnp.sign


def clock(t, x, damping):
    return [x[1], -x[0] - damping * x[1] + sgn(x[1])]


@pytest.mark.slow
def test_the_clock_in_a_sweep():
    over = {"params": [0.2, 0.3]}
    data = jl.sweep(jl.flow(clock, 1.0), [1, 0.5], 0.2, over=over, steps=3000, transient=200)
    assert data.ok.all() and (data.error < 1e-4).all()
    assert_within(data, [[0, -0.1], [0, -0.15]])


@pytest.mark.slow
def test_the_clock_with_equal_steps():
    result = jl.spectrum(jl.flow(clock, 1.0, substeps=50), [1, 0.5], 0.2, steps=3000, transient=200)
    assert result.ok and result.error.max() < 1e-4
    assert_within(result, [0, -0.1])


def jerk(t, x):
    return [x[1], x[2], -0.5 * x[2] - x[1] - x[0] + sgn(x[0])]


def thermostat(t, x):
    return [x[1], -x[0] - x[1] * sgn(x[2]), x[1] ** 2 - jnp.exp(-(x[0] ** 2))]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "top", "slack"),
    [(jerk, 0.1645, 0.001), (thermostat, 0.2268, 0.003), (systems.Chua(), 0.429, 0.006)],
    ids=["jerk", "thermostat", "chua"],
)
def test_chaos_that_a_switch_makes(field, top, slack):
    """The values are from a C program with the saltation matrices spelt out."""
    result = jl.spectrum(jl.flow(field, 1.0), [0.3, 0.5, 0.1], steps=3e4, transient=100, k=2)
    assert_within(result, [top, 0], slack=np.array([slack, 0]))
    assert result.error[0] < 0.1 * top


def friction(t, state, sign=None):
    x, v = state
    w = v - 0.4
    grip = sgn(w) if sign is None else sign
    return [v, 0.05 * (jnp.cos(2 * t) - 0.3 * grip + 0.3 * v - 0.3 * w**3) + x - x**3]


def stick_and_slip(x, end):
    """The same by SciPy, with the phases written out."""
    t, slope = 0.0, jax.jit(friction)
    phase = np.sign(x[1] - 0.4)
    while t < end:
        if phase:
            events = [lambda t, x, phase=phase: phase * (x[1] - 0.4)]
        else:
            events = [lambda t, x, side=side: -side * slope(t, x, side)[1] for side in (1.0, -1.0)]
        for event in events:
            event.terminal, event.direction = True, -1
        run = solve_ivp(
            lambda t, x, phase=phase: slope(t, x, phase) if phase else [0.4, 0],
            (t, end), x, "DOP853", events=events, rtol=1e-12, atol=1e-12, max_step=0.02,
        )  # fmt: skip
        t, x = run.t[-1], run.y[:, -1]
        if not phase:
            phase = 1.0 if len(run.t_events[0]) else -1.0
        else:
            phase = 0.0 if phase * slope(t, x, -phase)[1] > 0 else -phase
    return x


@pytest.mark.slow
def test_friction_sticks_and_slips_as_in_scipy():
    step = jl.flow(friction, np.pi)
    result = jl.spectrum(step, [0.85539847, -0.39125834], steps=600, transient=600)
    x = np.asarray(result.state)
    assert_allclose(stick_and_slip(x, 3 * np.pi), x, atol=1e-8)  # It has period 3.
    images = [[stick_and_slip(x + d * e, 3 * np.pi) for d in (1e-5, -1e-5)] for e in np.eye(2)]
    multipliers = np.linalg.eigvals(np.subtract(*np.swapaxes(images, 0, 1)) / 2e-5)
    assert result.ok and result.exponents[1] == -np.inf and min(abs(multipliers)) < 1e-4
    assert_allclose(result.exponents[0], np.log(max(abs(multipliers))) / (3 * np.pi), atol=1e-5)


@pytest.mark.slow
def test_sliding_for_ever_and_on_two_surfaces():
    def field(t, x, grip):
        return [-sgn(x[0]) + 0.5, -0.3 * x[1] + x[0] - grip * sgn(x[1])]

    def run(grip):
        return jl.spectrum(jl.flow(field, 1.0), [1, 3], grip, steps=20, transient=10)

    one, two = run(0.0), run(1.0)
    assert one.ok and two.status == "multiple_sliding"
    assert_allclose(one.exponents, [-0.3, -np.inf])


@pytest.mark.slow
def test_a_pulse_that_a_long_step_would_miss():
    step = jl.flow(lambda t, x: x * (-1 + 200 * (abs(t % 10 - 5) < 0.05)), 10.0)
    assert_allclose(jl.spectrum(step, 0.0, steps=30).exponents, 1, atol=1e-9)


TIMES = np.arange(9.0)
SQUARE_WAVES = {
    "sine": (lambda t: jnp.cos(2 * np.pi * t) > 0.9, np.arccos(0.9) / np.pi),
    "floor": (lambda t: jnp.floor(t) % 2 == 0, 1 / 2),
    "ceil and round": (lambda t: jnp.ceil(t) - jnp.round(t), 1 / 2),
    "negative mod": (lambda t: (-t) % 2 < 0.5, 1 / 4),
    "floor division": (lambda t: t // 2, 3 / 2),
    "index": (lambda t: jnp.asarray(TIMES)[t.astype(int)], 7 / 2),
    "searchsorted": (lambda t: jnp.searchsorted(TIMES**2, t), 19 / 8),
    "cond": (lambda t: jax.lax.cond(t > 1, lambda: sgn(t - 3), lambda: t), 7 / 16),
    "copysign": (lambda t: jnp.copysign(1, t - 3), 1 / 4),
    "arctan2": (lambda t: jnp.arctan2(jnp.sin(t), jnp.cos(t)), (32 - 2 * np.pi * (8 - np.pi)) / 8),
    "argmax": (lambda t: jnp.argmax(jnp.array([3, t, 2 * t - 5])), 1),
    "relu and clip": (lambda t: jax.nn.relu(t - 6) + jnp.clip(t, 1, 2), 1 / 4 + 29 / 16),
    "root": (lambda t: jnp.maximum(t - 4, 0) ** 1.5 + jnp.maximum(4 - t, 0) ** 1.5, 3.2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SQUARE_WAVES)
def test_every_way_to_write_a_switch(name):
    """The time is the first coordinate, and the second sums the wave over 8 units."""
    wave, mean = SQUARE_WAVES[name]
    step = jl.flow(lambda t, x: [1, 1.0 * wave(x[0])], 8.0)
    assert_allclose(step([0, 0])[1] / 8, mean, atol=1e-7 if name == "root" else 1e-11)


def switches_in(field):
    found = Switches(lambda t, x: (field(x), []), jnp.ones(2))
    return len(found.natural(0.0, jnp.ones(2))[1]) if found.found.has_switches else 0


@pytest.mark.parametrize(
    ("field", "count"),
    [
        (lambda x: jnp.where(abs(x) < 1e-7, 1, x / (1 - jnp.exp(-x))), 0),
        (lambda x: jnp.where(jnp.isclose(x, -40), 1, (x + 40) / jnp.expm1(x + 40)), 0),
        (lambda x: jnp.where(x == 0, 1, jnp.sin(x) / x) + jax.nn.softplus(x), 0),
        (lambda x: jnp.where(x @ x > 0, x / jnp.sqrt(x @ x), 0), 0),
        (lambda x: x / jnp.maximum(jnp.linalg.norm(x), 1e-12), 0),
        (lambda x: x * jnp.where(jnp.arange(2.0) > 0, 1, 2), 0),
        (lambda x: jnp.where(abs(x[0]) < 1e-7, 1, 2) * x, 2),
        (lambda x: jnp.where(abs(x[0]) < 1, 0, 1 / x[0]) * x, 2),
    ],
)
@pytest.mark.lowest
def test_a_guard_is_no_switch(field, count):
    assert switches_in(field) == count


@pytest.mark.slow
def test_batched_gradients_with_equal_steps_through_sliding():
    """x reaches 0 at the time 1 / (1 - push) and stays there, and y sums it."""

    def end(push):
        step = jl.flow(lambda t, x, push: [push - sgn(x[0]), x[0]], 3.0, substeps=7)
        return step([1.0, 0.0], push)[1]

    pushes = jnp.array([0.1, 0.45])
    assert_allclose(jax.jit(jax.vmap(jax.grad(end)))(pushes), 0.5 / (1 - pushes) ** 2)


@pytest.mark.slow
def test_a_return_map_across_a_switch():
    section = jl.poincare(clock, lambda x: x[0], direction=1)
    result = jl.spectrum(section, [1, 0.5], 0.2, steps=20, transient=60)
    assert_allclose(result.exponents, -0.1 * 2 * np.pi / 0.99**0.5, atol=1e-10)


def both(v):
    return jnp.array([v, -v])


SIGNS = {
    "norm": lambda v: v / jnp.linalg.norm(v),
    "argsort": lambda v: 2.0 * jnp.argsort(both(v))[0] - 1,
    "top_k": lambda v: 1 - 2.0 * jax.lax.top_k(both(v), 1)[1][0],
    "the largest": lambda v: (both(v) == both(v).max()) @ both(1.0),
    "the slope of a maximum": jax.grad(lambda v: jnp.maximum(v, -v)),
    "a complex log": lambda v: (jnp.log(1j * v - 1).imag + jnp.arctan(v)) / np.pi,
    "arctan": lambda v: (jnp.arctan(1 / v) + jnp.arctan(v)) * 2 / np.pi,
}


@pytest.mark.slow
def test_every_way_to_write_a_sign():
    def field(t, x, shares):
        sign = shares @ jnp.array([sign(x[1]) for sign in SIGNS.values()])
        return x[1], sign - x[0] - 0.2 * x[1]

    for name, shares in zip(SIGNS, np.eye(len(SIGNS)), strict=True):
        result = jl.spectrum(jl.flow(field, 1.0), [1, 0.5], shares, steps=1000, transient=200)
        assert np.all(abs(result.exponents - np.array([0, -0.1])) < np.array([1e-4, 1e-6])), name


@pytest.mark.slow
def test_a_sum_with_a_square_is_no_guard():
    def field(t, x):
        return x[1], jnp.where(-1 + x[0] ** 2 > 0, 0, 1) * jnp.tanh(x[1]) - x[0] - 0.2 * x[1]

    result = jl.spectrum(jl.flow(field, 1.0), [2, 0], steps=2000, transient=200)
    np.testing.assert_allclose(result.exponents, [0, -0.191816], atol=2e-6)  # SciPy


@pytest.mark.slow
def test_karnopps_band_is_no_guard_and_is_left_at_a_graze():
    def field(t, x, p):
        slip = x[1] - p["belt"]
        sliding = -jnp.sign(slip) / (1 + p["drop"] * abs(slip))
        return x[1], jnp.where(abs(slip) > 1e-4, sliding, jnp.clip(x[0], -1, 1)) - x[0]

    for belt, drop, dt in ((0.2, 3.0, 1.0), (0.1565, 3.84, 0.1), (0.1446, 2.64, 0.1)):
        system = jl.flow(field, dt), [0, 0], {"belt": belt, "drop": drop}
        result = jl.spectrum(*system, steps=round(2000 / dt), transient=round(200 / dt))
        assert result.ok and result.exponents[1] == -np.inf
        assert abs(result.exponents[0]) < min(1e-8, 5 * result.error[0])


def halved(v):
    return jax.lax.while_loop(lambda v: abs(v) > 100, lambda v: v / 2, v)


@pytest.mark.parametrize(
    ("field", "x0", "jumps"),
    [
        (lambda t, v, p: jnp.where(abs(u := halved(v)) < 1e-7, 1, u / jnp.expm1(u)), 1.0, False),
        (lambda t, v, p: jnp.where(abs(v - p) < 1e-7, 1, (v - p) / jnp.expm1(v - p)), 1.0, False),
        (lambda t, v, p: jnp.where((v - p) ** 2 < 1e-6, 1, jnp.sin(v - p) / (v - p)), 1.0, False),
        (lambda t, v, p: jnp.where(abs(v - p) < 1e-7, 0, (v - p) / abs(v - p)), 1.0, True),
        (lambda t, z, p: p * z / jnp.maximum(abs(z), 1e-9), 1j, True),
    ],
)
def test_a_band_is_a_guard_only_if_the_field_does_not_jump(field, x0, jumps):
    problem = pose(jl.flow(field, 1.0), x0, 40.0, length=1)
    assert problem.stepper.vector_field.has_narrow_jump == jumps


@pytest.mark.slow
def test_a_narrow_pulse_is_no_guard():
    def field(t, x):
        return 1.0, jnp.where(abs(x[0] - 0.4) < 1e-4, 5000, 1 / (1 + x[0] ** 2))

    expected = np.pi / 4 + 1 - (np.arctan(0.4001) - np.arctan(0.3999))
    assert abs(jl.flow(field, 1.0)([0, 0])[1] - expected) < 1e-8


@pytest.mark.slow
def test_a_start_in_a_band_too_narrow_to_stop_in():
    def field(t, x):
        return x[1], x[1] / jnp.maximum(abs(x[1]), 1e-14) - x[0] - 0.2 * x[1]

    result = jl.spectrum(jl.flow(field, 1.0), [2, 0], steps=1000, transient=200)
    assert result.ok and result.error.max() < 1e-3
    assert_within(result, [0, -0.1])

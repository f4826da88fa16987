"""Black boxes that are far off, clipped or coarse, and a Jacobian with a rare slip."""

import functools
import math

import numpy as np
import pytest

import jaxlyap as jl

from .test_simulator import assert_within_errors, on_host

pytestmark = pytest.mark.slow

HENON = [0.41922, -1.62319]  # Sprott
REST = 1.0298665293222589
"""The root of x = 2 cos x."""


@pytest.mark.parametrize(
    ("function", "x0", "truth"),
    [
        (math.cos, 1e7, math.log(math.sin(0.7390851332151607))),
        (lambda x: 0.5 * x + 0.3 * math.tanh(x), 1e9, math.log(0.8)),
        (lambda x: 0.5 * x + 1e-6 * math.cos(1e6 * x), 100.0, math.log(math.sin(REST) - 0.5)),
        (lambda x: min(1, 0.3 + 0.7 * x), 0.0, math.log(0.7)),
    ],
    ids=["cosine", "leak", "tiny", "ceiling"],
)
def test_differences_follow_the_present_scale(function, x0, truth):
    assert_within_errors(on_host(function, x0, steps=500, transient=300), truth, 1e-5)


def epidemic(x):
    rates = 0.5 * (1 - x[0]) - 0.8 * x[0] * x[1], (0.8 * x[0] - 1) * x[1]
    return np.maximum(0, x + 0.1 * np.array(rates))


def test_differences_at_a_bound_are_taken_on_the_orbits_side():
    result = on_host(epidemic, [0.9, 0.1], steps=1000, transient=2000)
    assert_within_errors(result, np.log([0.98, 0.95]), 1e-5)


def henon(x):
    return np.array([1 - 1.4 * x[0] ** 2 + x[1], 0.3 * x[0]], x.dtype)


def standard(x):
    momentum = x[1] + 10 * np.sin(x[0])
    return x[0] + momentum, momentum


@pytest.mark.parametrize(
    ("function", "x0", "truth"),
    [
        (lambda x: henon(x.astype(np.float32)).astype(float), 0.1, HENON),
        (lambda x: henon(x).round(6), 0.1, HENON),
        (lambda x: henon(x - 1e5) + 1e5, 1e5 + 0.1, HENON),
        (standard, 0.1, [1.62, -1.62]),  # About ln(K / 2), by Chirikov.
    ],
    ids=["float32", "six decimals", "offset", "unwrapped"],
)
def test_a_coarse_model_gives_the_digits_that_it_has(function, x0, truth):
    assert_within_errors(on_host(function, [x0, x0], steps=3000, transient=100), truth, 0.08)


def test_a_new_box_does_not_run_the_settings_of_an_old_one():
    def step(x, settings):
        return settings["gain"] * x

    def exponent(settings):
        box = jl.simulator(functools.partial(step, settings=settings), on_host=True)
        return jl.spectrum(box, 1.0, steps=20)

    exponent(first := {"gain": 0.5})
    first["gain"] = 0.25
    assert_within_errors(exponent({"gain": 0.5}), math.log(0.5), 1e-6)


def capped(x, p):
    y = x * math.exp(3 * (1 - x))
    return min(y, p["cap"] + 0.1 * (y - p["cap"]))


def slope_of_capped(x, p):
    is_capped = x * math.exp(3 * (1 - x)) > p["cap"]
    return (1 - 3 * x) * math.exp(3 * (1 - x)) * (p["beyond"] if is_capped else 1)


@pytest.mark.parametrize("steps", [2000, 20_000])
def test_a_jacobian_that_forgets_a_rare_branch_is_caught(steps):
    box = jl.simulator(capped, jacobian=slope_of_capped, on_host=True)
    for beyond, status in ((0.1, "ok"), (1.0, "misleading_jacobian")):
        assert jl.spectrum(box, 0.3, {"cap": 2.4, "beyond": beyond}, steps=steps).status == status


@pytest.mark.parametrize("coarsen", [np.float32, lambda x: x.round(7)], ids=["float32", "decimals"])
def test_rounding_does_not_trap_a_vector_with_the_second_exponent(coarsen):
    for x0 in ([0.9, 0.1], [1.0, 0.0]):
        result = on_host(
            lambda x: coarsen(epidemic(x)).astype(float), x0, steps=1000, transient=2000, k=1
        )
        assert_within_errors(result, np.log(0.98), 0.05)
        assert abs(result.exponents[0] - np.log(0.98)) < 0.003  # The second is ln 0.95.

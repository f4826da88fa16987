import dataclasses
import math
import os
import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxlyap as jl

TURN = 2 * np.pi
LORENZ = np.array([0.9056, 0, -14.5723])


class Model:
    def __call__(self, x):
        return self.function(x)


MODEL = Model()


def on_host(function, x0, **settings):
    """The functions take turns in one model, so that all of one shape share a compiled program."""
    MODEL.function = function
    return jl.spectrum(jl.simulator(MODEL, on_host=True), x0, **settings)


def logistic(x):
    return 3.2 * x * (1 - x)


def assert_within_errors(result, truth, widest):
    assert result.ok, result.status
    assert np.all(abs(result.exponents - np.array(truth)) < 4 * result.error)
    assert np.all(result.error < widest)


@pytest.mark.lowest
@pytest.mark.parametrize(
    ("function", "x0", "truth", "widest"),
    [
        (logistic, 0.3, math.log(0.4), 1e-7),
        (lambda x: 1e-9 * logistic(x * 1e9), 3e-10, math.log(0.4), 1e-7),
        (lambda x: x + float(np.float32(logistic(x) - x)), 0.3, math.log(0.4), 1e-3),
        (lambda x: round(logistic(x), 7), 0.3, math.log(0.4), 1e-2),
        (lambda x: (x - 0.1 * math.sin(TURN * x)) % 1, 0.3, math.log(1 - 0.1 * TURN), 1e-4),
        (lambda x: x + 1 - 0.1 * math.sin(TURN * x), 1e5 + 0.3, math.log(1 - 0.1 * TURN), 0.1),
        (lambda x: x / 0.3 if x < 0.3 else (1 - x) / 0.7, 0.3123, 0.610864, 0.05),
        (lambda x: math.sqrt(x) ** 2 / 2, 1.0, math.log(0.5), 1e-4),
    ],
    ids=["smooth", "tiny", "float32", "printed", "seam", "unwrapped", "kink", "edge of domain"],
)
def test_differences_fit_the_model(function, x0, truth, widest):
    assert_within_errors(on_host(function, x0, steps=1000, transient=200), truth, widest)


def stepped(field, dt, **tolerances):
    return lambda x: solve_ivp(field, (0, dt), x, **tolerances).y[:, -1]


def lorenz(t, x):
    return 10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]


@pytest.mark.slow
def test_lorenz_63_by_scipy():
    step = stepped(lorenz, 0.25, method="DOP853", rtol=1e-8, atol=1e-10)
    result = on_host(step, [1, 1, 20], steps=400, transient=20)
    assert_within_errors(result, LORENZ * 0.25, 0.06)
    assert_allclose(result.exponents.sum(), -41 / 3 * 0.25, atol=1e-4)


@pytest.mark.slow
def test_what_a_loose_solver_cannot_resolve_is_flagged():
    result = on_host(stepped(lorenz, 1.0), [1, 1, 20], steps=100, transient=5)
    assert result.status == "ill_conditioned" and result.error[2] == np.inf
    assert np.all(abs(result.exponents - LORENZ) <= 4 * result.error)


@pytest.mark.slow
def test_a_solver_at_rest_is_probed_above_its_tolerance():
    """Below it, the solver's longest steps make the point look unstable."""
    step = stepped(lambda t, y: np.array([-1, -2, -8]) * (y - 1), 1.0, rtol=1e-8, atol=1e-8)
    assert_within_errors(on_host(step, [0, 2, 2], steps=150, transient=50), [-1, -2, -8], 0.1)


def henon(x, p):
    x[:] = 1 - p["a"] * x[0] ** 2 + x[1], p["b"] * x[0]  # In place, as NumPy models often are.
    return x


def henon_jacobian(x, p):
    return [[-2 * p["a"] * x[0], 1], [p["b"] * (1 + p["slip"]), 0]]


@pytest.mark.lowest
def test_a_handwritten_jacobian_is_used_and_checked():
    model = jl.simulator(henon, 0.5, jacobian=henon_jacobian, on_host=True)
    for slip, status in ((0.0, "ok"), (0.01, "misleading_jacobian"), (-2.0, "misleading_jacobian")):
        result = jl.spectrum(model, [0.1, 0.1], {"a": 1.4, "b": 0.3, "slip": slip}, steps=1000)
        assert result.status == status
        assert_allclose(result.exponents.sum(), 2 * np.log(0.3 * abs(1 + slip)), atol=1e-12)


@pytest.mark.slow
def test_jax_steps_with_each_kind_of_tangent_under_jit_vmap_and_grad():
    def top(r, jacobian):
        model = jl.simulator(lambda x, r: r * x * (1 - x), 0.1, jacobian=jacobian)
        return jl.spectrum(model, 0.3, r, steps=400, transient=200).exponents[0]

    r = np.array([2.5, 2.7])
    for jacobian in ("differences", lambda x, r: r * (1 - 2 * x)):
        found = jax.jit(jax.vmap(jax.value_and_grad(top), (0, None)), static_argnums=1)(r, jacobian)
        assert_allclose(found, [10 * np.log(r - 2), 10 / (r - 2)], rtol=1e-6)


@dataclasses.dataclass
class Ricker:
    r: float

    def __call__(self, x):
        return x * math.exp(self.r * (1 - x))


@pytest.mark.slow
def test_sweeps_estimates_and_slopes_on_the_host():
    model, r = jl.simulator(Ricker(1.5), on_host=True), np.array([0.5, 1.5, 1.8])
    data = jl.sweep(model, 0.5, over={"r": r}, steps=200, transient=200)
    assert_allclose(data.exponents[:, 0], np.log(abs(1 - r)), atol=1e-7)
    assert_within_errors(jl.estimate(model, 0.5, tol=1e-6, transient=100), np.log(0.5), 1e-6)
    found = jl.sensitivity(model, 0.5, steps=100, transient=100, ensemble=16)
    assert found.method == "ensemble" and abs(found.gradient.r[0] - 2) < 0.05
    with pytest.raises(TypeError, match="on_host=True.*jaxlyap.sensitivity"):
        jax.grad(lambda r: jl.simulator(Ricker(r), on_host=True)(0.5))(1.5)


@pytest.mark.lowest
@pytest.mark.parametrize("at", [1, 300, 301, 302])
def test_the_models_own_exception_comes_through(at):
    own, calls = LookupError("no such table"), []

    def model(x):
        calls.append(x)
        if len(calls) == at:
            raise own
        return logistic(x)

    with pytest.raises(LookupError) as raised:
        on_host(model, 0.3, steps=1000)
    assert raised.value is own and raised.traceback[-1].name == "model"


def test_ctrl_c_stops_the_model():
    calls = []

    def model(x):
        calls.append(x)
        if len(calls) == 1000:
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.1)  # For the signal to arrive.
        return logistic(x)

    # A job in the background starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            on_host(model, 0.3, steps=1e5)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(calls) < 1020


def test_an_orbit_that_escapes_is_flagged_and_the_model_is_spared_it():
    def model(x):
        assert np.isfinite(x)
        return x * x

    assert on_host(model, 2.0, steps=100).status == "escaped"


def test_a_state_with_parts_and_a_call():
    turn = jl.simulator(lambda s, a: {"z": s["z"] * 1j, "n": s["n"] + a}, on_host=True)
    after = turn({"z": 1 + 2j, "n": np.ones(2)}, 0.5)
    assert after["z"] == -2 + 1j and np.all(after["n"] == 1.5)


def test_a_flow_in_a_plain_function_warns_that_time_is_lost():
    decay = jl.flow(lambda t, x: -x, 0.1, substeps=1)
    with pytest.warns(RuntimeWarning, match=r"per step.*simulator\(f, dt\)"):
        jl.orbit(lambda x: decay(x), 1.0, steps=1)
    result = jl.spectrum(jl.simulator(lambda x: decay(x), 0.1), 1.0, steps=100)
    assert_allclose(result.exponents, -1, atol=1e-5)


def called_back(x):
    return jax.pure_callback(np.sin, jax.ShapeDtypeStruct((2,), x.dtype), x)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lambda x: np.sin(x), r"jax.numpy.*simulator\(f, on_host=True\)"),
        (lambda: called_back, 'holds a callback.*jacobian="differences"'),
        (lambda: jl.simulator(jnp.sin, jacobian="exact"), "`jacobian` must be a function"),
        (lambda: jl.simulator(jnp.sin, 0), "`dt` must be positive"),
        (lambda: jl.simulator(jnp.sin, on_host="yes"), "`on_host` must be True or False"),
        (lambda: jl.simulator(lambda x, p: x), r"called as step\(x\)"),
        (lambda: jl.simulator(jnp.sin, jacobian=lambda x, p: x), r"as jacobian\(x\)"),
        (lambda: jl.simulator(jnp.sin, jacobian=jnp.cos), r"matrix of shape \(2, 2\)"),
        (lambda: jl.simulator(lambda x: x[:1], on_host=True), "`step` must return a state"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jl.spectrum(make(), [0.1, 0.2], steps=10)


@pytest.mark.slow
def test_float64_by_a_context_alone_reaches_the_threads_that_call_the_model():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64():
            assert_within_errors(
                on_host(logistic, 0.3, steps=2000, transient=200), np.log(0.4), 1e-7
            )
    finally:
        jax.config.update("jax_enable_x64", True)

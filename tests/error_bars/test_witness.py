"""Jacobians that nearby orbits contradict, and sound ones that only look suspect."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxlyap as jl
from jaxlyap.systems import Izhikevich

TURN = 2 * np.pi


def bisect(residual, low, high, times=60):
    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        is_past = residual(middle) > 0
        return jnp.where(is_past, ends[0], middle), jnp.where(is_past, middle, ends[1])

    return lax.fori_loop(0, times, halve, (low, high))[0]


def standard_by(solve):
    def step(x, K):
        p = solve(lambda p: p - x[1] - K * jnp.sin(x[0]), x[1])
        return jnp.array([x[0] + p, p]) % TURN

    return step


def by_bisection(residual, p, times=60):
    return bisect(residual, p - 11, p + 11, times)


def implicitly(residual, p):
    return lax.custom_root(residual, p, by_bisection, lambda linear, y: y / linear(1.0))


def rk4(field, x, h):
    a = field(x)
    b = field(x + h / 2 * a)
    c = field(x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + field(x + h * c))


def stepped_neuron(x):
    x = rk4(lambda x: Izhikevich()(0.0, x), x, 0.01)
    return jnp.where(x[0] > 30, jnp.array([-56, x[1] - 16]), x)


def stepped_billiard(x):
    q, v = x[:2] + 1e-3 * x[2:], x[2:]
    v = jnp.where((abs(q) > 0.5) & (q * v > 0), -v, v)
    hits = (q @ q < 0.25**2) & (q @ v < 0)
    return jnp.append(q, jnp.where(hits, v - 2 * (q @ v) / (q @ q) * q, v))


def euler(field, h=0.01):
    return lambda x: x + h * jnp.array(field(x))


def solved(y):
    term = diffrax.ODETerm(lambda t, y, _: jnp.array([-1, -8]) * (y - 1))
    controller = diffrax.PIDController(1e-8, 1e-8)
    settings = {"stepsize_controller": controller, "adjoint": diffrax.ForwardMode()}
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, None, y, **settings).ys[0]


TABLE = 3.9 * np.linspace(0, 1, 100_001) * np.linspace(1, 0, 100_001)
LIARS = {
    "a neuron": (stepped_neuron, [-60, -110]),
    "a neuron of one coordinate": (lambda v: jnp.where(v > 1, 0, v + 0.01 * (1.5 - v)), 0.0),
    "a billiard": (stepped_billiard, [0.3, 0.1, 0.6, 0.8]),
    "a relay": (euler(lambda x: [x[1], jnp.sign(x[1]) - x[0] - 0.2 * x[1]]), [1, 0.5]),
    "a hidden relay": (euler(lambda x: [x[1], x[1] / abs(x[1]) - x[0] - 0.1 * x[1]]), [1, 0.5]),
    "three genes": (euler(lambda x: (jnp.roll(x, 1) < 0.5) - x), [0.1, 0.3, 0.9]),
    "few bisections": (
        lambda x: standard_by(lambda r, p: by_bisection(r, p, 16))(x, 10.0), [1.0, 2.0]
    ),
    "a table": (lambda x: jnp.asarray(TABLE)[(x * 100_000).astype(int)] + 1e-3 * x, 0.3),
    "an adaptive solver": (solved, [2.0, 3.0]),
}  # fmt: skip


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "a relay")) for name in LIARS]
)
def test_a_map_whose_jacobian_misleads(name):
    result = jl.spectrum(*LIARS[name], steps=200 if "solver" in name else 20_000)
    assert result.status == "misleading_jacobian"
    assert not np.isnan(result.exponents).any()


@pytest.mark.slow
def test_bisection_and_its_remedy():
    system = standard_by(by_bisection), [1.0, 2.0], 10.0
    result = jl.spectrum(*system, steps=10_000)
    assert result.status == "misleading_jacobian"
    assert "custom_root" in repr(result)
    trusted = jl.spectrum(*system, steps=10_000, check_jacobian=False)
    assert trusted.ok
    np.testing.assert_array_equal(trusted.exponents, result.exponents)
    mended = jl.spectrum(standard_by(implicitly), *system[1:], steps=10_000)
    assert mended.ok
    assert abs(mended.exponents[0] - 1.62) < 0.07  # From NumPy, with the Jacobian by hand.


def coarse(x, cells):
    """The logistic map; but unless `cells` is 0, half of it comes from a staircase."""
    stairs = jnp.where(cells > 0, jnp.floor(x * cells) / jnp.maximum(cells, 1), x)
    return 1.95 * (x * (1 - x) + stairs * (1 - stairs))


def pair(x, cells):
    return jnp.array([coarse(x[0], cells), x[1] / 2 + x[0]])


ANALYSES = {
    jl.estimate: {"tol": 1e-2},
    jl.convergence: {"horizons": [100, 1000]},
    jl.sensitivity: {"steps": 1000, "method": "autodiff"},
} | {
    analysis: {"steps": 1000}
    for analysis in (
        jl.classify, jl.megno, jl.refine, jl.kaplan_yorke, jl.covariant_vectors, jl.finite_time,
        jl.fli,
    )
}  # fmt: skip


@pytest.mark.slow
def test_every_analysis_calls_the_witness():
    system = pair, [0.3, 0.1], 1e9
    for analysis, settings in ANALYSES.items():
        assert analysis(*system, **settings).status == "misleading_jacobian", analysis
    assert jl.finite_time(*system, steps=100, window=10).status == "misleading_jacobian"
    assert jl.classify(*system, steps=1000).regime == "undecided"
    with pytest.warns(UserWarning, match="misleading_jacobian"):
        jl.stretches(*system, steps=100)
    with pytest.raises(TypeError, match="`check_jacobian` must be True or False"):
        jl.spectrum(*system, steps=100, check_jacobian="no")


@pytest.mark.slow
@pytest.mark.lowest
def test_each_orbit_of_a_batch_is_judged_alone():
    cells, expected = np.array([0, 1e9]), ["ok", "misleading_jacobian"]
    family = jax.vmap(lambda cells: jl.spectrum(coarse, 0.3, cells, steps=1000))
    assert list(family(cells).status.name) == list(jax.jit(family)(cells).status.name) == expected
    swept = jl.sweep(coarse, 0.3, 0.0, over={"params": cells}, steps=1000)
    assert list(swept.status) == list(map(jl.Status.code_of, expected))


@jax.custom_jvp
def rounded(x):
    return jnp.round(x * 1e3) / 1e3


rounded.defjvps(lambda dot, *_: dot)


@jax.custom_jvp
def reversed_slope(x):
    return x


reversed_slope.defjvps(lambda dot, *_: -2 * dot)


def pendulum(x):
    x = euler(lambda x: [x[1], 1.5 - jnp.sin(x[0]) - 0.3 * x[1]], 0.02)(x)
    return x.at[0].set(x[0] % TURN)


def rulkov(x):
    v, w = x
    fast = jnp.where(v <= 0, 4 / (1 - v) + w, jnp.where(v < 4 + w, 4 + w, -1))
    return fast, w - 0.001 * (v + 1) + 1e-5


def synchronised(x):
    x = x + lax.stop_gradient(x.mean() - x)
    return (0.9 * x * (1 - x) + 0.1 * (x * (1 - x))[::-1]) * 3.9


def network(x):
    weights = np.random.default_rng(0).normal(0, 0.4, (50, 50))
    return x + 0.1 * (weights @ jax.nn.relu(x) / (1 + 0.01 * x @ x) - x + 0.1)


SOUND = {
    "Gauss": (lambda x: 1 / x % 1, np.pi - 3),
    "a slope of 1.1": (lambda x: 1.1 * x % 1, 0.3),
    "intermittent": (lambda x: (x + x**1.9) % 1, 3e-5),
    "Rulkov": (rulkov, [-1, -2.9]),
    "a wrapped pendulum": (pendulum, [0, 1]),
    "a square wave": (euler(lambda x: [jnp.sign(jnp.sin(x[1])) - x[0], 1]), [0, 0.1]),
    "pulses": (lambda x: [0.99 * x[0] + 0.01 * (x[1] < 0.3), (x[1] + 0.003) % 1], [0, 0.1]),
    "kinks": (network, np.linspace(-1, 1, 50)),
    "at rest on a kink": (lambda x: jnp.where(x > 0, x / 2, x / 4), 0.0),
    "fine ripples": (lambda x: (3 * x + 1e-6 * jnp.sin(1e6 * x)) % 1, 0.1),
    "inner float32": (
        lambda x: (3.9 * (y := x.astype("float32")) * (1 - y)).astype(float) % 1,
        0.3,
    ),
    "stop_gradient": (synchronised, [0.3, 0.4]),
    "straight through": (lambda x: 0.9 * rounded(x) + 0.05, 0.3),
    "a custom slope": (lambda x: 0.4 * reversed_slope(x) + 1, 0.3),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOUND)
def test_no_false_alarm(name):
    assert jl.spectrum(*SOUND[name], steps=20_000, transient=2000, k=1).ok


def clock_with(sign):
    return lambda t, x: [x[1], sign(x[1]) - x[0] - 0.2 * x[1]]


HIDDEN = {
    "a norm in the plane": (lambda v: v / jnp.linalg.norm(jnp.array([v, 0])), {"substeps": 20}),
    "too steep a tanh": (lambda v: jnp.tanh(1e8 * v), {"substeps": 20}),
    "under solver=": (lambda v: v / abs(v), {"solver": diffrax.Tsit5(), "substeps": 20}),
    "a bisection": (lambda v: bisect(lambda y: jnp.tan(y) - v, -1.57, 1.57), {"substeps": 20}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HIDDEN)
def test_a_flow_whose_tangents_miss_a_jump(name):
    sign, how = HIDDEN[name]
    result = jl.spectrum(jl.flow(clock_with(sign), 1.0, **how), [1, 0.5], steps=500)
    assert result.status == "unfollowed_jump"
    assert np.isnan(result.exponents).all()


@pytest.mark.slow
def test_a_steep_rise_is_followed_once_the_steps_resolve_it():
    smoothed = jl.flow(clock_with(lambda v: jnp.tanh(20 * v)), 1.0, substeps=500)
    result = jl.spectrum(smoothed, [1, 0.5], steps=1000, transient=200)
    assert result.ok
    assert abs(result.exponents[0]) < 1e-4


@pytest.mark.slow
def test_a_step_in_the_energy():
    wall = jl.hamiltonian(lambda x: x @ x / 2 + jnp.where(x[0] > 0.5, 10, 0), 0.1)
    assert jl.spectrum(wall, [0, 1], steps=100).status == "unfollowed_jump"

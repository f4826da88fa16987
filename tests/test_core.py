"""The plain core, against NumPy and exact results. The fast forms are in turn tested against it."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import core, systems

from .models import HENON, henon, hopf, linear, logistic
from .reference import FIVE, compilations, orthonormal, qr_stretches, weight_values

KEY, TURN = jax.random.key(0), 2 * np.pi


def test_a_step_factors_the_product_with_the_jacobian():
    rng = np.random.default_rng(0)
    frame, matrix = orthonormal(rng, 5, 3), rng.normal(size=(5, 5))
    first = core.init(linear, np.ones(5), frame=frame @ np.triu(np.ones((3, 3))), start=7)
    state, info = core.step(linear, first, input=matrix)
    assert_allclose(first.frame, frame, atol=1e-14)
    assert_allclose(state.x, matrix.sum(axis=1))
    assert_allclose(state.frame @ info.R, matrix @ frame, atol=1e-14)
    assert_allclose(state.frame.T @ state.frame, np.eye(3), atol=1e-14)
    assert_allclose(info.stretches, qr_stretches([matrix], frame)[0], atol=1e-14)
    assert_allclose(np.tril(info.R), np.diag(np.exp(info.stretches)), atol=1e-14)
    assert state.clock == 8 and info.status == "ok"


def test_weighted_exponents_match_numpy():
    steps, transient = 23, 4
    matrices = np.random.default_rng(1).normal(size=(steps + transient, 4, 4))
    series = qr_stretches(matrices, core.init(linear, np.zeros(4)).frame)[transient:]
    found = core.exponents(
        linear, np.zeros(4), inputs=matrices, steps=steps, transient=transient, weight=FIVE
    )
    expected = [np.sort(weight_values(name, steps) @ series)[::-1] for name in FIVE]
    assert_allclose(found, expected, atol=1e-12)


def test_a_short_window_agrees_with_spectrum_under_any_weight():
    weights = ["wba", "shear", jl.weights.Shear(2, 2.0), lambda tau: 1 + tau]
    settings = {"steps": 60, "transient": 9, "weight": weights}
    found = core.exponents(systems.Standard(), **settings)
    assert_allclose(found, jl.spectrum(systems.Standard(), **settings).exponents, atol=1e-10)


def test_any_form_of_state_is_carried_through_a_scan():
    def turn(x, p):
        return {"z": p["gain"] * 1j * x["z"], "rest": x["rest"] / 4}

    x0, p = {"z": 1 + 0j, "rest": np.ones((1, 2), np.float32)}, {"gain": 0.5}
    last, info = jax.lax.scan(lambda s, _: core.step(turn, s, p), core.init(turn, x0, p), length=50)
    assert last.x["rest"].shape == (1, 2) and info.stretches.dtype == np.float32
    assert_allclose(last.x["z"], (0.5j) ** 50, rtol=1e-5)
    assert_allclose(info.stretches[-1], np.log([0.5, 0.5, 0.25, 0.25]), atol=1e-5)


def decay(t, x, r):
    return jnp.cos(t) - r * x


def circle(t, x, r):
    return hopf(t, x, {"pull": r, "twist": 0.0})


def shrink(x, r):
    return x * jnp.exp(-r / 2)


# Each has a start, and its last exponent as a function of its one parameter.
KINDS = {
    "map": (logistic, 0.3, lambda r: jnp.log(r)),
    "RK4": (jl.flow(decay, 0.5, substeps=50), 1.0, lambda r: -r),
    "adaptive": (jl.flow(circle, 1.0, max_steps=16), [1.0, 0.0], lambda r: -2 * r),
    "Diffrax": (jl.flow(decay, 0.5, solver=diffrax.Tsit5(), substeps=10), 1.0, lambda r: -r),
    "section": (
        jl.poincare(circle, lambda x: x[1], max_steps=128),
        [1.0, 0.0],
        lambda r: -2 * r * TURN,
    ),
    "Hamiltonian": (
        jl.hamiltonian(lambda x, r: (x[1] ** 2 - (r * x[0]) ** 2) / 2, 0.5, substeps=4),
        [0.0, 0.0],
        lambda r: -r,
    ),
    "SDE": (jl.sde(decay, lambda t, x, r: 0.3, 0.02, key=KEY), 1.0, lambda r: -r),
    "random map": (
        jl.random_map(lambda x, r, key: r * x + jax.random.normal(key), KEY),
        1.0,
        lambda r: jnp.log(r),
    ),
    "delay": (jl.delay(lambda t, x, old, r: r * jnp.exp(r) * old, 1.0), 0.0, lambda r: r),
    "simulator": (jl.simulator(shrink, 0.5), 1.0, lambda r: -r),
    "by hand": (jl.simulator(shrink, 0.5, jacobian=lambda x, r: shrink(1, r)), 1.0, lambda r: -r),
    "differences": (jl.simulator(shrink, 0.5, jacobian="differences"), 1.0, lambda r: -r),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_every_kind_under_jit_vmap_and_both_modes(name):
    f, x0, truth = KINDS[name]

    def last(r):
        return core.exponents(f, x0, r, steps=20, transient=40, k=1 if name == "delay" else None)[
            -1
        ]

    def all_three(of):
        return jax.vmap(lambda r: (*jax.jvp(of, (r,), (1.0,)), jax.grad(of)(r)))

    rates = np.array([0.4, 0.6])
    assert_allclose(jax.jit(all_three(last))(rates), all_three(truth)(rates), atol=2e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*list(KINDS)[1:], "section by Diffrax", "host"])
def test_steps_of_every_kind_go_where_the_system_does(name):
    extra = {
        "section by Diffrax": jl.poincare(circle, lambda x: x[1], solver=diffrax.Dopri8()),
        "host": jl.simulator(lambda x, r: x * np.exp(-r / 2), on_host=True),
    }
    f, x0 = (extra[name], [1.0, 0.0]) if name in extra else KINDS[name][:2]
    first = core.init(f, x0, 0.4, start=3)
    state, info = core.step(f, first, 0.4)
    assert info.status == "ok" and jax.tree.structure(state) == jax.tree.structure(first)
    assert_allclose(state.x, f(x0, 0.4, start=3), atol=1e-9)
    assert_allclose(np.log(np.diagonal(info.R)), info.stretches, atol=1e-9)


@pytest.mark.slow
def test_a_hoppers_gradient_includes_the_drift_of_its_jumps():
    """Each flight takes 2 v / g at the speed v = kick / (1 - e), and shrinks a change by e."""
    kick = jl.Event(lambda t, x, e: x[0], lambda t, x, e: [x[0], 2 - e * x[1]], -1)
    hopper = jl.flow(lambda t, x, e: [x[1], -9.81], 0.25, events=[kick])

    def found(e):
        return core.exponents(hopper, [1.0, 0.0], e, steps=2000, transient=200)[1]

    def truth(e):
        return 9.81 * (1 - e) * jnp.log(e) / 4

    assert_allclose(jax.jvp(found, (0.6,), (1.0,)), jax.jvp(truth, (0.6,), (1.0,)), atol=1e-6)


@pytest.mark.lowest
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives(outer):
    """At rest, the multipliers of the Hénon map are the roots of m² + 2 a x m - b."""

    def truth(a):
        ax = (-0.7 + jnp.sqrt(0.49 + 4 * a)) / 2
        return jnp.log(jnp.sqrt(ax**2 + 0.3) - ax)

    def found(a):
        return core.exponents(henon, [0.6, 0.2], HENON | {"a": a}, steps=50, transient=150)[1]

    assert_allclose(jax.jit(outer(jax.grad(found)))(0.1), jax.hessian(truth)(0.1), rtol=1e-8)


def test_a_failed_orbit_is_nan_and_so_is_its_gradient():
    def top(r):
        return core.exponents(lambda x, r: r * x, 1.0, r, steps=400)[0]

    values, slopes = jax.vmap(jax.value_and_grad(top))(np.array([0.5, 10.0]))
    assert_allclose([values, slopes], [[np.log(0.5), np.nan], [2, np.nan]])


@pytest.mark.parametrize(
    ("f", "x0", "status"),
    [
        (lambda x: x * x, 1e200, "escaped"),
        (jnp.log, -1.0, "nan"),
        (jnp.sqrt, 0.0, "bad_jacobian"),
        (jl.flow(lambda t, x: x * x, 2.0), 1.0, "escaped solver_failed"),
    ],
)
def test_a_step_says_how_it_failed(f, x0, status):
    _, info = core.step(f, core.init(f, x0))
    assert info.status.name in status.split()
    assert np.isnan(info.stretches).all() and np.isnan(info.R).all()


@pytest.mark.parametrize(("b", "status"), [(0.0, "ok"), (1e-30, "ill_conditioned")])
def test_a_lost_vector_is_minus_infinity_and_spoils_no_other(b, status):
    def exponents(a):
        return core.exponents(henon, [0.6, 0.0], {"a": a, "b": b}, steps=50, transient=150)

    def truth(a):
        return jnp.log(jnp.sqrt(1 + 4 * a) - 1)

    assert_allclose(exponents(0.2), [truth(0.2), -np.inf])
    assert_allclose(jax.grad(lambda a: exponents(a)[0])(0.2), jax.grad(truth)(0.2))
    _, info = core.step(henon, core.init(henon, [0.6, 0.0]), {"a": 0.2, "b": b})
    assert info.status == status and np.isneginf(info.stretches).tolist() == [False, True]


def test_the_derivative_through_a_relu_warns():
    def top(gain):
        return core.exponents(lambda x, g: g * jax.nn.relu(x) - 1, 0.5, gain, steps=10)[0]

    with pytest.warns(RuntimeWarning, match="kink"):
        jax.eval_shape(jax.grad(top), 1.5)


def test_new_values_compile_nothing():
    def calls(r):
        core.exponents(logistic, r / 10, r, steps=30)
        core.step(logistic, core.step(logistic, core.init(logistic, r / 10), r)[0], r)

    calls(2.5)
    with compilations() as names:
        calls(3.2)
    assert not names


def test_it_works_in_jaxs_strict_modes():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        state, _ = core.step(systems.Henon(), core.init(systems.Henon()))
        found = core.exponents(systems.Henon(), state.x, steps=20, weight=["wba", "shear"])
        slope = jax.grad(lambda b: core.exponents(systems.Henon(b=b), steps=20).sum())(0.25)
    assert_allclose([*found.sum(axis=1), slope], [np.log(0.3), np.log(0.3), 4])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: core.step(logistic, 0.3, 3.2), "`state` must be a State.*core.init"),
        (lambda: core.step(logistic, core.init(logistic, 0.3)), "Give `params`"),
        (lambda: core.step(logistic, core.init(logistic, 0.3)._replace(x=[1, 2]), 3), "`frame`"),
        (lambda: core.init(logistic, 0.3, k=2), "`k` must be between 1 and 1"),
        (lambda: core.init(logistic), "`x0` is missing"),
        (lambda: core.init(logistic, 0.3, start=np.arange(2)), "`start`"),
        (lambda: core.exponents(logistic, 0.3, 3.2, steps=1), "`steps` = 1 leaves"),
        (lambda: core.exponents(linear, [1], steps=5, inputs=np.ones((4, 1, 1))), "`inputs`"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()

"""Whatever changes f(x) in plain Python changes the result, and nothing else recompiles."""

import dataclasses
import functools
import itertools
import math
import random
from collections import namedtuple
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl

from ..reference import (
    compilations,
)

Rates = namedtuple("Rates", "rate")
RATE, RATES, COUNTS, TABLE = 0.5, Rates(0.5), {"tenths": 5}, np.array([0.5, 1.0])


class Module(eqx.Module):
    def __call__(self, x):
        return RATE * x


@dataclasses.dataclass
class Record:
    def __call__(self, x):
        return self.second_method(x)

    def second_method(self, x):
        return RATE * x


class Plain:
    shared = 0.5

    def __init__(self):
        self.own = 0.5

    def __call__(self, x):
        return self.shared * x


INSTANCE, SETTINGS = Plain(), SimpleNamespace(inner=SimpleNamespace(rate=0.5))
gradient = jax.grad(lambda x: RATE * x**2 / 2)
mapped = jax.vmap(lambda x: RATE * x)


def with_default(x, rate=0.5):
    return rate * x


@jax.custom_jvp
def with_a_rule(x):
    return x


with_a_rule.defjvps(lambda dot, *_: RATE * dot)


def calls_back(x):
    rate = RATE
    return jax.pure_callback(lambda: np.float64(rate), jax.typeof(x)) * x


def change_everything(monkeypatch):
    for name, value in {"RATE": 0.2, "RATES": Rates(0.2)}.items():
        monkeypatch.setitem(globals(), name, value)
    monkeypatch.setitem(COUNTS, "tenths", 2)
    monkeypatch.setattr(Plain, "shared", 0.2)
    monkeypatch.setattr(INSTANCE, "own", 0.2)
    monkeypatch.setattr(SETTINGS.inner, "rate", 0.2)
    monkeypatch.setattr(math, "rate", 0.2, raising=False)
    monkeypatch.setattr(with_default, "__defaults__", (0.2,))
    TABLE[0] = 0.2


@pytest.fixture(autouse=True)
def fresh_table():
    TABLE[0] = 0.5


MAPS = {
    "global": lambda x: RATE * x,
    "module": Module(),
    "second method": Record(),
    "grad": lambda x: gradient(x),
    "vmap": lambda x: mapped(x[None])[0],
    "class attribute": Plain(),
    "instance": lambda x: INSTANCE.own * x,
    "nested attribute": lambda x: SETTINGS.inner.rate * x,
    "attribute of a module": lambda x: getattr(math, "rate", 0.5) * x,
    "default": with_default,
    "partial": functools.partial(with_default),
    "namedtuple": lambda x: RATES.rate * x,
    "int in a dict": lambda x: COUNTS["tenths"] * x / 10,
    "loop count": lambda x: jax.lax.fori_loop(0, COUNTS["tenths"], lambda _, y: y + x / 10, 0 * x),
    "array in place": lambda x: jnp.prod(TABLE * jnp.array([x, 1])),
    "branch": lambda x: jax.lax.cond(x > -1, lambda: RATE * x, lambda: x),
    "fresh jit": lambda x: jax.jit(lambda x: (TABLE * x)[0])(x),
    "derivative rule": with_a_rule,
    "callback": calls_back,
}


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.lowest
def test_a_changed_map(name, monkeypatch):
    assert_allclose(jl.spectrum(MAPS[name], 1.0, steps=5).exponents, np.log(0.5))
    change_everything(monkeypatch)
    assert_allclose(jl.spectrum(MAPS[name], 1.0, steps=5).exponents, np.log(0.2))


@pytest.mark.parametrize(
    ("make", "g"),
    [
        (lambda g: g, lambda tau: tau < RATE),
        (jl.weights.Custom, lambda tau: tau < Record()(1)),
        (
            lambda g: type("Own", (jl.weights.Weight,), {"__call__": g})(),
            lambda _, t: 1 * (t < RATE),
        ),
    ],
    ids=["function", "custom", "subclass"],
)
def test_a_changed_weight(make, g, monkeypatch):
    def mean(weight=make(g)):  # noqa: B008  The same object both times.
        return jl.birkhoff_average(
            lambda t: t + 1, 0, observable=abs, steps=16, weight=weight
        ).value

    assert_allclose(mean(), np.mean(range(8)))
    change_everything(monkeypatch)
    assert_allclose(mean(), np.mean(range(4)))


class Delayed(eqx.Module):
    @property
    def tau(self):
        return Plain.shared

    def __call__(self, t, x, delayed):
        return 1 + 0 * x

    def _as_stepper(self):
        return jl.delay(self, self.tau, intervals=8)


FIELD = jl.flow(lambda t, x: Module()(x), 0.01, substeps=1)
SECTION = jl.poincare(lambda t, x: [1, 0 * x[1]], lambda x: x[0] - Plain()(1.0))


def scaled_mean(f, x0, params):
    return {"mean": Record()(jl.orbit(f, x0, params, steps=1)[0])}


RATE_OF = {
    "field": lambda: jl.spectrum(FIELD, 1.0, steps=5).exponents,
    "flow in a map": lambda: (
        100 * jl.spectrum(jl.simulator(lambda x: FIELD(x)), 1.0, steps=5).exponents
    ),
    "one step": lambda: 100 * jnp.log(FIELD(1.0)),
    "delay": lambda: jl.orbit(Delayed(), 0.0, steps=2)[1, -1],
    "section": lambda: SECTION.return_time([0, 0]),
    "observable": lambda: jl.birkhoff_average(abs, 1.0, observable=Record(), steps=5).value,
    "sweep": lambda: np.exp(jl.sweep(Module(), over={"x0": [1.0]}, steps=5).exponents),
    "analysis": lambda: jl.sweep(abs, over={"x0": [1.0]}, analysis=scaled_mean)["mean"],
}


@pytest.mark.parametrize("name", RATE_OF)
def test_every_other_function_of_the_users(name, monkeypatch):
    assert_allclose(RATE_OF[name](), 0.5)
    change_everything(monkeypatch)
    assert_allclose(RATE_OF[name](), 0.2)


def closing_over(A):
    return lambda x: A @ x


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        closing_over,
        lambda A: closing_over(jnp.asarray(A)),
        lambda A: jax.jit(closing_over(A)),
        lambda A: lambda x: jax.lax.fori_loop(0, 1, lambda _, y: A @ y, x),
        lambda A: lambda x: jax.nn.relu(A @ x),
        lambda A: (lambda rate: lambda x: rate * x)(jnp.asarray(A[0, 0])),
    ],
    ids=["numpy", "jax", "jit", "loop", "rule", "scalar"],
)
@pytest.mark.lowest
def test_a_new_function_with_new_arrays_does_not_recompile(make):
    def both(rate):
        f = make(rate * np.eye(2))
        swept = jl.sweep(f, over={"x0": [[1.0, 1.0]]}, steps=6, k=1).exponents
        return [jl.spectrum(f, [1.0, 1.0], steps=6, k=1).exponents[0], swept.item()]

    both(0.5)
    with compilations() as names:
        assert_allclose(both(0.2), np.log(0.2))
    assert names == []


@pytest.mark.slow
def test_an_array_may_be_changed_while_the_run_is_still_going():
    room = np.zeros(4096 + 8)
    aligned = room[-room.ctypes.data % 64 // 8 :][:4096]  # JAX would read this one in place.
    results = []
    for rate in (0.5, 0.4, 0.3):
        aligned[:] = rate
        results += [
            jl.spectrum(lambda x: jnp.asarray(aligned)[x.astype(int)] * x, 0.0, steps=1e6),
            jl.spectrum(lambda x, p: p[x.astype(int)] * x, 0.0, aligned, steps=1e6),
        ]
    assert_allclose([np.exp(r.exponents[0]) for r in results], np.repeat([0.5, 0.4, 0.3], 2))


def test_a_repeated_call_traces_once_and_may_count_its_calls():
    calls, table = [], np.full(10_000, 0.5)

    def counting(x):
        calls.append(1)
        return jnp.mean(table) * x

    jl.spectrum(counting, 1.0, steps=5)
    before = len(calls)
    with compilations() as names:
        assert_allclose(jl.spectrum(counting, 2.0, steps=5).exponents.item(), np.log(0.5))
    assert len(calls) == before + 1 and names == []


def test_a_rule_that_closes_over_a_parameter():
    def surrogate(x, slope):
        spike = jax.custom_jvp(lambda v: jnp.sign(v))
        spike.defjvps(lambda dot, *_: slope * dot)
        return spike(x)

    exponents = jax.vmap(lambda slope: jl.spectrum(surrogate, 1.0, slope, steps=5).exponents[0])
    assert_allclose(exponents(jnp.array([0.5, 0.2])), np.log([0.5, 0.2]))


@pytest.mark.slow
@pytest.mark.lowest
@pytest.mark.filterwarnings("ignore:The Jacobian of `f` may jump")
def test_gradients_through_a_function_with_rules():
    def top(a):
        def f(x, b):
            return a * b * jax.nn.relu(x) + 1

        mean = jl.birkhoff_average(f, 1.0, a, observable=jax.nn.relu, steps=9, transient=99).value
        return jl.spectrum(f, 1.0, a, steps=9).exponents[0] + mean

    exact = jax.grad(lambda a: 2 * jnp.log(a) + 1 / (1 - a**2))
    rates = jnp.array([0.5, 0.3])
    assert_allclose(jax.vmap(jax.grad(top))(rates), jax.vmap(exact)(rates))


def test_parameters_need_not_be_hashable():
    params = {"rate": 0.5, "options": {"on"}, "name": bytearray(b"a")}
    result = jl.spectrum(lambda x, p: p["rate"] ** len(p["options"]) * x, 1.0, params, steps=5)
    assert_allclose(result.exponents, np.log(0.5))


COUNTER, RNG = itertools.count(), np.random.default_rng(0)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("f", lambda: jl.spectrum(lambda x: x + 0.05 * np.random.normal(), 1.0, steps=5)),
        ("f", lambda: jl.spectrum(lambda x: x + RNG.normal(size=2), [1, 1], steps=5)),
        ("f", lambda: jl.spectrum(lambda x: x + jnp.sum(RNG.normal(size=9999)), 1.0, steps=5)),
        ("f", lambda: jl.orbit(lambda x: x + next(COUNTER), 1.0, steps=5)),
        ("f", lambda: jl.sweep(lambda x: x * random.random(), over={"x0": [1.0]}, steps=5)),
        ("vector_field", lambda: jl.flow(lambda t, x: x + RNG.normal(), 1.0, substeps=1)(1.0)),
        ("weight", lambda: jl.spectrum(abs, 1.0, steps=5, weight=lambda tau: RNG.uniform())),
        (
            "observable",
            lambda: jl.birkhoff_average(abs, 1.0, steps=5, observable=lambda x: RNG.normal()),
        ),
    ],
)
def test_numpy_noise_is_refused(name, call):
    fixed = np.ones(2)  # An honest function of the same form must not vouch for it.
    jl.orbit(lambda x: x + fixed, [1, 1], steps=1)
    with pytest.raises(ValueError, match=f"`{name}` is a different function each time.*`inputs`"):
        call()


def test_a_seeded_draw_is_the_same_function():
    rate = np.random.default_rng(1).uniform()
    result = jl.spectrum(lambda x: np.random.default_rng(1).uniform() * x, 1.0, steps=5)
    assert_allclose(result.exponents, np.log(rate))


def rounding(slope):
    @jax.custom_jvp
    def q(a):
        return jnp.round(a)

    q.defjvps(lambda dot, *_: slope * dot)
    return lambda x, a: q(a) * x


@pytest.mark.slow
@pytest.mark.lowest
def test_functions_that_differ_only_in_a_derivative_by_a_parameter():
    def slope(f):
        return jax.grad(lambda a: jl.spectrum(f, 0.0, a, steps=5).exponents[0])(2.2)

    assert_allclose([slope(rounding(1.0)), slope(rounding(3.0))], [1 / 2, 3 / 2])


@pytest.mark.slow
@pytest.mark.lowest
def test_functions_that_differ_only_in_a_second_derivative():
    def slope(curvature):
        bend = jax.custom_jvp(lambda x: 0 * x + 0.5)
        bend.defjvps(lambda dot, *_: curvature * dot)
        half = jax.custom_jvp(lambda x: x / 2)
        half.defjvps(lambda dot, _, x: bend(x) * dot)
        return jax.grad(lambda x: jl.spectrum(half, x, steps=1, weight="uniform").exponents[0])(1.0)

    assert_allclose([slope(1.0), slope(3.0)], [2, 6])


@pytest.mark.parametrize("is_partitionable", [False, True])
@pytest.mark.lowest
def test_a_map_draws_as_it_does_in_plain_jax(is_partitionable):
    def draw(x):
        with jax.threefry_partitionable(is_partitionable):
            return jax.random.uniform(jax.random.fold_in(jax.random.key(0), x[0].astype(int)), [3])

    assert_allclose(jl.orbit(draw, np.zeros(3), steps=2)[1], draw(np.zeros(3)), rtol=1e-15)

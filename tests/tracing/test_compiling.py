"""Only the step is compiled, and only once; and what is kept of it is bounded."""

import gc
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap._tracing import staged

from ..models import (
    henon,
)
from ..reference import (
    compilations,
)


def halving(rate):
    """Its exponents are ln rate and ln(rate / 2)."""
    return lambda x: [rate * x[0], rate * x[1] / 2]


def decay(rate):
    return lambda t, x: np.log(rate) * x


def relay(rate):
    return lambda t, x: np.log(rate) * x + 1e-3 * (t % 1 > 0.5)


def top(f, x, n, **more):
    return jl.spectrum(f, x, steps=n, transient=n, **more).exponents[0]


def in_a_batch(rate, x, n):
    return jax.vmap(lambda x: top(halving(rate), x, n))(np.array([x, x]))[1]


def swept(rate, x, n, **more):
    over = {"x0[0]": np.linspace(1, 2, n // 10)}
    return jl.sweep(halving(rate), x, over=over, steps=n, transient=n, **more).exponents[0, 0]


def run(n):
    return {"steps": n, "transient": n}


# Each takes a rate, a start and a length, and gives the logarithm of the rate.
ANALYSES = {
    "spectrum": lambda r, x, n: top(halving(r), x, n),
    "checkpoint": lambda r, x, n: top(jax.checkpoint(halving(r)), x, n),
    "start": lambda r, x, n: top(halving(r), x, n, start=n),
    "inputs": lambda r, x, n: top(lambda x, u: u * x, x[0], n, inputs=np.full(2 * n, r)),
    "vmap": in_a_batch,
    "sweep": swept,
    "sweep of classify": lambda r, x, n: swept(r, x, n, analysis="classify"),
    "rk4": lambda r, x, n: top(jl.flow(decay(r), 0.1, substeps=10), x, n),
    "adaptive": lambda r, x, n: top(jl.flow(decay(r), 0.1), x[0], n),
    "switch": lambda r, x, n: top(jl.flow(relay(r), 0.3), x[0], n),
    "estimate": lambda r, x, n: jl.estimate(halving(r), x, tol=1e-6 / n).exponents[0],
    "classify": lambda r, x, n: jl.classify(halving(r), x, **run(n)).exponents[0],
    "refine": lambda r, x, n: jl.refine(halving(r), x, **run(n)).exponents[0],
    "megno": lambda r, x, n: jl.megno(halving(r), x, **run(n)).exponent,
    "fli": lambda r, x, n: -jl.fli(halving(1 / r), x, **run(n)).value / n,
    "dimension": lambda r, x, n: -jl.kaplan_yorke(halving(1 / r), x, **run(n)).entropy,
    "finite_time": lambda r, x, n: jl.finite_time(halving(r), x, **run(n)).exponents[0],
    "stretches": lambda r, x, n: jl.stretches(halving(r), x, **run(n))[-1, 0],
    "average": lambda r, x, n: jl.birkhoff_average(
        lambda x: r + 0 * x, x[0], observable=jnp.log, **run(n)
    ).value,
    "convergence": lambda r, x, n: jl.convergence(
        halving(r), x, horizons=[n, 2 * n], transient=n
    ).values[0, 1, 0],
    "sensitivity": lambda r, x, n: -np.log(
        jl.sensitivity(lambda x, p: p * x, x[0], r, **run(n)).gradient[0]
    ),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", ANALYSES)
def test_other_lengths_starts_and_numbers_compile_nothing(name):
    ANALYSES[name](0.7, [1.0, 2.0], 100)
    with compilations() as names:
        found = ANALYSES[name](0.8, [1.5, 1.1], 237)
    assert_allclose(found, np.log(0.8), rtol=1e-7)
    assert [name for name in names if "jaxlyap" in name] == []


def test_a_first_spectrum_compiles_nothing_but_steps():
    def unseen(x):
        return 1 - 1.4 * x[0] ** 2 + x[1] + 0 * jnp.arctan(x[1]) ** 7, 0.3 * x[0]

    with compilations() as names:
        jl.spectrum(unseen, [0.1, 0.1], steps=1000)
    programs = [re.match(r"jit.jaxlyap_(\w+)_", name)[1] for name in names]
    assert programs == ["balance", "advance", "rounding_of_state"]


@pytest.mark.slow
@pytest.mark.parametrize("friction", [0.0, 0.5])
def test_only_a_flow_that_may_keep_volume_compiles_the_check_of_its_drain(friction):
    def spring(t, x):
        return x[1], -x[0] - friction * x[1] + 0 * x[0] ** (3 if friction else 5)

    with compilations() as names:
        found = jl.spectrum(jl.flow(spring, 1.0, substeps=20), [1.0, 0.0], steps=500)
    assert_allclose(found.exponents.sum(), -friction, atol=1e-6)
    assert any("measured" in name for name in names) == (friction == 0)


def test_a_call_gives_the_same_bits_whatever_came_before():
    def logistic(r, steps=5000):
        found = jl.spectrum(lambda x: r * x * (1 - x) + 0.0 * x**5, 0.3, steps=steps)
        return found.exponents.tobytes(), found.error.tobytes(), found.state.tobytes()

    first = logistic(3.9)
    staged._jitted.cache_clear()
    others = [logistic(3.7), logistic(4.0), logistic(3.9, 77)]
    assert logistic(3.9) == first and first not in others


def memory_maps():
    gc.collect()
    with open("/proc/self/maps") as maps:
        return len(maps.readlines())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's list of memory maps")
@pytest.mark.lowest
def test_a_program_that_is_dropped_gives_back_its_memory_maps():
    def new_programs(powers):
        for power in powers:
            jl.orbit(lambda x, power=power: x**power, 0.5, steps=2)
        return memory_maps()

    new_programs([2])
    staged._jitted.cache_clear()
    before, held = memory_maps(), new_programs(range(3, 11))
    staged._jitted.cache_clear()
    assert memory_maps() - before < (held - before) / 4


def with_a_reduction(x):
    return jax.lax.reduce(x, 0.0, lambda a, b: a + b + 0 * a, [0]) / 4 * jnp.ones(2)


def with_a_callback(x):
    jax.debug.callback(id, x)
    return x / 2


@pytest.mark.parametrize("f", [with_a_reduction, with_a_callback])
@pytest.mark.lowest
def test_an_operation_that_holds_a_function_does_not_recompile(f):
    jl.orbit(f, [1.0, 1.0], steps=3)
    with compilations() as names:
        states = jl.orbit(f, [1.0, 1.0], steps=3)
    assert names == [] and states[:, 0].tolist() == [1, 0.5, 0.25]


@pytest.mark.slow
def test_new_values_never_recompile():
    def run(a, x0, width):
        params, weight = {"a": a, "b": 0.3}, jl.weights.Bump(width)
        jl.spectrum(henon, x0, params, steps=77, weight=weight)
        jl.spectrum(jl.systems.Henon(a=a), x0, steps=77, weight=weight)

    run(1.4, [0.1, 0.1], 1.0)
    with compilations() as later:
        run(1.3, [0, 0], 2.0)
        run(np.float64(1.2), np.array([0.2, 0.1]), 0.5)
        run(jnp.asarray(1.1), jnp.asarray(np.zeros(2)), 3.0)
    assert not any("jaxlyap" in name for name in later)

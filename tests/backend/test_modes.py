"""JAX's strict modes, and its check for leaked tracers."""

import contextlib
import gc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl

from ..reference import two_derivatives


@contextlib.contextmanager
def checking_leaks():
    gc.freeze()  # JAX collects garbage after each trace, and need not look at older objects.
    try:
        with jax.checking_leaks():
            yield
    finally:
        gc.unfreeze()


@contextlib.contextmanager
def strictly():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def scaled(x, rate):
    return rate * x * jnp.array([1, 0.5], x.dtype)


def decay(t, x, rate, *_):
    return jnp.log(rate) * x


def spiral(t, x, rate):
    return [x[1] + jnp.log(rate) * x[0], -x[0] + jnp.log(rate) * x[1]]


RUN = {"steps": 100, "transient": 100}
ONE = [1.0, 1.0]


def top(rate, f=scaled, x0=ONE, **settings):
    return jl.spectrum(f, x0, rate, **RUN | settings).exponents[..., 0]


def mean(observable, rate):
    return jl.birkhoff_average(lambda x: x, rate, observable=observable, **RUN)


LOG_OF_RATE = {
    "spectrum": top,
    "weights": lambda r: top(r, weight=["shear", jl.weights.Megno(1.5, -1), jnp.cos]).mean(),
    "arrays": lambda r: top(r, lambda x, r: r * x, np.ones(5), every=2, truncate=5),
    "complex": lambda r: top(r, lambda z, r: r.astype(z.dtype) * z, 1j),
    "rk4": lambda r: top(r, jl.flow(decay, 0.1, substeps=20)),
    "adaptive": lambda r: top(r, jl.flow(decay, 0.1)),
    "switch": lambda r: top(r, jl.flow(lambda t, x, r: jnp.log(r) * abs(x), 0.1), 1.0),
    "sde": lambda r: top(r, jl.sde(decay, lambda t, x, r: 1.0, 0.1, key=jax.random.key(0)), 1.0),
    "delay": lambda r: top(r, jl.delay(lambda t, x, _, r: decay(t, x, r), 0.1), 1.0, k=1),
    "average": lambda r: mean(jnp.log, r).value,
    "rotation": lambda r: jl.rotation_vector(lambda x: x + jnp.log(r), 0, period=0, **RUN).value,
    "convergence": lambda r: jl.convergence(abs, r, horizons=[9], observable=jnp.log).values[0, 0],
    "finite_time": lambda r: jl.finite_time(scaled, ONE, r, **RUN).exponents[0],
    "stretches": lambda r: jl.stretches(scaled, ONE, r, **RUN)[0, 0],
    "orbit": lambda r: jnp.log(jl.orbit(scaled, ONE, r, steps=2)[1, 0]),
    "megno": lambda r: jl.megno(scaled, ONE, r, **RUN).exponent,
    "fli": lambda r: -jl.fli(scaled, ONE, 1 / r, **RUN).value / 100,
    "dimension": lambda r: -jl.kaplan_yorke(scaled, ONE, 1 / r, **RUN).entropy,
    "classify": lambda r: jl.classify(scaled, ONE, r, **RUN).exponents[0],
    "estimate": lambda r: jl.estimate(scaled, ONE, r, tol=1e-9).exponents[0],
    "sensitivity": lambda r: -jnp.log(jl.sensitivity(scaled, ONE, r, **RUN).gradient[0]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOG_OF_RATE)
def test_strict_modes_under_vmap(name):
    rates = jnp.linspace(0.6, 0.9, 70)
    with strictly():
        assert_allclose(jax.vmap(LOG_OF_RATE[name])(rates), np.log(rates), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["arrays", "rk4", "average"])
def test_strict_modes_under_grad(name):
    with strictly():
        assert_allclose(jax.jit(jax.grad(LOG_OF_RATE[name]))(0.8), 1 / 0.8, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.lowest
def test_strict_modes_in_float32_and_to_second_order():
    with strictly():
        assert_allclose(top(0.8, x0=np.float32(ONE)), np.log(0.8), rtol=1e-5)
        assert_allclose(two_derivatives(top)(0.8), [1 / 0.8, -1 / 0.64])


@pytest.mark.slow
def test_strict_modes_in_what_is_left(tmp_path):
    with strictly():
        data = jl.sweep(scaled, ONE, 1.0, over={"params": [0.8]}, store=tmp_path / "s.nc", **RUN)
        assert_allclose(data.exponents[0], np.log([0.8, 0.4]))
        assert_allclose(jl.kaplan_yorke(data).dimension, 0)
        assert_allclose(jl.covariant_vectors(scaled, ONE, 0.8, **RUN).angles(1), np.pi / 2)
        assert_allclose(jl.poincare(spiral, lambda x: x[1]).return_time([1, 0], 0.9), np.pi)
        assert "16" in repr(mean(lambda x: {"a": [x, 2], "b": x > 0}, 16.0))
        for method in ("autodiff", "sensitivity"):
            fitted = jl.fit(
                scaled, ONE, 0.5, loss=lambda mu: mu[0], optimizer=optax.sgd(0.01), iterations=2,
                method=method, **RUN,
            )  # fmt: skip
            assert_allclose(fitted.params, 0.48)


@pytest.mark.parametrize("name", jl.systems.__all__)
def test_the_catalogue_traces_in_strict_modes(name):
    system = getattr(jl.systems, name)()
    with strictly():
        shapes = jax.eval_shape(lambda: jl.orbit(system, steps=2))
    assert all(len(leaf) == 2 for leaf in jax.tree.leaves(shapes))


def test_the_users_own_function_is_still_held_to_strict_modes():
    with strictly(), pytest.raises(ValueError, match="rank_promotion"):
        jl.spectrum(lambda x: (x + jnp.ones((2, 2)))[0], ONE, steps=5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spectrum", "rk4", "average"])
def test_no_tracer_is_leaked(name):
    rates = jnp.array([0.7, 0.8])
    with checking_leaks():
        assert_allclose(jax.jit(jax.vmap(LOG_OF_RATE[name]))(rates), np.log(rates), atol=1e-7)


@pytest.mark.slow
@pytest.mark.lowest
@pytest.mark.filterwarnings("ignore:The Jacobian of `f` may jump")
def test_no_tracer_is_leaked_by_a_closure_a_gradient_or_a_sweep():
    with checking_leaks():
        slope = jax.grad(lambda rate: top(None, lambda x: rate * jax.nn.relu(x), 1.0))(0.8)
        data = jl.sweep(scaled, ONE, 1.0, over={"params": [0.8]}, **RUN)
    assert_allclose([slope, data.exponents[0, 0]], [1 / 0.8, np.log(0.8)])

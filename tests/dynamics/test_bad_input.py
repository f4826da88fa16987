import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlyap as jl
from jaxlyap import systems

from ..models import (
    HENON,
    henon,
)


def split_key(state):
    x, key = state
    key, used = jax.random.split(key)
    return x + jax.random.normal(used), key


@pytest.mark.parametrize(
    ("f", "x0"),
    [
        (split_key, lambda: (0.1, jax.random.key(0))),
        (split_key, lambda: (0.1, jax.random.PRNGKey(0))),
        (lambda s: (jnp.ones(9)[s[1]] * s[0], s[1] + 1), lambda: (0.1, 0)),
        (lambda s: {"x": s["x"] * (s["n"] & 1), "n": s["n"] + 1}, lambda: {"x": 0.1, "n": 0}),
        (lambda s: (jax.lax.switch(s[1], [abs], s[0]), s[1] + 1), lambda: (0.1, 0)),
        (lambda s: (jnp.take(jnp.ones(9), s[1]), s[1] + 1), lambda: (0.1, 0)),
        (
            lambda s: (jax.random.normal(jax.random.fold_in(jax.random.key(0), s[1])), s[1] << 1),
            lambda: (0.1, 0),
        ),
    ],
    ids=["key", "raw key", "index", "bits", "switch", "take", "shift"],
)
@pytest.mark.lowest
def test_a_counter_or_a_key_in_the_state_points_to_inputs(f, x0):
    with pytest.raises(TypeError, match="cannot be part of `x0`.*`inputs`"):
        jl.spectrum(f, x0(), steps=5)


def assigns(x):
    x[0] = 1.0
    return x


def fills_numpy_array(x):
    out = np.zeros(2)
    out[0] = x[0]
    return out


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: x[0], r"shape and structure of `x0`.*shape \(2,\).*a scalar"),
        (lambda x: jnp.append(x, 1), r"shape \(3,\)"),
        (lambda x: {"x": x}, "shape and structure"),
        (lambda x: None, "shape and structure"),
        (lambda x: x * 1j, "Make `x0` complex"),
        (lambda x: np.array([x[1], x[0]]), "Use jax.numpy"),
        (lambda x: np.sin(x), "Use jax.numpy"),
        (lambda x: [math.sin(x[0]), x[1]], "Use jax.numpy"),
        (fills_numpy_array, "Use jax.numpy"),
        (lambda x: x if x[0] > 0 else -x, "Use jnp.where"),
        (assigns, r"x.at\[i\].set"),
        (henon, r"called as f\(x\).*Give `params`"),
        (jl.systems.Henon, r"Make an instance: Henon\(\)"),
        ("henon", "must be a function"),
    ],
)
def test_a_bad_map(f, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jl.spectrum(f, [0.1, 0.1], steps=10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": 0}, "`k` must be at least 1"),
        ({"k": 3}, "`k` must be between 1 and 2"),
        ({"steps": 0}, "`steps` must be at least 1"),
        ({"steps": 10.5}, "`steps` must be a whole number"),
        ({"steps": np.inf}, "`steps` must be a whole number"),
        ({"steps": "100"}, "`steps` must be a whole number"),
        ({"steps": 1}, "nothing to average"),
        ({"transient": -1}, "`transient` must be at least 0"),
        ({"weight": "bump"}, "Known: uniform, wba, skew, left, megno, shear"),
        ({"weight": "WBA"}, "Did you mean 'wba'"),
        ({"weight": []}, "empty"),
        ({"weight": 3}, "`weight` must be a name"),
        ({"weight": jl.weights.Bump}, "an instance"),
        ({"weight": lambda tau: 0 * tau}, "nothing to average"),
        ({"weight": lambda tau: jnp.sin(2 * jnp.pi * tau)}, "nothing to average"),
        ({"weight": lambda tau: 1 / tau}, "NaN or infinite"),
        ({"weight": lambda tau: np.exp(tau)}, "`weight` hands a traced value to NumPy"),
        ({"weight": lambda tau: jnp.ones(2)}, "one number"),
        ({"x0": None}, "`x0` is missing"),
        ({"x0": "0.1"}, "`x0` must hold numbers"),
        ({"x0": []}, "`x0` is empty"),
        ({"x0": np.zeros((5, 2))}, "use jax.vmap"),
        ({"frame": np.eye(3)}, r"`frame` must have shape"),
        ({"inputs": np.zeros(7)}, r"leading axis of transient \+ steps = 100"),
        ({"every": 7}, "Use steps=105"),
    ],
)
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_bad_argument(arguments, message, wrap):
    settings = {"x0": [0.1, 0.1], "params": HENON, "steps": 100} | arguments
    with pytest.raises((TypeError, ValueError), match=message):
        wrap(lambda: jl.spectrum(henon, **settings))()


def test_traced_steps():
    with pytest.raises(TypeError, match="static_argnames"):
        jax.jit(lambda steps: jl.spectrum(jl.systems.Henon(), steps=steps))(100)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: jl.convergence(f, horizons=100), "`horizons` must be a list"),
        (lambda f: jl.convergence(f, horizons=[1, 100]), "`horizons` = 1 leaves"),
        (lambda f: jl.convergence(f, horizons=[9], k=1, observable=jnp.sum), "not both"),
        (lambda f: jl.birkhoff_average(f, observable=3, steps=9), "`observable` must be"),
        (lambda f: jl.birkhoff_average(f, observable=np.sin, steps=9), "Use jax.numpy"),
        (lambda f: jl.rotation_vector(f, steps=9, period=[1, 1, 1]), "shaped like `x0`"),
        (lambda f: jl.rotation_vector(f, steps=9, period=-1), "`period` must be positive"),
        (lambda f: jl.megno(f, steps=9, m=0, n=-2), "m \\+ n > -1"),
        (lambda f: jl.weights.Bump(width=0), "`width` must be positive"),
        (lambda f: jl.weights.Shear(order=0), "`order` must be at least 1"),
    ],
)
def test_the_other_analyses(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(jl.systems.Henon())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: jl.gali(f, steps=9, k=1), "`k` must be at least 2"),
        (lambda f: jl.gali(f, steps=9, k=3), "between 1 and 2"),
        (lambda f: jl.finite_time(f, steps=9, window=10), "at most `steps`"),
        (lambda f: jl.finite_time(f, steps=9, stride=2), "Give `window` too"),
        (lambda f: jl.covariant_vectors(f, steps=50, transient=200).angles(2), "`split` must be"),
        (lambda f: jl.kaplan_yorke(0.3), "last axis"),
    ],
)
def test_the_analyses_of_tangent_space(call, message):
    with pytest.raises(ValueError, match=message):
        call(systems.Henon())


@pytest.mark.parametrize("series", [np.sin(np.arange(100)), [0.1, 0.5, 0.9], jnp.ones((50, 3))])
def test_a_series_is_told_that_exponents_from_data_are_another_job(series):
    with pytest.raises(TypeError, match="measured data is another job.*nolds"):
        jl.spectrum(series, steps=10)

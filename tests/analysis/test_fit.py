import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems

from ..reference import (
    tent_exponent,
)

pytestmark = pytest.mark.slow


@pytest.mark.lowest
def test_fit_with_a_line_search():
    fitted = jl.fit(
        lambda x, p: p["r"] * x * (p["one"] - x),
        0.3,
        {"r": 2.5, "one": 1.0},
        loss=lambda mu: (mu[0] - np.log(0.7)) ** 2,
        optimizer=optax.lbfgs(),
        iterations=15,
        wrt="r",
        steps=200,
        transient=200,
    )
    assert fitted.ok and fitted.exponents.shape == (15, 1) and fitted.losses[-1] < 1e-14
    assert_allclose([fitted.params["r"], fitted.params["one"]], [2.7, 1], rtol=1e-6)


def test_fit_with_a_line_search_in_chaos():
    fitted = jl.fit(
        systems.SkewTent(0.2),
        loss=lambda mu: (mu[0] - 0.6) ** 2,
        optimizer=optax.lbfgs(),
        method="sensitivity",
        iterations=6,
        steps=1e5,
        ensemble=64,
    )
    assert fitted.ok and abs(tent_exponent(fitted.f.a) - 0.6) < 0.01


def test_fit_stops_and_keeps_the_last_good_parameters():
    def run(r, rate):
        optimizer, loss = optax.sgd(rate), lambda mu: -mu[0]
        return jl.fit(systems.Logistic(r), loss=loss, optimizer=optimizer, iterations=5, steps=300)

    escaped, exploded = run(2.5, 1.0), run(3.9, 1e-3)
    assert "escaped" in escaped.message and escaped.f.r == 2.5 and len(escaped.losses) == 1
    assert "exploded" in exploded.message and not exploded.ok and exploded.f.r == 3.9


def fit_of_a_driven_network(rectify, **settings):
    """A higher bias turns the unit on more often, and so raises the exponent."""
    return jl.fit(
        lambda x, bias, drive: 0.3 * x + 0.5 * rectify(x + bias + drive),
        0.0,
        -0.5,
        loss=lambda mu: (mu[0] + 0.5) ** 2,
        optimizer=optax.sgd(0.5),
        iterations=12,
        steps=2000,
        inputs=np.random.default_rng(0).normal(size=2000),
        **settings,
    )


def test_a_fit_that_a_kink_holds_still_is_not_ok_and_its_remedies_work():
    with pytest.warns(RuntimeWarning, match="kink"):
        stuck = fit_of_a_driven_network(jax.nn.relu)
    assert not stuck.ok and "exactly zero" in stuck.message
    rounded = fit_of_a_driven_network(lambda x: jax.nn.softplus(x / 0.1) * 0.1)
    sampled = fit_of_a_driven_network(jax.nn.relu, method="sensitivity", ensemble=64, radius=0.2)
    for fitted in (rounded, sampled):
        assert fitted.ok and fitted.losses[-1] < fitted.losses[0] / 20


def test_a_fit_whose_loss_does_not_fall_in_chaos_names_the_remedy():
    """The steps are far too short to leave the chaos, or to lower the loss."""
    fitted = jl.fit(
        systems.Logistic(3.99),
        loss=lambda mu: (mu[0] + 1) ** 2,
        optimizer=optax.adam(1e-12),
        iterations=3,
        steps=20,
    )
    assert not fitted.ok and "chaotic" in fitted.message and "sensitivity" in fitted.message


def test_a_resumed_fit_goes_on_with_fresh_noise():
    gain = jl.random_map(
        lambda x, a, key: a * jnp.exp(jax.random.normal(key)) * x, jax.random.key(0)
    )
    settings = {"loss": lambda mu: mu[0], "optimizer": optax.sgd(0.0), "weight": "uniform"}
    fitted = jl.fit(gain, 0.0, 0.5, iterations=3, resume=True, steps=50, **settings)
    whole = jl.stretches(gain, 0.0, 0.5, steps=150)
    assert_allclose(fitted.losses, whole.reshape(3, 50).mean(axis=1))

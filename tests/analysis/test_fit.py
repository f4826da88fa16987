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

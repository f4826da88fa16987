import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems

from ..models import (
    laminar,
    logistic,
)
from ..reference import (
    CIRCLE,
    HENON_SPECTRUM,
    LORENZ_SPECTRUM,
    assert_within,
    coverage,
    each,
    tent_exponent,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "tol", "truth", "weight", "most_steps"),
    [
        (systems.Henon(), 1e-3, HENON_SPECTRUM, "uniform", 1e6),
        (systems.DiscreteLorenz(nu2=1.8785), 1e-12, CIRCLE, "wba", 1e6),
        (systems.Standard(), 1e-10, 0, "shear", 3e5),
        (systems.Lorenz63(), 1e-2, LORENZ_SPECTRUM, "uniform", 3e5),
    ],
    ids=["chaos", "circle", "shear", "flow"],
)
def test_it_picks_the_weight_and_meets_the_tolerance(system, tol, truth, weight, most_steps):
    result = jl.estimate(system, tol=tol)
    assert result.ok and result.weight == weight and np.all(result.error <= tol)
    assert result.steps <= result.total_steps <= most_steps
    assert_within(result, np.array(truth), slack=5e-14)


@pytest.mark.slow
def test_it_says_when_it_fell_short_or_failed():
    def run(a):
        return jl.estimate(systems.Henon(a=a), tol=1e-9, max_steps=50_000)

    result = jax.vmap(run)(jnp.array([1.4, 1.0, 2.0]))
    assert list(result.status.name) == ["tol_not_met", "ok", "escaped"]
    assert list(result.total_steps[:2]) == [50_000, 3000]
    assert abs(result.exponents[0, 0] - 0.41922) < 4 * result.error[0, 0]
    assert np.isnan(result.exponents[2]).all() and "above `tol`" in str(result.status[0])


@pytest.mark.slow
def test_calibrated_under_its_own_stopping_rule():
    # Tolerances across one doubling meet the rule at every phase.
    x0, tol = np.random.default_rng(1).uniform(0.05, 0.95, 800), np.geomspace(2e-3, 2.83e-3, 800)
    result = jax.vmap(lambda x, tol: jl.estimate(systems.SkewTent(), x, tol=tol))(x0, tol)
    miss, error = abs(result.exponents - tent_exponent(0.3)), result.error
    assert result.ok.all() and np.mean(miss < 2 * error) >= 0.88
    assert 1 / 1.5 < np.median(error) / np.sqrt(np.mean(miss**2)) < 1.5


@pytest.mark.slow
def test_honest_on_regular_orbits_under_the_same_rule():
    def run(y):
        return jl.estimate(systems.Standard(K=0.3), [0.0, y], tol=1e-8, max_steps=1e6)

    result = each(run)(np.linspace(0.02, 0.45, 60))
    assert_within(result, 0, errors=3)
    assert result.ok.mean() > 0.9


def test_bad_input():
    with pytest.raises(ValueError, match="`tol` must be positive"):
        jl.estimate(systems.Henon(), tol=0)
    with pytest.raises(ValueError, match="`max_steps` must be at least"):
        jl.estimate(systems.Henon(), tol=1, max_steps=10)


@pytest.mark.slow
def test_estimate_beside_bifurcations():
    flip = jl.estimate(logistic, 0.3, 2.99999, tol=1e-6)
    ghost = jl.estimate(logistic, 0.3, 1 + 8**0.5 - 1e-9, tol=2e-4)
    assert flip.ok and abs(flip.exponents - np.log(0.99999)) < 3 * flip.error
    assert abs(ghost.exponents - 0.00115) < 4 * ghost.error + 1e-4 and ghost.error < 5e-4


@pytest.mark.slow
def test_estimate_from_a_laminar_phase():
    def run(x):
        return jl.estimate(laminar, x, 1.6, tol=3e-2, max_steps=1e7)

    result = jax.vmap(run)(
        np.append(np.random.default_rng(0).uniform(size=62), [0.6764315576938696, 1e-7])
    )
    two, five = coverage(result, 0.4961)
    assert result.ok.mean() > 0.9 and two > 0.8 and five > 0.95


@pytest.mark.slow
def test_estimate_escapes_the_cycles_of_float32():
    result = jl.estimate(systems.Henon(), np.float32([0.1, 0.1]), tol=1e-4)
    assert result.ok
    assert_within(result, HENON_SPECTRUM, errors=5)


@pytest.mark.slow
def test_estimate_minds_transients_escapes_and_other_basins():
    def two_basins(x, hole):
        """Chaos on the right, with a hole that leads to a 2-cycle on the left or to infinity."""
        chaos = jnp.where(abs(x - 0.4) < abs(hole), jnp.where(hole > 0, -0.3, 2), logistic(x, 3.9))
        return jnp.where(x > 0, chaos, -logistic(-x, 3.2))

    # An orbit finds a hole of 2e-5 after some 30,000 steps.
    starts = np.append([0.3, -0.3], np.random.default_rng(0).uniform(size=16))
    holes = np.array([0, 0] + [2e-5] * 8 + [-2e-5] * 8)
    result = jax.vmap(lambda *at: jl.estimate(two_basins, *at, tol=3e-4))(starts, holes)
    assert result.ok[:2].all()
    assert_allclose(result.exponents[:2, 0], [0.4961, np.log(0.4)], atol=2e-3)
    assert_allclose(result.exponents[2:10], np.log(0.4), atol=1e-3)
    assert "not_stationary" in result.status.name[2:10]
    assert np.all(result.status[10:] == "escaped")

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems

from ..reference import each


@pytest.mark.slow
def test_autodiff_on_the_lorenz_circle():
    result = jl.sensitivity(systems.DiscreteLorenz(nu2=1.8785), steps=2e6, transient=4000)
    assert result.ok and result.method == "autodiff" and result.ensemble == 0
    assert_allclose(result.gradient.nu2, [0, 31.1245402, -31.1245402], atol=1e-6)
    assert np.all(result.error.nu2 < 1e-6) and abs(result.gradient.nu2[0]) < 3 * result.error.nu2[0]
    # The sum of the exponents is ln |nu1 nu3|. It carries the same rounding as the first slope.
    sums = [slopes.sum() for slopes in jax.tree.leaves(result.gradient)]
    assert_allclose(sums, [-1 / 0.85, 0, 1 / 0.95], atol=1e-8)
    assert "gradient.nu2" in repr(result)


@pytest.mark.slow
def test_the_skew_tent_map_where_autodiff_would_give_zero():
    a = np.array([0.2, 0.3, 0.7, 0.8])
    result = each(lambda a: jl.sensitivity(systems.SkewTent(a), steps=1e4))(a)
    exact = np.log((1 - a) / a)
    assert result.ok.all() and np.all(result.method == "ensemble")
    assert np.all(abs(result.gradient.a[:, 0] - exact) < 3 * result.error.a[:, 0])
    assert np.all(result.error.a[:, 0] < 0.05 * abs(exact))
    assert_allclose(result.radius.a, 0.05 * a)
    assert np.all(result.ensemble == 1024)


@pytest.mark.slow
def test_the_ensembles_error_is_calibrated():
    def run(key):
        return jl.sensitivity(systems.SkewTent(), steps=500, key=key, ensemble=64, radius=0.03)

    result = jax.vmap(run)(jax.random.split(jax.random.key(1), 200))
    score = (result.gradient.a - np.log(7 / 3)) / result.error.a
    assert np.mean(abs(score) < 2) > 0.88 and 0.7 < np.std(score) < 1.3


@pytest.mark.slow
def test_the_logistic_map_in_a_cycle_near_a_window_at_the_crisis_and_beyond():
    def run(r):
        return jl.sensitivity(systems.Logistic(r), steps=5000, transient=500)

    result = jax.vmap(run)(jnp.array([3.2, 3.825, 4.0, 4.1, 2.0]))
    assert list(result.status.name[:4]) == ["ok", "not_smooth", "not_smooth", "escaped"]
    assert list(result.method.name[:3]) == ["autodiff", "ensemble", "ensemble"]
    assert_allclose(result.gradient.r[0], -2.2 / 0.16)
    assert_allclose(result.failed_members[1:3], [0, 0.5], atol=0.01)
    assert np.all(abs(result.gradient.r[1:3]) < 100) and np.isnan(result.gradient.r[3:]).all()


@dataclasses.dataclass
class HenonParameters:
    a: float
    b: float


@pytest.mark.slow
def test_henon_obeys_the_sum_rule_and_forced_autodiff_refuses():
    def henon(x, p):
        return [1 - p.a * x[0] ** 2 + x[1], p.b * x[0]]

    arguments = (henon, [0.1, 0.1], HenonParameters(1.4, 0.3))
    result = jl.sensitivity(*arguments, steps=1e4, transient=100, wrt="b")
    assert result.gradient.a is None and result.failed_members == 0
    assert_allclose(result.gradient.b.sum(), 1 / 0.3, rtol=1e-3)
    refused = jl.sensitivity(*arguments, steps=1e4, method="autodiff")
    assert refused.status == "not_converged" and np.isnan(refused.gradient.b).all()


@pytest.mark.slow
def test_lorenz63_obeys_the_sum_rule():
    result = jl.sensitivity(systems.Lorenz63(), steps=2000, transient=200, wrt="beta", ensemble=64)
    assert result.method == "ensemble"
    assert_allclose(result.gradient.beta.sum(), -1, atol=1e-3)


@pytest.mark.slow
def test_a_parameter_that_moves_a_jump():
    def switched(x, c):
        return [(x[0] + (5**0.5 - 1) / 2) % 1, jnp.where(x[0] < c, 0.2, 0.9) * x[1] + 1]

    result = jl.sensitivity(switched, [0.1, 0.1], 0.4, steps=1e4, ensemble=256)
    assert result.ok and result.method == "ensemble"
    assert abs(result.gradient[1] - np.log(2 / 9)) < 4 * result.error[1] < 0.02


def test_an_orbit_that_has_not_settled():
    def run(r):
        system = systems.Logistic(r)
        return jl.sensitivity(system, steps=1e4, transient=1000, method="autodiff")

    r = 3 - np.geomspace(1e-7, 1e-2, 40)
    result = each(run)(r)
    miss = abs(result.gradient.r[:, 0] - 1 / (r - 2))
    assert np.all(~result.ok | (miss < 4 * result.error.r[:, 0] + 1e-12))
    assert result.ok[-1] and result.status[16] == "not_converged"


@pytest.mark.parametrize(
    ("f", "settings", "message"),
    [
        (systems.Cat(), {}, "no real parameter"),
        (systems.Henon(), {"wrt": "c"}, "Known: a, b"),
        (systems.Henon(), {"method": "exact"}, "Known: auto, autodiff, ensemble"),
        (systems.Henon(), {"radius": -1}, "`radius` must be positive"),
        (systems.Henon(), {"radius": [1, 2, 3]}, "one for each of 2"),
        (systems.Henon(), {"ensemble": 3}, "`ensemble` must be at least"),
    ],
)
def test_bad_input(f, settings, message):
    with pytest.raises(ValueError, match=message):
        jl.sensitivity(f, steps=100, **settings)


@pytest.mark.slow
def test_noise_does_not_excuse_a_wide_error_of_autodiff():
    well = jl.sde(
        lambda t, x, tilt: x - x**3 + tilt, lambda t, x, _: 0.5, 0.1, key=jax.random.key(0)
    )
    assert jl.sensitivity(well, 1.0, 0.02, steps=2e4, method="autodiff").status == "not_converged"

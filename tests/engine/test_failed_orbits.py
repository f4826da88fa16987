import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlyap as jl
from jaxlyap import systems

from ..models import (
    HENON,
    henon,
    linear,
)
from ..reference import (
    each,
    orthonormal,
    rotation,
)


@pytest.mark.slow
def test_an_escape_is_flagged_and_leaves_its_neighbours_alone():
    run = jax.vmap(lambda x0: jl.spectrum(henon, x0, HENON, steps=500))
    good = np.full((70, 2), 0.1)  # More than one tile.
    mixed = good.copy()
    mixed[3], mixed[69] = 5.0, np.nan
    clean, result = run(good), run(mixed)
    assert list(result.status.name[[0, 3, 69]]) == ["ok", "escaped", "nan"]
    assert np.isnan(result.exponents[~result.ok]).all() and np.isnan(result.error[3]).all()
    assert result.ok.sum() == 68
    assert_array_equal(result.exponents[result.ok], clean.exponents[result.ok])
    assert "infinity" in str(result.status[3]) and "1 escaped" in repr(result)


@pytest.mark.parametrize(
    ("f", "x0", "status"),
    [
        (lambda x: jnp.sqrt(x) - 1, 0.5, "nan"),
        (lambda x: x**3 - x**2, 3.0, "escaped"),  # Overflows as inf - inf.
        (lambda x: jnp.where(jnp.isfinite(x), 1e200 * x, 1.0), 1.0, "escaped"),  # And comes back.
        (jnp.sqrt, 0.0, "bad_jacobian"),
    ],
)
def test_the_status_says_what_happened(f, x0, status):
    result = jl.spectrum(f, x0, steps=100)
    assert result.status == status and not result.ok and np.isnan(result.exponents).all()


@pytest.mark.slow
def test_every_analysis_flags_an_escape():
    settings = {"f": systems.Henon(), "x0": [5.0, 5.0]}
    assert np.isnan(jl.stretches(**settings, steps=50)[-1]).all()
    mean = jl.birkhoff_average(**settings, observable=lambda x: x[0] > 0, steps=50)
    assert mean.status == "escaped" and np.isnan(mean.value) and np.isnan(mean.digits)
    turn = jl.rotation_vector(**settings, steps=50)
    assert turn.status == "escaped" and np.isnan(turn.value).all()
    assert np.isnan(jl.megno(**settings, steps=50).indicator)


def test_a_nan_observable_is_flagged():
    result = jl.birkhoff_average(systems.Henon(), observable=lambda x: jnp.log(x[0]), steps=50)
    assert result.status == "bad_observable"


@pytest.mark.slow
def test_a_superstable_orbit_gives_minus_infinity():
    result = jl.spectrum(systems.Logistic(r=2.0), steps=100, weight=["uniform", "wba"])
    assert result.ok and np.all(result.exponents == -np.inf) and np.all(result.error == 0)
    pair = jl.spectrum(lambda x: [x[0] ** 2, x[1] / 2], [0.5, 0.5], steps=1000, transient=20)
    assert pair.ok
    assert_allclose(pair.exponents, [np.log(0.5), -np.inf])


def test_a_critical_point_under_zero_weight_does_not_count():
    result = jl.spectrum(systems.Logistic(r=2.5), 0.5, steps=4000, weight=["uniform", "left"])
    assert result.exponents[0, 0] == -np.inf
    assert_allclose(result.exponents[1], np.log(0.5))  # It settles where the slope is -1/2.


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 3, 6, 82])
def test_a_singular_jacobian_leaves_the_other_exponents_right(n):
    rng = np.random.default_rng(n)
    diagonal = np.append(np.geomspace(2, 0.01, n - 1), 0)
    triangular = np.diag(diagonal) + np.triu(rng.standard_normal((n, n)), 1) * 0.001
    turn = orthonormal(rng, n)

    def run(A):
        return jl.spectrum(linear, np.zeros(n), A, steps=100, transient=500)

    by_form, by_cancellation = run(triangular), run(turn @ triangular @ turn.T)
    assert by_form.ok and by_cancellation.status == "ill_conditioned"
    for result in (by_form, by_cancellation):
        assert_allclose(result.exponents[:-1], np.log(diagonal[:-1]), atol=1e-10)
        assert result.exponents[-1] == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 6])
def test_the_frame_recovers_from_a_zero_jacobian_in_the_transient(n):
    moduli = np.geomspace(2, 0.1, n)
    matrices = np.tile(np.diag(moduli), (300, 1, 1))
    matrices[5] = 0
    result = jl.spectrum(linear, np.zeros(n), inputs=matrices, steps=100, transient=200)
    assert result.ok
    assert_allclose(result.exponents, np.log(moduli), atol=1e-12)


def test_an_ill_conditioned_step_is_always_flagged():
    def run(A):
        return jl.spectrum(linear, np.zeros(2), A, steps=100)

    angles = np.linspace(0.1, 3, 50)
    matrices = np.array([rotation(a) @ np.diag([1e9, 1e-9]) @ rotation(-a) for a in angles])
    result = each(run)(matrices)
    assert np.all(result.status == "ill_conditioned") and np.all(result.error[:, 1] == np.inf)
    assert_allclose(result.exponents[:, 0], np.log(1e9))


def test_the_top_exponent_of_a_diagonal_map_is_found_whatever_its_place():
    result = jl.spectrum(linear, np.zeros(3), np.diag([0.5, 0.2, 3.0]), steps=200, k=1)
    assert_allclose(result.exponents, [np.log(3)], atol=1e-8)


@pytest.mark.slow
def test_a_traced_weight_that_sums_to_zero_is_flagged():
    def run(cut):
        return jl.spectrum(systems.Henon(), steps=100, weight=lambda tau: 1.0 * (tau > cut))

    assert list(jax.vmap(run)(jnp.array([0.5, 2.0])).status.name) == ["ok", "bad_weight"]


@pytest.mark.slow
def test_a_few_unresolved_steps_do_not_erase_an_exponent():
    def kicked(state):
        y = state[1] + 0.01 * jnp.sin(state[0])
        return [(state[0] + 1 / abs(y)) % (2 * np.pi), y]

    result = jl.spectrum(kicked, [1, 0.01], steps=1e5)
    assert result.ok and abs(result.exponents.sum()) < 0.01 < result.exponents[0]
    matrices = np.tile(np.diag([1.5, 0.5]), (20_000, 1, 1))
    turn = orthonormal(np.random.default_rng(0), 2)
    matrices[500::1000] = turn @ np.diag([1e9, 1e-9]) @ turn.T
    result = jl.spectrum(linear, np.zeros(2), inputs=matrices, steps=20_000, weight="uniform")
    assert result.ok and abs(result.exponents.sum() - 0.999 * np.log(0.75)) < result.error[1] < 0.05

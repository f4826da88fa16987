import json
from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap._analysis.floquet.multipliers import multipliers
from jaxlyap._cli.main import main

SHORTEST = np.array([-13.76361068, -19.57875194, 27])


def logistic(x, r):
    return r * x * (1 - x)


def test_the_logistic_two_cycle_stable_or_not():
    for r in (3.2, 3.8, 4.0):
        found, exact = jl.floquet(logistic, 0.4, r, period=2), 4 + 2 * r - r * r
        root = np.sqrt((r - 3) * (r + 1))
        assert found.ok and found.period == 2
        assert_allclose(found.states, (r + 1 + np.array([-root, root])) / (2 * r), rtol=1e-14)
        assert_allclose(found.multipliers, [exact], rtol=1e-13)
        assert abs(found.exponents[0] - np.log(abs(exact)) / 2) < 3 * found.error[0] < 1e-12


def test_a_fixed_point_is_no_two_cycle_and_a_failure_gives_no_number():
    found = jl.floquet(logistic, 0.74, 4.0, period=2)
    assert found.status == "shorter_period"
    assert_allclose(found.exponents, np.log(2))
    lost = jl.floquet(logistic, np.nan, 4.0, period=2)
    assert not lost.ok and np.isnan(lost.exponents).all() and np.isnan(lost.states).all()


@pytest.mark.slow
def test_just_before_a_fold_there_is_no_cycle():
    def search(c):
        return jl.floquet(lambda x, c: x * x + c, 0.45, c, period=1).status.name

    assert [search(0.25 + shift) for shift in (-1e-9, 1e-9, 1)] == ["ok", "no_cycle", "no_cycle"]


def henon_multipliers(start, period):
    """In 80 digits, by Newton's method on the whole cycle at once."""
    with localcontext(prec=80):
        a, b, z = Decimal("1.4"), Decimal("0.3"), np.array(list(map(Decimal, start)))
        for _ in range(8):
            (x, y), M = z, np.eye(2, dtype=object)
            for _ in range(period):
                x, y, M = 1 - a * x * x + y, b * x, np.array([[-2 * a * x, 1], [b, 0]]) @ M
            (p, q), (r, s) = M - np.eye(2, dtype=int)
            z = z - np.array([[s, -q], [-r, p]]) @ ([x, y] - z) / (p * s - q * r)
        trace, determinant = M.trace(), (-b) ** period
        large = (trace + (trace**2 - 4 * determinant).sqrt().copy_sign(trace)) / 2
        return np.array([large, determinant / large], float)


@pytest.mark.slow
def test_long_henon_cycles_keep_the_digits_of_both_multipliers():
    henon, period = jl.systems.Henon(), 27
    states = np.asarray(jl.orbit(henon, steps=100_000, transient=100))
    for place in np.argsort(np.linalg.norm(states[period:] - states[:-period], axis=1))[:3]:
        found = jl.floquet(henon, states[place], period=period)
        exact = henon_multipliers(np.asarray(found.state).tolist(), period)
        assert found.ok and abs(exact[0] / exact[1]) > 1e18
        assert_allclose(found.states[0], states[place], atol=1e-2)
        assert_allclose(found.multipliers, exact, rtol=1e-10)


@pytest.mark.slow
def test_multipliers_keep_their_phase_across_any_range():
    turn = np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
    block = np.diag([-30.0, 0, 0, 0.01]) + np.pad(turn, 1) + np.triu(np.ones((4, 4)), 3)
    bases = np.random.default_rng(0).normal(size=(21, 4, 4)) + 4 * np.eye(4)
    found = multipliers(jnp.array(np.roll(bases, -1, 0) @ block @ np.linalg.inv(bases)))
    assert_allclose(found.logs / 21, np.log([30, 1, 1, 0.01]), atol=1e-11)
    assert_allclose(found.phases, [-1, np.exp(6.3j), np.exp(-6.3j), 1], atol=1e-10)


@pytest.mark.slow
def test_a_cycle_on_the_seam_of_an_angle():
    def standard(x, K):
        p = (x[1] + K * jnp.sin(x[0])) % (2 * np.pi)
        return (x[0] + p) % (2 * np.pi), p

    found = jl.floquet(standard, [6.2, 0.1], -1.0, period=1)
    assert found.ok
    assert_allclose(found.multipliers, np.exp(np.array([1j, -1j]) * np.pi / 3), atol=1e-13)


@pytest.mark.slow
def test_the_shortest_cycle_of_lorenz_63():
    lorenz, top = jl.systems.Lorenz63(), 0.99465002503  # From SciPy.
    found = jl.floquet(lorenz, [-14, -20, 27], period=1.5)
    assert found.ok and np.all(found.error < 1e-8)
    assert_allclose(found.exponents, [top, 0, -41 / 3 - top], atol=1e-9)
    assert_allclose([found.period, found.multipliers[0]], [1.55865221072, 4.71294727343], atol=1e-9)
    assert jl.floquet(lorenz, SHORTEST, period=5 * 1.55865).status == "shorter_period"
    at_rest = jl.floquet(jl.systems.Lorenz63(rho=10.0), [5, 5, 8], period=1)
    assert at_rest.status == "rest_point" and np.isnan(at_rest.exponents).all()


@pytest.mark.slow
def test_mathieus_equation():
    def over(dt):
        mathieu = jl.flow(lambda t, x: (x[1], -(1 - jnp.cos(2 * t)) * x[0]), dt)
        return jl.floquet(mathieu, [0, 0], period=1)

    found = over(np.pi)
    assert found.ok
    assert_allclose(found.multipliers, [-2.14655649, -0.46586242], atol=1e-7)  # From SciPy.
    assert_allclose(found.exponents, [0.24314576, -0.24314576], atol=1e-7)
    assert over(3.1416).status == "uneven_forcing"


@pytest.mark.slow
def test_a_switch_and_a_reset_at_the_very_start():
    """A neuron that is reset to 0 drives a relay."""

    def field(t, x):
        return 1.5 - x[0], jnp.sign(x[0] - 0.5) - 0.3 * x[1]

    spike = jl.Event(lambda t, x: x[0] - 1, lambda t, x: x.at[0].set(0), 1)
    found = jl.floquet(jl.flow(field, 1.0, events=[spike]), [0, 0.5], period=1.0)
    assert found.ok
    assert_allclose([found.period, *found.exponents], [np.log(3), 0, -0.3], atol=1e-9)


HOPF = jl.flow(lambda t, x, p: (p["mu"] - x @ x) * x + (1 + x @ x) * jnp.array([-x[1], x[0]]), 1)


@pytest.mark.slow
def test_a_continuation_follows_the_period_too(tmp_path):
    mu = np.linspace(0.1, 4, 14)
    how = {"analysis": "floquet", "period": 5.7, "continuation": "mu", "store": tmp_path / "a.nc"}
    for _ in ("computed", "read back"):
        data = jl.sweep(HOPF, [0.3, 0], {"mu": 0.1}, over={"mu": mu}, **how)
        assert data.ok.all()
        assert_allclose(data.period, 2 * np.pi / (1 + mu), rtol=1e-10)
        assert_allclose(data.multipliers[:, 1], np.exp(-4 * np.pi * mu / (1 + mu)), rtol=1e-8)


@pytest.mark.slow
def test_gradients_follow_the_cycle_in_a_batch_with_a_failure():
    def top(r):
        return jl.floquet(logistic, 0.4, r, period=2).exponents[0]

    r = np.array([3.3, np.nan, 3.9])
    slopes = jax.jit(jax.vmap(jax.grad(top)))(r)
    assert_allclose(slopes[::2], ((1 - r) / (4 + 2 * r - r * r))[::2], rtol=1e-11)


@pytest.mark.slow
def test_derivatives_of_a_flows_period_and_of_a_tiny_multiplier():
    def numbers(mu):
        found = jl.floquet(HOPF, [1.5, 0], {"mu": mu}, period=2.0)
        return jnp.append(found.exponents, found.period)

    assert_allclose(jax.jacfwd(numbers)(2.0), [0, -2, -2 * np.pi / 9], atol=1e-8)


def shifted_hopf(t, x, p):
    z = x - p[1:]
    return (p[0] - z @ z) * z + jnp.array([-z[1], z[0]])


@pytest.mark.slow
def test_a_small_cycle_far_from_the_origin_and_a_slow_spiral_that_is_none():
    def near(mu, centre, radius):
        start, p = np.add(centre, [radius, 0]), np.array([mu, *centre], float)
        return jl.floquet(jl.flow(shifted_hopf, 1.0), start, p, period=6.2)

    for mu, centre in ((0.01, (1e5, 0)), (0.01, (1e5, 1e5)), (1, (1e7, -3e6)), (1e-6, (1, 0))):
        found = near(mu, centre, 1.1 * mu**0.5)
        assert found.ok and np.all(found.error < 1e-3 * mu)
        assert np.all(abs(found.exponents - np.array([0, -2 * mu])) < 3 * found.error)
        assert abs(found.period - 2 * np.pi) < 3 * found.period_error
    for mu, radius in ((-1e-6, 0.0011), (-1e-8, 1e-4), (-1e-4, 0.01)):
        assert near(mu, (1, 0), radius).status.name in ("rest_point", "no_cycle")


@pytest.mark.slow
def test_pulses_that_do_not_come_in_every_period():
    pulsed = jl.flow(lambda t, x, p: 1 - x * (1 + 20 * ((t + p[2]) % p[0] < p[1])), 1.0)

    def cycle(interval, width, lead):
        return jl.floquet(pulsed, 0.5, np.array([interval, width, lead]), period=2)

    assert_allclose(cycle(2, 0.1, 0).exponents, -2, atol=1e-9)
    for uneven in ((4, 0.1, 0), (4, 1e-5, 0.3), (21, 0.1, 2.5)):
        assert cycle(*uneven).status == "uneven_forcing"


@pytest.mark.slow
def test_a_cycle_whose_prey_nearly_dies_out():
    def field(t, x):
        return x[0] * (1 - x[0] / 10 - x[1] / (1 + x[0])), x[1] * (x[0] / (1 + x[0]) - 0.3)

    for start in ([1, 1], [10, 0.035], [1e-9, 0.08]):
        found = jl.floquet(jl.flow(field, 1.0), start, period=56.0)
        assert found.ok  # The values are SciPy's, in logarithms.
        assert_allclose([found.period, *found.exponents], [56.46107, 0, -0.2016], atol=5e-5)


@pytest.mark.slow
def test_a_rimless_wheel_started_just_after_a_strike():
    slope, half = 0.08, np.pi / 8
    strike = jl.Event(
        lambda t, x: x[0] - slope - half, lambda t, x: [slope - half, x[1] * np.cos(2 * half)]
    )
    wheel = jl.flow(lambda t, x: [x[1], jnp.sin(x[0])], 1.0, events=[strike])
    speed = np.sqrt(4 * np.sin(half) * np.sin(slope)) / np.tan(2 * half)
    for guess in (2.5, 3.0, 4.0):
        found = jl.floquet(wheel, [slope - half, speed], period=guess)
        assert found.ok
        assert_allclose([found.period, *found.multipliers], [3.2403051, 1, 0.5], atol=1e-7)


def test_the_command(capsys):
    assert main(["floquet", "logistic", "r=4", "--x0", "0.35", "--period", "2", "--json"]) == 0
    assert_allclose(json.loads(capsys.readouterr().out)["multipliers"], [[-4, 0]], atol=1e-12)
    assert main(["floquet", "logistic"]) == 2
    assert "Give --period" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("f", "settings", "message"),
    [
        (lambda x: x / 2, {"period": 1.5}, "`period` must be a whole number"),
        (lambda x: x / 2, {"period": 2, "pieces": 4}, "`pieces` is for flows"),
        (lambda x: x / 2, {"period": 5000}, "Lower `pieces` or `period`"),
        (jl.flow(lambda t, x: -x, 1), {"period": -1.0}, "`period` must be positive"),
        (jl.flow(lambda t, x: -x, 1), {"period": [1, 2]}, "`period` must be one number"),
        (jl.delay(lambda t, x, old: -old, 1), {"period": 1}, "neither noise nor a delay"),
    ],
)
def test_bad_input(f, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jl.floquet(f, 1.0, **settings)


@pytest.mark.slow
def test_a_hamiltonian_is_integrated_by_adaptive_steps():
    """An oscillator of period 2π lies beside a saddle, whose exponents are ±0.5."""

    def energy(x):
        return (x[0] ** 2 + x[2] ** 2) / 2 + 0.5 * x[1] * x[3]

    orbit = jl.floquet(jl.hamiltonian(energy, 2.0), [1.0, 0.0, 0.0, 0.0], period=6.0)
    assert_allclose(orbit.period, 2 * np.pi, rtol=1e-10)
    assert_allclose(np.asarray(orbit.exponents)[[0, -1]], [0.5, -0.5], atol=1e-10)

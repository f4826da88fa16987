import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlyap as jl
from jaxlyap import systems

from ..models import (
    chaos_until,
    linear,
    tent,
)
from ..reference import (
    rotation,
)

pytestmark = pytest.mark.slow

GOLDEN = (5**0.5 - 1) / 2


def circle_map_of_odd_period(x):
    return (x + 2.7 * GOLDEN + 0.15 * jnp.sin(2 * jnp.pi * x / 2.7)) % 2.7


@pytest.mark.parametrize(
    ("f", "x0", "params", "expected"),
    [
        (systems.Henon(), None, None, "chaotic"),
        (systems.Henon(a=1.0), None, None, "periodic"),
        (systems.Henon(a=2.0), None, None, "escaped"),
        (systems.Standard(), None, None, "quasiperiodic_shear"),
        (systems.Standard(), [0.0, 0.0], None, "periodic"),  # Elliptic.
        (systems.Standard(), [0.0, 0.5], None, "periodic"),  # A 2-cycle, up to rounding.
        (systems.Standard(K=5), [0.3, 0.4], None, "chaotic"),
        (systems.Tinkerbell(), None, None, "quasiperiodic"),
        (systems.VolumePreserving(), None, None, "quasiperiodic_shear"),
        (systems.StrangeNonchaotic(), None, None, "strange_nonchaotic"),
        (systems.StrangeNonchaotic(sigma=0.8), None, None, "quasiperiodic"),
        (linear, [1.0, 0.0], rotation(2 * np.pi * GOLDEN), "quasiperiodic"),
        (linear, [1.0, 0.0], rotation(2 * np.pi / 7), "periodic"),
        (linear, [1.0, 0.0], 1.001 * rotation(1), "undecided"),  # Leaving, but not yet gone.
        (circle_map_of_odd_period, 1.0, None, "undecided"),
        (systems.Lorenz63(), None, None, "chaotic"),
        (systems.Lorenz63(rho=10), None, None, "periodic"),
        (systems.Lorenz63(rho=160), None, None, "periodic"),  # A limit cycle.
        (jl.flow(systems.Duffing(gamma=0.1), 2 * np.pi, substeps=30), None, None, "periodic"),
    ],
)
def test_orbits_of_known_kind(f, x0, params, expected):
    assert jl.classify(f, x0, params).regime.name == expected


def test_the_logistic_map_is_never_misnamed():
    r = np.array([2, 2.9, 3.2, 3.5, 3.56, 3.83, 3.57 - 5.4328e-5, 3.6, 3.7, 3.9, 4, 4.1])
    found = jax.vmap(lambda r: jl.classify(systems.Logistic(r)))(r).regime.name
    assert list(found[:6]) == ["periodic"] * 6 and list(found[7:]) == ["chaotic"] * 4 + ["escaped"]
    assert found[6] in ("undecided", "periodic")  # The end of period doubling.


def test_short_runs_are_undecided_rather_than_wrong():
    def regimes(steps):
        def run(nu2):
            return jl.classify(systems.DiscreteLorenz(nu2=nu2), steps=steps, transient=4000, k=2)

        return jax.vmap(run)(jnp.linspace(1.855, 1.9, 64)).regime.name

    short, long = regimes(10_000), regimes(300_000)
    assert {"periodic", "quasiperiodic", "chaotic"} <= set(long)
    assert np.all((short == long) | (short == "undecided"))
    assert "strange_nonchaotic" not in {*short, *long} and np.mean(long == "undecided") < 0.2


def pendulum(t, x):
    return [x[1], -0.5 * x[1] - jnp.sin(x[0]) + 1.35 * jnp.cos(2 * t / 3)]


def oscillator(t, x):
    return [x[1], -x[0]]


@pytest.mark.parametrize(
    ("f", "x0", "params", "expected"),
    [
        (tent, 0.1234, None, "collapsed"),
        (lambda x: x + 1, 0.0, None, "unbounded"),
        (chaos_until, [0.3, 1], 1e4, "changing"),
        (jl.flow(pendulum, 3 * np.pi, substeps=50), [0, 0], None, "periodic"),
        (jl.flow(oscillator, 0.3, substeps=5), [1, 0], None, "periodic"),
        (lambda x: [x[0] + x[1], x[1]], [0, 0.3], None, "unbounded"),
        (lambda x: x + GOLDEN + 0.02 * jnp.sin(2 * np.pi * x), 0.0, None, "quasiperiodic"),
        (systems.Logistic(3.9), np.float32(0.3), None, "chaotic"),
    ],
    ids=["tent", "shift", "transient", "rotor", "oscillator", "free", "lift", "float32"],
)
def test_the_regime_agrees_with_the_exponent(f, x0, params, expected):
    assert jl.classify(f, x0, params, steps=2e4).regime.name == expected


def test_a_flows_cycle_is_periodic_in_any_units_and_at_any_dt():
    def van_der_pol(t, y, view):
        x = (y - view[0]) / view[1]
        return view[1] * jnp.array([x[1], 5 * (1 - x[0] ** 2) * x[1] - x[0]])

    for origin, unit, dt in ((0, 1, 0.2), (0, 1, 2.9), (2e3, 900, 1.3), (1e4, 1, 0.35)):
        step, view = jl.flow(van_der_pol, dt), np.array([origin, unit], float)
        found = jl.classify(step, [origin + 2 * unit, origin], view, steps=1500, transient=200)
        assert found.regime == "periodic"

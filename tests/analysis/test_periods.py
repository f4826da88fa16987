"""Periods and peaks from `classify`, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import jaxlyap as jl
from experiments.calibration.planes import burster, forced_circle, pendulum, rossler

pytestmark = pytest.mark.slow


def test_periods_of_the_logistic_map():
    """The third and fourth values lie just either side of the doubling at 1 + sqrt 6."""
    r = np.array([2.5, 2.999, 3.449, 3.45, 3.55, 3.74, 3.83, 3.845, 3.9, 4.1])
    found = jax.vmap(lambda r: jl.classify(jl.systems.Logistic(r), steps=2e4))(r)
    assert_array_equal(found.period, [1, 1, 2, 4, 8, 5, 3, 6, np.nan, np.nan])
    assert_array_equal(found.peaks, [0, 0, 1, 2, 4, 2, 1, 2, np.nan, np.nan])


def test_having_no_period_does_not_trip_the_search_for_nans():
    with jax.debug_nans(True):
        assert jl.classify(jl.systems.Logistic(3.9), steps=2000).regime == "chaotic"


def test_a_slow_spiral_near_a_fifth_of_a_turn_has_period_one():
    def spiral(z):
        return 1 + 0.9995 * np.exp(0.4001j * np.pi) * (z - 1)

    assert jl.classify(spiral, 0j, steps=2e4).period == 1


def bursts_by_scipy(params):
    """Return the time and the number of spikes between the last two peaks of the slow current."""

    def peak_of(i):
        def rate(t, x):
            return burster(t, x, params)[i]

        rate.direction = -1
        return rate

    events, precision = (peak_of(0), peak_of(2)), {"rtol": 1e-10, "atol": 1e-12}
    run = solve_ivp(
        lambda t, x: burster(t, x, params), (0, 1500), [-1, -5, 2], "DOP853", events=events,
        **precision,
    )  # fmt: skip
    spikes, (first, last) = run.t_events[0], run.t_events[1][-2:]
    return last - first, np.sum((spikes > first) & (spikes <= last))


def test_a_bursters_period_and_spikes_do_not_depend_on_dt():
    params = {"b": 2.7, "I": 3.0}
    period, spikes = bursts_by_scipy(params)
    assert spikes == 7
    for dt, tol in ((2.0, 1e-6), (0.2, 1e-6), (period, 1e-12), (33.0, 1e-12)):
        step, steps = jl.flow(burster, dt, tol=tol), max(int(7000 / dt), 100)
        found = jl.classify(step, [-1, -5, 2], params, steps=steps, transient=int(1500 / dt), k=2)
        assert found.regime == "periodic" and found.peaks[0] == spikes and found.peaks[2] == 1
        assert_allclose(found.period, period, rtol=1e-6)


def test_a_flat_stretch_between_spikes_has_no_peak():
    """Here the neuron spikes singly, and SciPy finds one maximum of x in a period."""
    for b, current in ((149, 153), (150, 157), (152, 153)):
        params = {"b": 2.6 + 0.6 * b / 199, "I": 2.2 + 2 * current / 199}
        step = jl.flow(burster, 2.0, tol=1e-6)
        assert jl.classify(step, [-1, -5, 2], params, steps=3500, k=2).peaks[0] == 1


@pytest.mark.parametrize(("a", "c", "turns"), [(3, 7, 2), (5, 10, 6), (14, 6, 6), (18, 5, 2)])
def test_rosslers_cycles_are_not_doubled(a, c, turns):
    """Each of these cycles draws orbits in from alternate sides. SciPy gave the turns."""
    params = {"a": 0.1 + 0.2 * a / 19, "c": 3 + 9 * c / 19}
    found = jl.classify(jl.flow(rossler, 2, tol=1e-6), [1, 1, 0], params, steps=5000, k=2)
    assert_array_equal(found.peaks, turns)


def test_a_driven_pendulum_has_a_multiple_of_its_drives_period_at_any_dt():
    """The regimes are those of Baker and Gollub's Chaotic Dynamics. At 1.35 the pendulum turns."""
    for dt in (3 * np.pi, 1.0):
        for drive, multiple in ((0.9, 1), (1.07, 2), (1.35, 1), (1.47, 4), (1.5, np.nan)):
            params, steps = {"damping": 0.5, "drive": drive}, int(6000 / dt)
            found = jl.classify(jl.flow(pendulum, dt), [0, 0], params, steps=steps, transient=steps)
            assert found.regime == ("chaotic" if drive == 1.5 else "periodic")
            assert_allclose(found.period, 3 * np.pi * multiple, rtol=1e-6)


def test_a_line_under_drives_is_periodic_only_if_they_repeat_together():
    def driven(t, x, p):
        return -x + p[0] * jnp.sin(t) + p[1] * jnp.sin(p[2] * t)

    def classified(*p):
        return jl.classify(jl.flow(driven, 0.7), 1.0, np.array(p, float), steps=3000)

    together, apart, still = classified(1, 9, 3), classified(1, 1, 2**0.5), classified(0, 0, 1)
    assert_allclose([together.period, together.peaks], [2 * np.pi, 3], rtol=1e-7)
    assert apart.regime != "periodic" and np.isnan(apart.period)
    assert still.regime == "periodic" and still.period == 0


def test_a_cycle_between_rare_kicks_is_not_given_its_free_period():
    def kicked(t, x):
        kick = 5 * jnp.exp(-(((t % 1000 - 500) / 10) ** 2))
        return [x[0] - x[1] - x[0] * (x @ x) + kick, x[0] + x[1] - x[1] * (x @ x)]

    found = jl.classify(jl.flow(kicked, 1.0), [1, 0], steps=3000, transient=0)
    assert np.isnan(found.period) or np.isclose(found.period, 1000)


def test_a_neuron_that_is_reset_and_one_at_rest():
    fire = jl.Event(lambda t, v, current: v - 1, lambda t, v, current: 0 * v, direction=1)
    step = jl.flow(lambda t, v, current: current - v, 0.37, events=[fire])
    firing, resting = (jl.classify(step, 0.0, current, steps=2000) for current in (1.5, 0.5))
    assert_allclose([firing.period, firing.peaks], [np.log(3), 1], rtol=1e-7)
    assert resting.period == 0 and resting.peaks == 0


def test_keplers_ellipse_is_periodic_and_a_torus_is_not():
    def energy(x, power):
        return (x[2] ** 2 + x[3] ** 2) / 2 - (x[0] ** 2 + x[1] ** 2) ** (-power / 2)

    step, x0 = jl.hamiltonian(energy, 0.05), [1.3, 0, 0, (0.7 / 1.3) ** 0.5]
    ellipse, rosette = (jl.classify(step, x0, power, steps=2e4) for power in (1.0, 1.1))
    assert_allclose([ellipse.period, *ellipse.peaks], [2 * np.pi, 1, 1, 1, 1], rtol=1e-6)
    assert rosette.regime != "periodic" and np.isnan(rosette.period)


def test_a_wrinkled_torus_is_never_called_strange():
    params = {"omega": 0.12194902897, "K": 0.7, "drive": 0.6}
    for steps in (2e4, 1e5, 4e5, 2e6):
        regime = jl.classify(forced_circle, [0.117, 0.3], params, steps=steps).regime.name
        assert regime == "quasiperiodic" or (regime == "undecided" and steps < 2e6)


def test_a_torus_that_wrinkles_until_it_is_strange():
    """Nishikawa and Kaneko, Phys. Rev. E 54, 6114 (1996), put the change at a drive of 0.1553."""

    def forced(x, drive):
        return [3 * x[0] * (1 - x[0]) + drive * jnp.sin(2 * np.pi * x[1]), (x[1] + golden) % 1]

    golden = (5**0.5 - 1) / 2
    found = [jl.classify(forced, [0.5, 0.1], a, steps=3e5).regime.name for a in (0.154, 0.156)]
    assert found == ["quasiperiodic", "strange_nonchaotic"]


def test_a_driven_map_is_periodic_only_if_its_drive_is():
    def classified(inputs):
        return jl.classify(lambda x, u: 0.1 * x + u, 0.0, inputs=inputs, steps=3000, transient=0)

    pulses = classified(1.0 * (np.arange(3000) % 100 == 49))
    assert (pulses.period, pulses.peaks) == (100, 1)
    for bits in np.random.default_rng(0).integers(2, size=(20, 3000)):
        assert classified(1.0 * bits).regime != "periodic"


def test_a_small_coordinate_keeps_its_period_beside_a_large_one():
    def beside(x):
        return [3.5 * x[0] * (1 - x[0]), (x[1] + 1e5) / 2]

    assert jl.classify(beside, np.float32([0.3, 0]), steps=2000).period == 4


def test_langfords_torus_at_the_tolerance_of_a_chart():
    """Without its last term the flow is symmetric about the z axis, and turns at the rate 3.5."""

    def langford(t, state):
        x, y, z = state
        rise = 0.6 + z - z**3 / 3 - (x**2 + y**2) * (1 + 0.25 * z)
        return [(z - 0.7) * x - 3.5 * y, 3.5 * x + (z - 0.7) * y, rise]

    found = jl.classify(jl.flow(langford, 1.0, tol=1e-6), [0.1, 0, 0], steps=2e4)
    assert found.regime == "quasiperiodic"

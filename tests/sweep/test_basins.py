"""Basins, against labels from plain NumPy, from SciPy, or from a symmetry."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import jaxlyap as jl

from .common import count_tiles

pytestmark = pytest.mark.slow


def square(reach, side, names=("x0[0]", "x0[1]")):
    over = dict.fromkeys(names, np.linspace(-reach, reach, side))
    return over, np.reshape(np.meshgrid(*over.values(), indexing="ij"), (2, -1))


def assert_same_groups(data, truth, least=1.0):
    """Each attractor has one of the true labels, on at least that share of all the starts."""
    basin = data.basin.values.ravel()
    assert data.sizes["attractor"] == len(set(truth) - {-1})
    names = [np.median(truth[basin == number]) for number in data.attractor.values]
    assert len(set(names)) == len(names)
    assert np.mean(np.append(names, -1)[basin] == truth) >= least
    assert_allclose(data.share, np.bincount(basin + 1)[1:] / len(basin))


def newton(z):
    return z - (z**3 - 1) / (3 * z**2)


def test_newtons_method_with_a_store_and_a_figure(tmp_path, monkeypatch):
    def on_the_plane(x):
        z = newton(x[0] + 1j * x[1])
        return [z.real, z.imag]

    over, (x, y) = square(1.5, 30)
    z = x + 1j * y
    for _ in range(200):
        z = newton(z)
    settings = {"over": over, "steps": 20, "transient": 200, "store": tmp_path / "newton.nc"}
    data = jl.basins(on_the_plane, [0, 0], **settings)
    assert_same_groups(data, np.round(np.angle(z) * 3 / (2 * np.pi)) % 3)
    assert_allclose((data.state.values @ [1, 1j]) ** 3, 1)
    assert (data.regime == "periodic").all() and (data.period == 1).all()
    legend = jl.plot.plane(data).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["0", "1", "2"]
    tiles = count_tiles(monkeypatch)
    assert_array_equal(jl.basins(on_the_plane, [0, 0], **settings).basin, data.basin)
    assert not tiles


def by_scipy(field, starts, time):
    def flat(t, y):
        return np.ravel(field(t, y.reshape(starts.shape)))

    run = solve_ivp(flat, (0, time), starts.ravel(), "DOP853", [time], rtol=1e-10, atol=1e-12)
    return run.y.reshape(starts.shape)


def duffing(t, x):
    return [x[1], x[0] - x[0] ** 3 - 0.15 * x[1]]


def test_duffings_wells_and_neither_the_saddle_nor_a_transient():
    over, starts = square(2, 9)
    truth = np.select([(x := by_scipy(duffing, starts, 300)[0]) > 0, x < 0], [0, 1], -1)
    data = jl.basins(jl.flow(duffing, 1.0), [0, 0], over=over, steps=100, transient=200)
    assert_same_groups(data, truth)
    assert_allclose(abs(data.state), [[1, 0]] * 2, atol=1e-9)
    assert_allclose(data.exponents, -0.075, atol=1e-4)
    assert (data.period == 0).all()

    with pytest.warns(match="fit no single attractor"):
        early = jl.basins(jl.flow(duffing, 1.0), [0, 0], over=over, steps=20, transient=0)
    basin = early.basin.values.ravel()
    assert early.sizes["attractor"] == 2
    assert_array_equal(truth[basin >= 0], (early.state.values[:, 0] < 0)[basin[basin >= 0]])


MAGNETS = np.array([np.cos(turns := np.arange(3) * 2 * np.pi / 3), np.sin(turns)]).T


def magnetic_pendulum(t, x):
    force = -0.5 * x[:2] - 0.3 * x[2:]
    for magnet in MAGNETS:
        dx, dy = magnet[0] - x[0], magnet[1] - x[1]
        pull = (dx**2 + dy**2 + 0.09) ** -1.5
        force = [force[0] + dx * pull, force[1] + dy * pull]
    return [x[2], x[3], *force]


def test_the_magnetic_pendulum_on_a_slice_of_its_state():
    over, starts = square(1.7, 8)
    ends = by_scipy(magnetic_pendulum, np.vstack([starts, 0 * starts]), 60)[:2]
    step = jl.flow(magnetic_pendulum, 1.0)
    data = jl.basins(step, np.zeros(4), over=over, steps=100, transient=100, k=1)
    assert_same_groups(data, np.argmax(MAGNETS @ ends, axis=0), least=0.98)


def test_henons_two_attractors():
    """At a = 1.08 there are two chaotic attractors. On one, x nearly repeats after six steps."""
    over, (x, y) = square(1.2, 50)
    seen = []
    with np.errstate(all="ignore"):
        for _ in range(5000):
            x, y = 1 - 1.08 * x**2 + y, 0.3 * x
            seen.append(x)
        has_six = np.max(abs(np.subtract(seen[-100:], seen[-106:-6])), axis=0) < 0.5
    truth = np.where(np.isfinite(x), has_six, -1)
    data = jl.basins(jl.systems.Henon(a=1.08), over=over, steps=3000, transient=2000)
    assert_same_groups(data, truth, least=0.99)
    assert data.regime[0] == "chaotic"
    assert_array_equal((data.status == "escaped").values.ravel(), truth < 0)


def test_two_chaotic_attractors_that_merge():
    """Below 3 sqrt(3) / 2, the map r x - x³ keeps the sign of x on these starts."""
    starts = np.linspace(-1.5, 1.5, 200)
    for r, truth in ((2.55, starts > 0), (2.6, 0 * starts)):
        data = jl.basins(
            lambda x, r: r * x - x**3, params=r, over={"x0": starts}, steps=4000, transient=100
        )
        assert_same_groups(data, truth.astype(int))
        assert (data.regime == "chaotic").all()


def test_mirrored_cycles_with_equal_moments_and_a_dt_that_divides_their_period():
    """Both circles have the same x and x², and go round once in two steps."""

    def two_circles(t, x):
        fall, tilt = 1 - x[0] ** 2 - x[1] ** 2, x[0] * x[2] + x[1] * x[3]
        return [
            fall * x[0] - x[1],
            fall * x[1] + x[0],
            2 * tilt * x[0] - x[3] - x[2] * (1 + x[2] ** 2 + x[3] ** 2),
            2 * tilt * x[1] + x[2] - x[3] * (1 + x[2] ** 2 + x[3] ** 2),
        ]

    over, starts = square(1, 6, ("x0[1]", "x0[2]"))
    step = jl.flow(two_circles, np.pi)
    data = jl.basins(step, [0.5, 0, 0, 0], over=over, steps=2000, transient=30, k=2)
    assert_same_groups(data, (starts[1] > 0).astype(int))
    assert_allclose(data.period, 2 * np.pi, rtol=1e-6)


def test_a_pendulum_with_a_torque_rests_at_one_angle_or_turns():
    def pendulum(t, x):
        return [x[1], 0.5 - 0.2 * x[1] - jnp.sin(x[0])]

    over, starts = square(7, 8)
    ends = by_scipy(lambda t, x: [x[1], 0.5 - 0.2 * x[1] - np.sin(x[0])], starts, 200)
    data = jl.basins(jl.flow(pendulum, 1.0), [0, 0], over=over, steps=400, transient=200)
    assert_same_groups(data, (ends[1] > 1).astype(int))


def test_a_conservative_system_has_no_attractors():
    with pytest.warns(match="conservative"):
        data = jl.basins(jl.systems.Standard(), over=square(0.45, 20)[0], steps=500, transient=0)
    assert data.sizes["attractor"] == 0 and (data.basin == -1).all()


def test_only_starts_may_be_swept():
    with pytest.raises(ValueError, match="`over` must name only starts"):
        jl.basins(jl.systems.Henon(), over={"a": [1, 1.4]}, steps=100, transient=0)


def test_an_observable_leaves_out_a_coordinate_that_drifts():
    starts = np.linspace(-1, 1, 6)
    data = jl.basins(
        lambda x: [jnp.tanh(2 * x[0]), x[1] + 1], [0, 0], over={"x0[0]": starts},
        observable=lambda x: x[0], steps=100, transient=100,
    )  # fmt: skip
    assert_same_groups(data, (starts > 0).astype(int))

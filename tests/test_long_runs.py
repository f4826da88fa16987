"""A long run goes in segments: with the same numbers, a bar, and an end at Ctrl-C."""

import re
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems
from jaxlyap._backend import host, limits
from jaxlyap._engine import compiled, driver

from .reference import clean_environment


def relay(t, x, damping):
    return jnp.array([x[1], -damping * x[1] - jnp.sign(x[0]) + jnp.cos(t)])


def noisy(x, key):
    return 3.8 * x * (1 - x) + 0.01 * jax.random.uniform(key)


HENON = systems.Henon()
ANALYSES = {
    "spectrum": lambda: jl.spectrum(HENON, steps=5003, transient=10),
    "megno": lambda: jl.megno(HENON, steps=900),
    "orbit": lambda: jl.orbit(lambda x, u: 3.9 * x * (1 - x) * u, 0.3, steps=999, inputs=U),
    "estimate": lambda: jl.estimate(systems.Logistic(3.9), tol=1e-2),
    "noise": lambda: jl.spectrum(jl.random_map(noisy, jax.random.key(1)), 0.3, steps=2000),
    "flow": lambda: jl.spectrum(systems.Lorenz63(), steps=800),
    "adaptive": lambda: jl.spectrum(jl.flow(systems.Lorenz63(), 0.5), steps=100),
    "switch": lambda: jl.spectrum(jl.flow(relay, 1.0), [1, 0.5], 0.1, steps=100),
    "sensitivity": lambda: jl.sensitivity(systems.Logistic(3.9), steps=500, ensemble=100),
    "classify": lambda: jl.classify(HENON, steps=5000),
    "covariant": lambda: jl.covariant_vectors(HENON, steps=3000),
}
U = np.linspace(0.98, 1, 999)


def assert_same_numbers(found, expected, rtol):
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(ours, theirs, rtol=rtol, atol=rtol / 100)


def put_down_at_every_stop(call, _):
    """Stands in for `compiled.answer`. Only a copy of the carries lasts from segment to segment."""

    def pause(_):
        raise driver.Paused

    stops = [[]]
    while True:
        carries = [[s._replace(value=np.array(s.value)) for s in carry] for carry in stops[-1]]
        own = driver.Driver(pause, carries, segment=0)
        try:
            result = call.run(own)
        except driver.Paused:
            stops.append(own.carries)
        else:
            assert len(stops) > 3
            return result


@pytest.mark.parametrize("name", ANALYSES)
def test_a_run_that_is_put_down_after_every_segment_ends_with_the_same_bits(name, monkeypatch):
    expected = ANALYSES[name]()
    monkeypatch.setattr(compiled, "answer", put_down_at_every_stop)
    assert_same_numbers(ANALYSES[name](), expected, rtol=0)


REGULAR = {
    "spectrum": lambda nu: jl.spectrum(systems.DiscreteLorenz(nu2=nu), steps=5003, transient=999),
    "megno": lambda nu: jl.megno(systems.Logistic(nu + 1.6), steps=900),
    "orbit": lambda nu: jl.orbit(lambda x, u: nu * x * (1 - x) * u, 0.3, steps=999, inputs=U),
    "rk4": lambda nu: jl.spectrum(jl.flow(lambda t, x: nu - x**2, 0.1, substeps=2), 1.0, steps=90),
}


@pytest.mark.parametrize("name", REGULAR)
def test_segments_give_the_numbers_of_one_program(name):
    values = np.array([1.8785, 1.83])
    whole = jax.jit(jax.vmap(REGULAR[name]))(values)
    assert_same_numbers(jax.vmap(REGULAR[name])(values), whole, rtol=1e-9)
    assert_same_numbers(REGULAR[name](1.83), jax.tree.map(lambda leaf: leaf[1], whole), rtol=1e-9)


def test_the_bar_counts_steps_and_is_shown_when_asked(capsys):
    def sum_of(steps, **more):
        found = jl.orbit(lambda x: x + 1, 0.0, steps=1, transient=steps - 1, **more)
        assert found == steps - 1
        return capsys.readouterr().err

    assert sum_of(100) == "" and "100%" in sum_of(100, progress=True)
    assert "40.0M/40.0M" in sum_of(4e7, progress=True) and sum_of(4e7, progress=False) == ""
    with pytest.raises(TypeError, match="`progress` must be True, False or None"):
        sum_of(100, progress="yes")


INTERRUPTED = """
import signal, sys, time, jax, jaxlyap as jl, numpy as np
from jaxlyap._cli.main import main
signal.signal(signal.SIGINT, signal.default_int_handler)
jax.config.update("jax_enable_x64", True)
print(main(["sweep", "logistic", "r=3.9,4", "--steps", "1e12", "--out", sys.argv[1]]), flush=True)
try:
    jax.vmap(lambda r: jl.orbit(jl.systems.Logistic(r), steps=1, transient=1e13))(np.ones(2) * 4)
except KeyboardInterrupt:
    print(jl.orbit(lambda x: x + 1, 0.0, steps=3).tolist())
"""


def test_ctrl_c_ends_runs_of_hours_once_their_bars_show(tmp_path):
    pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-c", INTERRUPTED, tmp_path / "s.nc"]
    with subprocess.Popen(command, env=clean_environment(), text=True, **pipes) as child:
        try:
            for unit in ("orbit", "step"):
                assert any(re.search(rf"%\|.*{unit}", line) for line in child.stderr)
                child.send_signal(signal.SIGINT)
            assert child.wait(60) == 0
        finally:
            child.kill()
        assert child.stdout.read().split("\n")[:2] == ["130", "[0.0, 1.0, 2.0]"]
    assert list((tmp_path / "s.nc.parts").glob("*.pause"))


def shift(x):
    return jnp.roll(x, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jl.spectrum(HENON, steps=1e18), r"1e\+18.*years.*limit is 1e\+15"),
        (lambda: jl.classify(HENON, steps=1e30), r"`steps`.*1e\+30"),
        (lambda: jl.spectrum(HENON, steps=9, transient=1e20), "`transient`"),
        (lambda: jl.convergence(HENON, horizons=[10, 1e25]), r"1e\+25"),
        (lambda: jl.orbit(HENON, steps=1e12), r"1,000,000,000,000 steps.*32,000.0 GB.*`steps`"),
        (lambda: jl.fli(HENON, steps=1e12, history=True), "GB.*`steps`"),
        (lambda: jl.spectrum(shift, np.ones(10**6), steps=9), "32,000.0 GB.*smaller `k`"),
        (lambda: jl.finite_time(shift, np.ones(10**6), steps=9, k=1), "GB.*`window`"),
        (
            lambda: jax.vmap(lambda x: jl.orbit(jnp.sin, x, steps=1e7))(np.ones(10**6)),
            "80,000.0 GB.*smaller batch",
        ),
        (
            lambda: jl.sweep(HENON, over=dict.fromkeys("ab", range(2000)), steps=1e14),
            "4,000,000 points of 1e.14 steps",
        ),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_size(call, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        call()


def test_years_are_refused_by_the_runs_own_speed(tmp_path):
    def slow(x):  # Days for a logistic map, and centuries for this.
        return jnp.sin(3 * x)

    settings = {"steps": 1, "transient": 1e14}
    with pytest.raises(ValueError, match="years here.*limit is one year"):
        jl.orbit(slow, np.ones(1000), **settings)
    with pytest.raises(ValueError, match="2 orbits would take.*years"):
        over, store = {"x0[0]": [1, 2]}, tmp_path / "s.nc"
        jl.sweep(slow, np.ones(1000), over=over, analysis="orbit", store=store, **settings)
    assert not list(tmp_path.iterdir())


def test_a_forecast_looks_once_and_not_at_setting_up():
    forecast = limits.Forecast("steps")
    for done, seconds in [(0, 50), (80, 100), (1e7, 101), (1e7 + 1, 1e6)]:
        forecast.check(done, 1e12, seconds)
    forecast = limits.Forecast("steps")
    forecast.check(80, 1e12, 1)
    with pytest.raises(ValueError, match="about 3.2 years here, at 1e.04 a second"):
        forecast.check(10_080, 1e12, 2)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        (
            "0::/slurm/job/step",
            {
                "slurm/job/memory.max": "3000000",
                "slurm/job/step/memory.max": "max",
                "slurm/job/step/cpu.max": "max 100000",
                "slurm/cpu.max": "250000 100000",
            },
        ),
        (
            "5:memory:/docker/a\n3:cpu,cpuacct:/docker/a\n1:name=systemd:/",
            {
                "memory/memory.limit_in_bytes": "3000000",
                "cpu/docker/a/cpu.cfs_quota_us": "300000",
                "cpu/docker/a/cpu.cfs_period_us": "100000",
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
            },
        ),
    ],
    ids=["nested", "version 1"],
)
def test_the_limits_of_a_container_count(tmp_path, monkeypatch, groups, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(host, "_ROOT", tmp_path)
    monkeypatch.setattr(host.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (host.cores(), host.host_memory()) == (3, 3e6)

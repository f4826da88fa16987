import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlyap as jl
from jaxlyap import systems
from jaxlyap._backend import host, limits

HENON = systems.Henon()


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


@pytest.mark.slow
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

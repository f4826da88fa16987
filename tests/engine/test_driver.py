"""A long run goes in segments: with the same numbers, a bar, and an end at Ctrl-C."""

import itertools
import re
import signal
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems
from jaxlyap._engine import compiled, driver

from ..models import count_up
from ..reference import clean_environment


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


def put_down_at_every_stop(call, *_):
    """Stands in for `compiled._carry_out`. Only a copy of the carries outlasts a segment."""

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


@pytest.mark.slow
@pytest.mark.parametrize("name", ANALYSES)
def test_a_run_that_is_put_down_after_every_segment_ends_with_the_same_bits(name, monkeypatch):
    expected = ANALYSES[name]()
    monkeypatch.setattr(compiled, "_carry_out", put_down_at_every_stop)
    assert_same_numbers(ANALYSES[name](), expected, rtol=0)


REGULAR = {
    "spectrum": lambda nu: jl.spectrum(systems.DiscreteLorenz(nu2=nu), steps=5003, transient=999),
    "megno": lambda nu: jl.megno(systems.Logistic(nu + 1.6), steps=900),
    "orbit": lambda nu: jl.orbit(lambda x, u: nu * x * (1 - x) * u, 0.3, steps=999, inputs=U),
    "rk4": lambda nu: jl.spectrum(jl.flow(lambda t, x: nu - x**2, 0.1, substeps=2), 1.0, steps=90),
}


@pytest.mark.slow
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
import signal, sys, jax, jaxlyap as jl, numpy as np
from jaxlyap._base import progress
from jaxlyap._cli.main import main
signal.alarm(180)  # If no line comes, the test fails and does not hang.
progress._BETWEEN_LINES = 2
signal.signal(signal.SIGINT, signal.default_int_handler)
jax.config.update("jax_enable_x64", True)
print(main(["sweep", "logistic", "r=3.9,4", "--steps", "1e12", "--out", sys.argv[1]]), flush=True)
try:
    jax.vmap(lambda r: jl.orbit(jl.systems.Logistic(r), steps=1, transient=1e13))(np.ones(2) * 4)
except KeyboardInterrupt:
    print(jl.orbit(lambda x: x + 1, 0.0, steps=3).tolist())
"""


@pytest.mark.slow
def test_ctrl_c_ends_runs_of_hours_once_they_show_progress(tmp_path):
    pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-c", INTERRUPTED, tmp_path / "s.nc"]
    with subprocess.Popen(command, env=clean_environment(), text=True, **pipes) as child:
        try:
            for unit in ("orbit", "step"):
                assert any(re.search(rf"%, .* {unit}s in", line) for line in child.stderr)
                child.send_signal(signal.SIGINT)
            assert child.wait(60) == 0
        finally:
            child.kill()
        assert child.stdout.read().split("\n")[:2] == ["130", "[0.0, 1.0, 2.0]"]
    assert list((tmp_path / "s.nc.parts").glob("*.pause"))


def test_segments_still_grow_when_copying_the_carry_outlasts_one(monkeypatch):
    clock = itertools.count()  # Each call of the program takes a second, however far it goes.
    monkeypatch.setattr(driver, "time", SimpleNamespace(perf_counter=lambda: next(clock)))
    counts = jax.vmap(lambda x: jl.orbit(count_up, x, steps=1e5, progress=False))(np.arange(2.0))
    assert counts[:, -1].tolist() == [99_999, 100_000] and next(clock) < 20

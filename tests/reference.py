"""Plain NumPy versions of the mathematics, and helpers. Nothing here uses jaxlyap."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

ROOT = Path(__file__).parent.parent
FIVE = ["uniform", "wba", "skew", "left", "megno"]
CIRCLE = np.array([0.0, -0.000160991051261, -0.213651232834031])  # Sander and Meiss
HENON_SPECTRUM = np.array([0.41922, -1.62319])  # Sprott
LORENZ_SPECTRUM = np.array([0.9056, 0, -14.5723])  # Sprott


def tent_exponent(a):
    return -a * np.log(a) - (1 - a) * np.log(1 - a)


def weight_values(name, steps):
    tau = np.arange(steps) / steps
    with np.errstate(divide="ignore"):
        g = {
            "uniform": np.ones(steps),
            "wba": np.exp(-1 / (tau * (1 - tau))),
            "skew": np.exp(-1 / (tau**2 * (1 - tau**2))),
            "left": np.exp(-1 / (tau * (1 - tau / 2))),
            "megno": tau**2 * (1 - tau),
        }[name]
    return g / g.sum()


def qr_stretches(jacobians, frame):
    series = []
    for jacobian in jacobians:
        frame, R = np.linalg.qr(jacobian @ frame)
        series.append(np.log(abs(np.diag(R))))
    return np.array(series)


def lorenz_jacobians(nu2, steps):
    x, y, z = 0.0, -0.01, 0.0001
    for _ in range(steps):
        yield np.array([[0, 1, 0], [-0.85, nu2 + z, y], [0, -2 * y, 0.95]])
        x, y, z = y, -0.85 * x + nu2 * y + y * z, 0.95 * z - y * y


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def orthonormal(rng, n, k=None):
    return np.linalg.qr(rng.standard_normal((n, k or n)))[0]


def each(run):
    """Like `jax.vmap`, but by plain calls, which share the program of a single orbit."""
    return lambda *values: jax.tree.map(lambda *all_: np.stack(all_), *map(run, *values))


def two_derivatives(f):
    """The slope in reverse mode, and the slope of that in forward mode, from one program."""
    return jax.jit(lambda x: jax.jvp(jax.grad(f), (x,), (jnp.ones_like(x),)))


def assert_within(result, truth, errors=4, slack=0.0):
    """The truth lies within so many of the result's own standard errors."""
    miss = abs(np.asarray(result.exponents) - truth)
    assert np.all(miss <= errors * np.asarray(result.error) + slack), (result, truth)


def coverage(result, truth):
    miss = (abs(result.exponents[:, 0] - truth) / result.error[:, 0])[result.ok]
    return np.mean(miss < 2), np.mean(miss < 5)


def python(code, *arguments, check=True, **environment):
    """Run code in a new interpreter, with none of this process's XLA flags."""
    return subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=clean_environment(**environment),
        capture_output=True,
        text=True,
        check=check,
        timeout=300,
    )


def clean_environment(**extra):
    kept = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    return kept | {"PYTHONPATH": str(ROOT)} | extra


@contextlib.contextmanager
def compilations():
    """Collects the name of each program that XLA compiles."""
    names = []

    def listener(event, _, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name", ""))

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)

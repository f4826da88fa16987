"""Maps and flows that several tests use. The same function is compiled only once."""

import jax.numpy as jnp

HENON = {"a": 1.4, "b": 0.3}


def henon(x, p):
    return jnp.array([1 - p["a"] * x[0] ** 2 + x[1], p["b"] * x[0]])


def linear(x, A):
    return A @ x


def count_up(x):
    return x + 1


def logistic(x, r):
    return r * x * (1 - x)


def laminar(x, z):
    return (x + x**z) % 1


def tent(x):
    return 1 - abs(1 - 2 * x)


def chaos_until(x, end):
    """The logistic map is chaotic until the clock x[1] runs down, and then has a 2-cycle."""
    return [logistic(x[0], jnp.where(x[1] > 0.5 ** (end / 1e4), 3.9, 3.2)), x[1] * 0.5**1e-4]


def coupled_standard(x):
    angle, action = x[:2], x[2:]
    kick = jnp.array([0.1, 0.15]) * jnp.sin(2 * jnp.pi * angle) + 0.01 * jnp.sin(
        2 * jnp.pi * angle.sum()
    )
    action = action - kick / (2 * jnp.pi)
    return jnp.concatenate([(angle + action) % 1, action])


def hopf(t, x, p):
    """A circle of radius 1, run at angular speed 1 + twist r², that attracts at the rate 2 pull."""
    r2 = x[0] ** 2 + x[1] ** 2
    radial, angular = p["pull"] * (1 - r2), 1 + p["twist"] * r2
    return [radial * x[0] - angular * x[1], radial * x[1] + angular * x[0]]


def rossler(t, x, c):
    return -x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - c)

"""Nonlinear systems of any size whose exponents are known exactly.

Each has an attracting unit circle in its first two coordinates, which drives the others. A
reflection then mixes all of the coordinates, so that the Jacobian is dense. The parameter `a` sets
how strongly the circle attracts.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_ANGLE = 2 * np.pi * (5**0.5 - 1) / 2
TRANSIENT = 1000
"""These steps are enough for a frame to settle, since the exponents are at least 0.03 apart."""


def _mixed(x: Any) -> Any:
    """Reflect `x`, which is its own inverse. A matrix product would be rounded to TF32."""
    normal = np.cos(np.arange(len(x))).astype(x.dtype)
    return x - 2 * normal * (normal * x).sum() / (normal * normal).sum()


def _driven_rates(n: int) -> Float[np.ndarray, " n-2"]:
    return -0.8 - 0.03 * np.arange(n - 2)


def start(n: int, dtype: type = np.float64) -> Float[np.ndarray, " n"]:
    return _mixed(np.linspace(0.7, 0.5, n).astype(dtype))


def circle_map(x: Any, a: Any, numpy: Any = jnp) -> Any:
    """Take one step of the map. With `numpy=np` it runs on the host."""
    z, cos, sin = _mixed(x), float(np.cos(_ANGLE)), float(np.sin(_ANGLE))
    gain = 1 + a * (1 - z[0] ** 2 - z[1] ** 2)
    turned = gain * numpy.stack([cos * z[0] - sin * z[1], sin * z[0] + cos * z[1]])
    driven = np.exp(_driven_rates(len(x))).astype(x.dtype) * z[2:] + 0.1 * z[0] * z[1]
    return _mixed(numpy.concatenate([turned, driven]))


def map_exponents(n: int, a: float) -> Float[np.ndarray, " n"]:
    """Return the map's exponents, in descending order if `a` is under 0.25."""
    return np.array([0, np.log(1 - 2 * a), *_driven_rates(n)])


def circle_field(t: Any, x: Float[Array, " n"], a: Any) -> Float[Array, " n"]:
    z = _mixed(x)
    pull = a * (1 - z[0] ** 2 - z[1] ** 2)
    turning = jnp.stack([pull * z[0] - z[1], pull * z[1] + z[0]])
    return _mixed(jnp.concatenate([turning, 2 * _driven_rates(len(x)) * z[2:] + z[0] * z[1]]))


def flow_exponents(n: int, a: float) -> Float[np.ndarray, " n"]:
    return np.array([0, -2 * a, *(2 * _driven_rates(n))])


def switched_field(t: Any, x: Float[Array, "2"], a: Any) -> Float[Array, "2"]:
    """Below the axis, this turns twice as fast and attracts three times as strongly."""
    speed, strength = jnp.where(x[1] > 0, 1, 2), jnp.where(x[1] > 0, a, 3 * a)
    return strength * (1 - x[0] ** 2 - x[1] ** 2) * x + speed * jnp.stack([-x[1], x[0]])


def switched_exponents(a: float) -> Float[np.ndarray, "2"]:
    """Return the exponents of an orbit that spends two thirds of its time above the axis."""
    return np.array([0, -2 * (2 / 3 * a + 1 / 3 * 3 * a)])


def noisy_drift(t: Any, x: Float[Array, "2"], a: Any) -> Float[Array, "2"]:
    return -x


def turning_noise(t: Any, x: Float[Array, "2"], a: Any) -> Float[Array, "2 1"]:
    return a * jnp.stack([-x[1], x[0]])[:, None]


def noisy_exponents(a: float) -> Float[np.ndarray, "2"]:
    """Return the exponents in Itô's calculus. They hold on every path, since noise only turns."""
    return np.full(2, a**2 / 2 - 1)

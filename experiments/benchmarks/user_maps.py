"""Maps as a user of each tool would write them. pynamicalsys needs the Jacobian by hand."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

TURN = 2 * np.pi


class UserMap(NamedTuple):
    f: Callable[[Array, Any], Array]
    numpy_f: Callable[..., np.ndarray]
    numpy_jacobian: Callable[..., np.ndarray]
    x0: list[float]
    value: float
    family: tuple[float, float]


def lorenz(x: Array, nu2: float) -> Array:
    return jnp.array([x[1], -0.85 * x[0] + nu2 * x[1] + x[1] * x[2], 0.95 * x[2] - x[1] ** 2])


def generalised_henon(x: Array, a: float) -> Array:
    return jnp.concatenate([(a - x[-2] ** 2 - 0.1 * x[-1])[None], x[:-1]])


def _standard(x: Array, K: float) -> Array:
    y = x[1] - K / TURN * jnp.sin(TURN * x[0])
    return jnp.array([(x[0] + y) % 1, y])


def _numpy_standard(u: np.ndarray, p: np.ndarray) -> np.ndarray:
    y = u[1] - p[0] / TURN * np.sin(TURN * u[0])
    return np.array([(u[0] + y) % 1, y])


def _standard_jacobian(u: np.ndarray, p: np.ndarray, *_: Any) -> np.ndarray:
    slope = -p[0] * np.cos(TURN * u[0])
    return np.array([[1 + slope, 1.0], [slope, 1.0]])


LORENZ = UserMap(
    lorenz,
    lambda u, p: np.array(
        [u[1], -0.85 * u[0] + p[0] * u[1] + u[1] * u[2], 0.95 * u[2] - u[1] ** 2]
    ),
    lambda u, p, *_: np.array([[0, 1.0, 0], [-0.85, p[0] + u[2], u[1]], [0, -2 * u[1], 0.95]]),
    [0.0, -0.01, 0.0001],
    1.8785,
    (1.83, 1.95),
)
MAPS = {
    "discrete Lorenz": LORENZ,
    "logistic": UserMap(
        lambda x, r: r * x * (1 - x),
        lambda u, p: np.array([p[0] * u[0] * (1 - u[0])]),
        lambda u, p, *_: np.array([[p[0] * (1 - 2 * u[0])]]),
        [0.3],
        3.9,
        (3.5, 3.99),
    ),
    "Hénon": UserMap(
        lambda x, a: jnp.array([1 - a * x[0] ** 2 + x[1], 0.3 * x[0]]),
        lambda u, p: np.array([1 - p[0] * u[0] ** 2 + u[1], 0.3 * u[0]]),
        lambda u, p, *_: np.array([[-2 * p[0] * u[0], 1.0], [0.3, 0.0]]),
        [0.1, 0.1],
        1.4,
        (1.0, 1.4),
    ),
    "standard": UserMap(
        _standard, _numpy_standard, _standard_jacobian, [0.1, 0.35], 7.0, (0.1, 7.0)
    ),
}

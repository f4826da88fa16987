"""Flows with random parameters, which can be seen from any origin and in any units."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxlyap as jl


class Family(NamedTuple):
    field: Callable[..., Any]
    """A function of (t, x, p), where p is a vector."""
    ranges: list[tuple[float, float]]
    """Of each parameter."""
    x0: list[float]
    event: tuple[Callable[..., Any], Callable[..., Any], int] | None = None
    """A level and a reset, each a function of (x, p), and a direction."""
    angles: tuple[int, ...] = ()

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(*np.transpose(self.ranges))


class View(NamedTuple):
    """The parameters of a flow whose state is origin + unit x, and whose time is t / speed."""

    p: Any
    origin: Any
    unit: Any
    speed: Any

    @classmethod
    def plain(cls, family: Family, p: Any) -> "View":
        return cls(p, np.zeros(len(family.x0)), np.ones(len(family.x0)), 1.0)

    def outer(self, x: Any) -> Any:
        return self.origin + self.unit * jnp.asarray(x)

    def inner(self, y: Any) -> Any:
        return (y - self.origin) / self.unit


def _field(field: Callable[..., Any], t: Any, y: Any, view: View) -> Any:
    return view.speed * view.unit * jnp.array(field(view.speed * t, view.inner(y), view.p))


def flow_of(family: Family, dt: Any, **settings: Any) -> Any:
    """A flow whose parameters are a `View`."""
    events = []
    if family.event:
        level, reset, direction = family.event
        events.append(
            jl.Event(
                lambda t, y, view: level(view.inner(y), view.p),
                lambda t, y, view: view.outer(reset(view.inner(y), view.p)),
                direction,
            )
        )
    return jl.flow(functools.partial(_field, family.field), dt, events=events, **settings)


VAN_DER_POL = Family(
    lambda t, x, p: [x[1], p[0] * (1 - x[0] ** 2) * x[1] - p[1] * x[0]],
    [(0.3, 2), (0.7, 2)],
    [2, 0],
)
CLOCK = Family(
    lambda t, x, p: [x[1], jnp.sign(x[1]) - p[0] * x[0] - p[1] * x[1] - p[2] * x[0] ** 3],
    [(0.7, 2), (0.3, 0.8), (0, 0.05)],
    [2, 0.5],
)
HOPPER = Family(
    lambda t, x, p: [x[1], -p[0] - p[3] * x[1]],
    [(1, 3), (0.3, 0.8), (0.7, 2), (0, 0.2)],
    [1, 0],
    (lambda x, p: x[0], lambda x, p: [x[0], p[2] - p[1] * x[1]], -1),
)
NEURON = Family(
    lambda t, x, p: [p[0] + x[0] ** 2 - x[1], -p[1] * x[1]],
    [(0.5, 1.5), (0.3, 0.8), (0.1, 0.4)],
    [0, 0],
    (lambda x, p: x[0] - 2, lambda x, p: [0 * x[0] - 1, x[1] + p[2]], 1),
)
DRIVEN_DUFFING = Family(
    lambda t, x, p: [x[1], p[2] * jnp.cos(t) - p[0] * x[1] - p[1] * x[0] - x[0] ** 3],
    [(0.3, 0.6), (1.5, 2.5), (0.3, 1)],
    [0, 0],
)
SINK = Family(
    lambda t, x, p: [x[1], 1 - p[0] * x[1] - p[1] * x[0] - x[0] ** 3], [(0.2, 1), (0.5, 2)], [2, 0]
)
ROTOR = Family(
    lambda t, x, p: [x[1], p[0] - p[1] * x[1] - jnp.sin(x[0])],
    [(1.1, 2), (0.4, 1)],
    [0, 0],
    angles=(0,),
)
TWO_PHASES = Family(
    lambda t, x, p: [1 + p[1] * jnp.sin(x[1] - x[0]), p[0] + p[1] * jnp.sin(x[0] - x[1])],
    [(1.6, 2.4), (0.05, 0.25)],
    [0, 1],
    angles=(0, 1),
)
ANHARMONIC = Family(lambda t, x, p: [x[1], -p[0] * x[0] - x[0] ** 3], [(0.3, 2)], [1, 0])
LORENZ = Family(
    lambda t, x, p: [
        2 * (x[1] - x[0]),
        (x[0] * (p[0] - x[2]) - x[1]) / 5,
        (x[0] * x[1] - 8 / 3 * x[2]) / 5,
    ],
    [(26, 40)],
    [1, 1, 20],
)

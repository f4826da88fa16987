"""Small systems with exact exponents, each in several spellings. `draw` builds on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import lambertw

from .verdict import between

Parameters = dict[str, Any]
Drawn = tuple[Parameters, list[float], list[float]]
"""Parameters, a start, and the exponents from there."""
TURN = 2 * np.pi


class Unit(NamedTuple):
    kind: str
    draw: Callable[[np.random.Generator], Drawn]
    spellings: dict[str, Callable[..., Any]]
    """A map takes (x, p), a Hamiltonian too, and all others (t, x, ..., p)."""
    more: Any = None
    """An event's level, reset and direction; or a diffusion."""
    may_pair: bool = True


def _entropy(a: Any) -> Any:
    return -a * np.log(a) - (1 - a) * np.log(1 - a)


def _tent(rng: np.random.Generator) -> Drawn:
    a = rng.uniform(0.1, 0.9)
    return {"a": a}, [rng.uniform()], [_entropy(a)]


def _slow_tent(rng: np.random.Generator) -> Drawn:
    """Each tent keeps the uniform density, so the exponent is the mean over the phase."""
    p = {"swing": rng.uniform(0.1, 0.4), "rate": between(rng, 3e-4, 3e-2)}
    mean = _entropy(0.5 + p["swing"] * np.sin(TURN * np.arange(999) / 999)).mean()
    return p, [rng.uniform(), rng.uniform(0, TURN)], [mean, 0]


def _folded(x: Any, a: Any) -> Any:
    return jnp.where(x < a, x / a, (1 - x) / (1 - a))


def _logistic(rng: np.random.Generator) -> Drawn:
    r = rng.uniform(3.05, 3.44)
    cycle = {"r": r}, [rng.choice([0.3, 0.5])], [np.log(abs(4 + 2 * r - r * r)) / 2]
    return [cycle, ({"r": r}, [0.0], [np.log(r)]), ({"r": 4.0}, [0.123], [np.log(2)])][
        rng.integers(3)
    ]


def _singular_circle(rng: np.random.Generator) -> Drawn:
    p = {"gain": rng.uniform(0.3, 1.8), "rate": rng.uniform()}
    return p, [rng.choice([0.0, 0.5]), rng.uniform()], [0, np.log(p["gain"] / 2)]


def _cat(rng: np.random.Generator) -> Drawn:
    m = float(rng.integers(1, 5))
    return {"m": m}, list(rng.uniform(size=2)), list(np.arccosh(1 + m / 2) * np.array([1, -1]))


def _random_gain(rng: np.random.Generator) -> Drawn:
    p = {"mean": rng.uniform(-1, 1), "spread": rng.uniform(0.1, 1)}
    return p, [0.0], [p["mean"]]


def _hopf(rng: np.random.Generator) -> Drawn:
    p = {"mu": rng.uniform(0.1, 1), "shear": rng.uniform(-1, 1)}
    if rng.uniform() < 0.25:
        return p, [0.0, 0.0], [p["mu"]] * 2
    return p, [rng.uniform(0.1, 1), 0.0], [0, -2 * p["mu"]]


def _hopf_field(t: Any, x: Any, p: Parameters) -> Any:
    growth, turning = p["mu"] - x @ x, 2 - p["shear"] * (x @ x)
    return growth * x + turning * jnp.array([-x[1], x[0]])


def _chaotic_sink(rng: np.random.Generator) -> Drawn:
    """Lorenz-63 has the exponents of Sprott, "Common Chaotic Systems", times its speed."""
    speed = rng.uniform(0.2, 0.5)
    return {"speed": speed}, [1, 1, rng.uniform(15, 25)], [speed * m for m in (0.9056, 0, -14.5723)]


def _lorenz_field(t: Any, x: Any, p: Parameters) -> Any:
    slope = [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]
    return p["speed"] * jnp.array(slope)


def _slow_gain(rng: np.random.Generator) -> Drawn:
    p = {"decay": rng.uniform(0.6, 2), "rate": between(rng, 1e-2, 1)}
    return p, [rng.choice([0.0, 1.0])], [-p["decay"]]


def _clock(rng: np.random.Generator) -> Drawn:
    """Each half turn takes the same time, and shrinks a change of amplitude by the damping."""
    p = {"damping": rng.uniform(0.1, 0.8)}
    return p, [2.0, rng.choice([0.0, 0.5])], [0, -p["damping"] / 2]


def _clock_with(sign: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda t, x, p: jnp.array([x[1], sign(x[1]) - x[0] - p["damping"] * x[1]])


SIGNS = {
    "sign": jnp.sign,
    "where": lambda v: jnp.where(v > 0, 1.0, -1.0),
    "norm": lambda v: v / jnp.maximum(jnp.linalg.norm(v), 1e-300),
    "argsort": lambda v: 2.0 * jnp.argsort(jnp.array([v, 0.0]))[0] - 1,
    "floor": lambda v: 2 * jnp.floor(jnp.tanh(v) / 2) + 1,
}


def _stick_slip(rng: np.random.Generator) -> Drawn:
    p = {"belt": rng.uniform(0.1, 0.3), "drop": rng.uniform(2, 4)}
    return p, [0.0, rng.choice([0.0, p["belt"]])], [0, -np.inf]


def _belt_with(band: float | None) -> Callable[..., Any]:
    def field(t: Any, x: Any, p: Parameters) -> Any:
        slip = x[1] - p["belt"]
        force = -jnp.sign(slip) / (1 + p["drop"] * abs(slip))
        force = force if band is None else jnp.where(abs(slip) > band, force, jnp.clip(x[0], -1, 1))
        return jnp.array([x[1], force - x[0]])

    return field


def _neuron(rng: np.random.Generator) -> Drawn:
    p = {"current": rng.uniform(1.1, 2), "decay": rng.uniform(0.1, 1)}
    return p, [rng.choice([0.0, 0.4]), 0.0], [0, -p["decay"]]


def _hammer(rng: np.random.Generator) -> Drawn:
    """It is kicked back from a wall at intervals of π, with a share of its speed."""
    p = {"bounce": rng.uniform(0.3, 0.9)}
    return p, [1.0, rng.choice([0.0, 0.5])], [0, np.log(p["bounce"]) / np.pi]


def _pendulum(rng: np.random.Generator) -> Drawn:
    """Its angle is from the top."""
    g, start = rng.uniform(0.5, 2), rng.choice([0.0, np.pi, rng.uniform(1, 3)])
    return {"g": g}, [start, 0.0], [0, 0] if start else [g**0.5, -(g**0.5)]


def _noisy(rng: np.random.Generator) -> Drawn:
    """In Itô's calculus, since the diffusion has the slope ±noise."""
    p = {"decay": rng.uniform(0.5, 2), "noise": rng.uniform(0.1, 0.7)}
    return p, [rng.choice([0.0, 1.0])], [-p["decay"] - p["noise"] ** 2 / 2]


def _lag(rng: np.random.Generator) -> Drawn:
    """Only the top exponent."""
    a, b = rng.uniform(0.5, 2), rng.uniform(-1, 0.45)
    return {"a": a, "b": b}, [rng.choice([0.0, 1.0])], [lambertw(b * np.exp(a)).real - a]


def _leak(t: Any, x: Any, p: Parameters) -> Any:
    return -p["decay"] * x


UNITS = {
    "skew tent": Unit("map", _tent, {
        "where": lambda x, p: _folded(x, p["a"]),
        "minimum": lambda x, p: jnp.minimum(x / p["a"], (1 - x) / (1 - p["a"])),
    }),
    "tent with a slow phase": Unit("map", _slow_tent, {
        "unwrapped": lambda x, p: jnp.array(
            [_folded(x[0], 0.5 + p["swing"] * jnp.sin(x[1])), x[1] + p["rate"]]),
        "wrapped": lambda x, p: jnp.array(
            [_folded(x[0], 0.5 + p["swing"] * jnp.sin(x[1])), (x[1] + p["rate"]) % TURN]),
    }),
    "logistic": Unit("map", _logistic, {"plain": lambda x, p: p["r"] * x * (1 - x)}),
    "singular circle": Unit("map", _singular_circle, {
        "plain": lambda x, p: jnp.array(
            [p["gain"] * jnp.cos(TURN * x[1]) * jnp.sin(x[0]), (x[1] + p["rate"]) % 1]),
    }),
    "cat": Unit("map", _cat, {
        "plain": lambda x, p: jnp.array([(1 + p["m"]) * x[0] + x[1], p["m"] * x[0] + x[1]]) % 1,
    }),
    "random gain": Unit("random map", _random_gain, {
        "plain": lambda x, p, key: x * jnp.exp(p["mean"] + p["spread"] * jax.random.normal(key)),
    }),
    "Hopf": Unit("flow", _hopf, {"plain": _hopf_field}),
    "Lorenz-63": Unit("flow", _chaotic_sink, {"plain": _lorenz_field}, may_pair=False),
    "slow gain": Unit("flow", _slow_gain, {
        "plain": lambda t, x, p: (0.5 * jnp.sin(p["rate"] * t) - p["decay"]) * x + jnp.cos(t),
    }),
    "clock": Unit("switched flow", _clock, {way: _clock_with(f) for way, f in SIGNS.items()}),
    "stick and slip": Unit(
        "switched flow", _stick_slip, {"sign": _belt_with(None), "band": _belt_with(1e-4)},
        may_pair=False,
    ),
    "neuron": Unit(
        "flow with events", _neuron,
        {"plain": lambda t, x, p: jnp.array([p["current"] - x[0], x[0] - p["decay"] * x[1]])},
        (lambda x: x[0] - 1, lambda x, p: jnp.array([0, x[1] + 0.3]), 1),
    ),
    "hammer": Unit(
        "flow with events", _hammer, {"plain": lambda t, x, p: jnp.array([x[1], -x[0]])},
        (lambda x: x[0], lambda x, p: jnp.array([x[0], 1 - p["bounce"] * x[1]]), -1),
    ),
    "pendulum": Unit("Hamiltonian", _pendulum, {
        "plain": lambda x, p: x[1] ** 2 / 2 + p["g"] * jnp.cos(x[0]),
    }),
    "smooth noise": Unit("SDE", _noisy, {"plain": _leak}, lambda x, p: p["noise"] * (x + 1)),
    "kinked noise": Unit("SDE", _noisy, {"plain": _leak}, lambda x, p: p["noise"] * (abs(x) + 1)),
    "lag": Unit("delay", _lag, {"plain": lambda t, x, old, p: p["b"] * old - p["a"] * x}),
}  # fmt: skip

"""A map of angles turns as its lift does, however it is wrapped."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

from ..verdict import Verdict, in_errors, one_of, status_of

TURN = 2 * np.pi


def _circle(x: Any, p: Any) -> Any:
    return x + p[0] + (p[1] * jnp.sin(TURN * x) + p[2] * jnp.sin(2 * TURN * x + 1) / 2) / TURN


def _forced_circle(x: Any, p: Any) -> Any:
    kick = p[1] * jnp.sin(TURN * x[0]) / TURN + p[2] * jnp.sin(TURN * x[1])
    return x + jnp.array([p[0] + kick, (5**0.5 - 1) / 2])


def _torus(x: Any, p: Any) -> Any:
    return x + p[:2] + p[2] * jnp.sin(TURN * (x[::-1] + jnp.array([0, x[1]]))) / TURN


FAMILIES = {
    "circle map": (_circle, [(-2, 2), (0, 0.7), (0, 0.3)], 1),
    "folded circle map": (_circle, [(-2, 2), (1, 2.9), (0, 0.5)], 1),
    "forced circle map": (_forced_circle, [(-1, 1), (0, 0.9), (0, 0.3)], 2),
    "torus map": (_torus, [(-1, 1), (-1, 1), (0, 0.6)], 2),
}
"""Each is a lift with the period 1, the ranges of its parameters, and its dimension."""
_WRAPS = {
    "mod": lambda x, low: (x - low) % 1 + low,
    "round": lambda x, low: x - jnp.round(x - low - 0.5),
    "arctan": lambda x, low: (
        jnp.arctan2(-jnp.sin(TURN * (x - low)), -jnp.cos(TURN * (x - low))) / TURN + low + 0.5
    ),
}


def judge(rng: np.random.Generator, name: str) -> Verdict:
    lift, ranges, n = FAMILIES[name]
    p, wrap = rng.uniform(*np.transpose(ranges)), one_of(rng, _WRAPS)
    period, low = one_of(rng, (1.0, TURN, 360.0)), one_of(rng, (0.0, -0.5, rng.uniform(-3, 3)))
    x0, lengths = low + rng.uniform(size=n), {"steps": 20_000, "transient": 1000, "progress": False}

    def wrapped(y: Any, all_: Any) -> Any:
        p, period, low = all_
        return period * _WRAPS[wrap](lift(y / period, p), low)

    # The lift is told its period half of the time, and must not be taken to wrap then either.
    first = jl.rotation_vector(lift, x0, p, period=float(rng.integers(2)), **lengths)
    second = jl.rotation_vector(wrapped, period * x0, (p, period, low), period=period, **lengths)
    apart = (second.value / period - first.value + 0.5) % 1 - 0.5
    miss = in_errors(apart, 0, np.hypot(first.error, second.error / period))
    return Verdict("", f"{name}, {wrap}, period {period:.3g}", status_of(first, second), miss)

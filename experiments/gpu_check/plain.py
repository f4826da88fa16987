"""A spectrum as a user would write it: a scan, with one weight and no error bars or checks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxlyap as jl


def _gram_schmidt(P: Float[Array, "k n"]) -> tuple[Float[Array, "k n"], Float[Array, " k"]]:
    """Factor by hand, since on a GPU `jnp.linalg.qr` would take the orbits one at a time."""
    finished, lengths = [], []
    while len(P):
        lengths.append(jnp.linalg.norm(P[0]))
        finished.append(P[0] / lengths[-1])
        P = P[1:] - jnp.sum(P[1:] * finished[-1], axis=1, keepdims=True) * finished[-1]
    return jnp.stack(finished), jnp.stack(lengths)


def rk4(field: Callable[..., Any], h: float) -> Callable[..., Any]:
    def step(x: Float[Array, " n"], p: Any) -> Float[Array, " n"]:
        a = jnp.asarray(field(0, x, p))
        b = jnp.asarray(field(0, x + h / 2 * a, p))
        c = jnp.asarray(field(0, x + h / 2 * b, p))
        return x + h / 6 * (a + 2 * b + 2 * c + jnp.asarray(field(0, x + h * c, p)))

    return step


def exponents(
    f: Callable[..., Any], x0: Any, p: Any, steps: int, k: int, dt: float = 1.0
) -> Float[Array, " k"]:
    """Start from jaxlyap's frame and use its weight, so that short runs can be compared."""

    def advance(carry: tuple[Array, ...], weight: Array) -> tuple[tuple[Array, ...], None]:
        x, Q, sums = carry
        x, pushed = jax.linearize(lambda x: f(x, p), x)
        Q, lengths = _gram_schmidt(jax.vmap(pushed)(Q))
        return (x, Q, sums + weight * jnp.log(lengths)), None

    g = jl.weights.Bump()(np.arange(steps) / steps)
    first = jnp.asarray(x0), jl.core.init(f, x0, p, k=k).frame.T, jnp.zeros(k)
    return -jnp.sort(-jax.lax.scan(advance, first, g / g.sum())[0][2]) / dt

"""Reverse-mode gradients: of an exponent on a regular orbit, and by `refine` in chaos."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import jaxlyap as jl

from .maps import lyapax_exponents
from .timing import Case, Job, if_installed
from .user_maps import LORENZ

_NU2 = 1.86
"""The orbit comes to rest here. On a circle, the gradient of a plain average does not converge."""


def _last(nu2: float) -> jax.Array:
    return jl.spectrum(LORENZ.f, LORENZ.x0, nu2, steps=1e6).exponents[2]


def _top(p: jax.Array) -> jax.Array:
    """Of an expanding circle map with a harmonic for each parameter."""

    def f(x: jax.Array, p: jax.Array) -> jax.Array:
        turns = 2 * jnp.pi * jnp.arange(1, len(p) + 1)
        return (2 * x + jnp.sum(p * jnp.sin(turns * x) / turns)) % 1

    return jl.refine(f, 0.1, p, steps=1e6, transient=100).exponents[0]


def _value_alone(function: Any, at: Any) -> dict[str, Job]:
    return {"the value alone": Job(partial(jax.jit(function), at), 1e6, lambda _: None)}


def cases() -> Iterator[Case]:
    def by_lyapax() -> Job:
        theirs = lyapax_exponents(LORENZ, 100_000)
        return Job(partial(jax.jit(jax.grad(lambda nu2: theirs(nu2)[2])), _NU2), 1e5)

    def peers() -> dict[str, Job | None]:
        return {"lyapax": if_installed(by_lyapax), **_value_alone(_last, _NU2)}

    yield Case("discrete Lorenz", Job(partial(jax.jit(jax.grad(_last)), _NU2), 1e6), peers)
    for count in (2, 32):
        p = 0.3 ** jnp.arange(1, count + 1)
        ours = Job(partial(jax.jit(jax.grad(_top)), p), 1e6, tolerance=1e-4)
        yield Case(f"`refine`, {count} parameters", ours, partial(_value_alone, _top, p))

"""Gradients.

These are in reverse mode. `refine` is timed in chaos, and the other rows on regular orbits. Van der
Pol's row is `spectrum` over 480 units of time, and `floquet` takes a forced Duffing cycle.
"""

import itertools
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


def _of_a_limit_cycle(mu: float, max_steps: int) -> jax.Array:
    def van_der_pol(t: Any, x: Any, mu: Any) -> list[Any]:
        return [x[1], mu * (1 - x[0] ** 2) * x[1] - x[0]]

    flow = jl.flow(van_der_pol, 1.0, max_steps=max_steps)
    return jl.spectrum(flow, [2.0, 0.0], mu, steps=400, transient=80).exponents[1]


def _of_a_forced_cycle(damping: float, max_steps: int) -> jax.Array:
    def duffing(t: Any, x: Any, damping: Any) -> list[Any]:
        return [x[1], -damping * x[1] - x[0] - x[0] ** 3 + 0.4 * jnp.cos(t)]

    flow = jl.flow(duffing, 2 * jnp.pi, max_steps=max_steps)
    return jl.floquet(flow, [0.3, 0.1], damping, period=1).exponents[0]


def _value_alone(function: Any, at: Any, count: float = 1e6) -> dict[str, Job]:
    return {"the value alone": Job(partial(jax.jit(function), at), count, lambda _: None)}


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
    flows = {"van der Pol": (_of_a_limit_cycle, 1.0), "`floquet`": (_of_a_forced_cycle, 0.3)}
    for (name, (exponent, at)), most in itertools.product(flows.items(), (4096, 1_000_000)):
        function = partial(exponent, max_steps=most)
        ours = Job(partial(jax.jit(jax.grad(function)), at), 1)
        yield Case(
            f"{name}, `max_steps={most}`", ours, partial(_value_alone, function, at, 1), "call"
        )

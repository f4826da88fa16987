"""Large frames.

The rows with n and k alone are a coupled map lattice with n coordinates and k tangent vectors.
lyapax factors at the same interval as we do. The *limit* is the time of the tangent products alone,
plus one large product in NumPy with as much arithmetic as two products for each factorisation. A
tall frame can pass it, because most of its steps skip the second product. The gradient is that of
the exponents' sum by all the weights.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

from .timing import Case, Job, if_installed

# n, k, steps between QRs, orbits
SIZES = [
    *((n, n, 1, orbits) for n in (6, 16, 40) for orbits in (1, 64)),
    (40, 40, 4, 1),
    (80, 80, 1, 1),
    (200, 200, 1, 1),
    (1000, 16, 1, 1),
    (1000, 16, 10, 1),
    (1000, 16, 1, 8),
    (1000, 100, 1, 1),
    (10_000, 8, 1, 1),
    (10_000, 8, 10, 1),
]


def lattice(x: jax.Array, r: float) -> jax.Array:
    g = r * x * (1 - x)
    return 0.9 * g + 0.05 * (jnp.roll(g, 1) + jnp.roll(g, -1))


def network(x: jax.Array, weights: jax.Array) -> jax.Array:
    return weights @ jnp.tanh(x)


def _limit(f: Any, x0: jax.Array, params: Any, k: int, steps: int, every: int) -> Job:
    frame = np.random.default_rng(0).normal(size=(k, len(x0)))
    square = np.ones((round((2 * len(x0) * k * k * steps / every) ** (1 / 3)),) * 2)

    @jax.jit
    def products(params: Any) -> Any:
        def step(_: int, carry: Any) -> Any:
            x, jacobian_times = jax.linearize(lambda x: f(x, params), carry[0])
            return x, jax.vmap(jacobian_times)(carry[1])

        return jax.lax.fori_loop(0, steps, step, (x0, frame))

    def run() -> None:
        jax.block_until_ready(products(params))
        square @ square

    # NumPy's threads spin for a while after their work, which would slow the next tool.
    return Job(run, steps, lambda _: time.sleep(0.2))


def _ours(f: Any, x0: jax.Array, k: int, steps: int, every: int) -> Callable[[Any], Any]:
    return lambda params: jl.spectrum(f, x0, params, steps=steps, k=k, every=every)


def _lyapax(f: Any, x0: jax.Array, k: int, steps: int, every: int) -> Callable[[Any], Any]:
    import lyapax

    return lambda params: lyapax.lyapunov_spectrum(
        lambda x: f(x, params), x0, 1.0, steps, k=k, renorm_every=every
    )


def _of_lattice(n: int, k: int, every: int, orbits: int) -> Case:
    steps = 20 * max(10, round(4e7 * every**0.5 / orbits / (n * k * k + 2000) / 10))
    x0 = jnp.asarray(np.random.default_rng(0).uniform(size=n))
    settings = lattice, x0, k, steps, every

    def job(run: Any) -> Job:
        values = 3.95 if orbits == 1 else jnp.linspace(3.9, 4, orbits)
        whole = jax.jit(run if orbits == 1 else jax.vmap(run))
        return Job(partial(whole, values), steps * orbits, tolerance=2 / steps**0.5)

    def by_lyapax() -> Job:
        theirs = _lyapax(*settings)
        return job(lambda r: theirs(r).exponents)

    def peers() -> dict[str, Job | None]:
        limit = {"the limit": _limit(lattice, x0, 3.95, k, steps, every)} if n >= 80 else {}
        return {"lyapax": if_installed(by_lyapax), **limit}

    name = f"n = {n}, k = {k}, QR every {every}, {orbits} orbit{'s' * (orbits > 1)}"
    return Case(name, job(_ours(*settings)), peers)


def _of_network(is_gradient: bool, n: int = 1000, k: int = 32) -> Case:
    """The gradient is that of the exponents' sum by all the weights, over a chaotic stretch."""
    rng, steps = np.random.default_rng(0), 80 if is_gradient else 400
    x0, weights = jnp.asarray(rng.normal(size=n)), jnp.asarray(rng.normal(0, 2 / n**0.5, (n, n)))
    settings = network, x0, k, steps, 1

    def job(run: Any) -> Job:
        if not is_gradient:
            return Job(partial(jax.jit(run), weights), steps, tolerance=0.1)
        slopes = jax.jit(jax.grad(lambda weights: run(weights).exponents.sum()))
        return Job(partial(slopes, weights), steps, lambda _: None)

    def by_lyapax() -> Job:
        theirs = _lyapax(*settings)
        return job(theirs if is_gradient else lambda w: theirs(w).exponents)

    def peers() -> dict[str, Job | None]:
        limit = {} if is_gradient else {"the limit": _limit(network, x0, weights, k, steps, 1)}
        return {"lyapax": if_installed(by_lyapax), **limit}

    name = f"a dense tanh network, n = {n}, k = {k}"
    return Case(
        f"{name}: its gradient" if is_gradient else name, job(_ours(*settings)), peers, rounds=3
    )


def cases() -> Iterator[Case]:
    yield from (_of_lattice(*size) for size in SIZES)
    yield from map(_of_network, (False, True))

"""Larger frames beside lyapax at the same QR interval, on a coupled map lattice."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import lyapax
import numpy as np

import jaxlyap as jl

from .timing import Case, Job

# n, k, steps between QRs, orbits
SIZES = [
    *((n, n, 1, orbits) for n in (6, 16, 40) for orbits in (1, 64)),
    (40, 40, 4, 1),
    (80, 80, 1, 1),
    (81, 81, 1, 1),  # The first for LAPACK.
    (1000, 16, 1, 1),
    (1000, 16, 10, 1),
    (1000, 16, 1, 8),
    (10_000, 8, 1, 1),
    (10_000, 8, 10, 1),
]


def lattice(x: jax.Array, r: float) -> jax.Array:
    g = r * x * (1 - x)
    return 0.9 * g + 0.05 * (jnp.roll(g, 1) + jnp.roll(g, -1))


def _case(n: int, k: int, every: int, orbits: int) -> Case:
    steps = 20 * max(10, round(4e7 * every**0.5 / orbits / (n * k * k + 2000) / 10))
    x0 = jnp.asarray(np.random.default_rng(0).uniform(size=n))

    def ours(r: float) -> jl.Spectrum:
        return jl.spectrum(lattice, x0, r, steps=steps, k=k, every=every)

    def theirs(r: float) -> jax.Array:
        step = partial(lattice, r=r)
        return lyapax.lyapunov_spectrum(step, x0, 1.0, steps, k=k, renorm_every=every).exponents

    def job(run: Any) -> Job:
        values = 3.95 if orbits == 1 else jnp.linspace(3.9, 4, orbits)
        whole = jax.jit(run if orbits == 1 else jax.vmap(run))
        return Job(partial(whole, values), steps * orbits, tolerance=2 / steps**0.5)

    name = f"n = {n}, k = {k}, QR every {every}, {orbits} orbit{'s' * (orbits > 1)}"
    return Case(name, job(ours), lambda: {"lyapax": job(theirs)})


def cases() -> Iterator[Case]:
    return (_case(*size) for size in SIZES)

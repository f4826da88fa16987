"""Larger frames beside lyapax at the same QR interval, on a coupled map lattice."""

from functools import partial

import jax
import jax.numpy as jnp
import lyapax
import numpy as np

import jaxlyap as jl

from .timing import Job, compare, race, row, seconds

# n, k, steps between QRs, orbits
CASES = [
    *((n, n, 1, orbits) for n in (6, 16, 40) for orbits in (1, 64)),
    (40, 40, 4, 1),
    (1000, 16, 1, 1),
    (1000, 16, 10, 1),
    (1000, 16, 1, 8),
    (10_000, 8, 1, 1),
    (10_000, 8, 10, 1),
]


def lattice(x: jax.Array, r: float) -> jax.Array:
    g = r * x * (1 - x)
    return 0.9 * g + 0.05 * (jnp.roll(g, 1) + jnp.roll(g, -1))


def jobs(n: int, k: int, every: int, orbits: int) -> dict[str, Job]:
    steps = 20 * max(10, round(4e7 * every**0.5 / orbits / (n * k * k + 2000) / 10))
    x0 = jnp.asarray(np.random.default_rng(0).uniform(size=n))

    def ours(r: float) -> jl.Spectrum:
        return jl.spectrum(lattice, x0, r, steps=steps, k=k, every=every)

    def theirs(r: float) -> jax.Array:
        step = partial(lattice, r=r)
        return lyapax.lyapunov_spectrum(step, x0, 1.0, steps, k=k, renorm_every=every).exponents

    values = 3.95 if orbits == 1 else jnp.linspace(3.9, 4, orbits)
    return {
        name: Job(partial(jax.jit(run if orbits == 1 else jax.vmap(run)), values), steps * orbits)
        for name, run in (("jaxlyap", ours), ("lyapax", theirs))
    }


def main() -> None:
    for n, k, every, orbits in CASES:
        case = f"n = {n}, k = {k}, every {every}, {orbits} orbit{'s' * (orbits > 1)}"
        compare(case, race(jobs(n, k, every, orbits), rounds=3), 1)
    for change, sizes in (("scalars to arrays", (3, 4)), ("arrays to LAPACK", (80, 81))):
        pair = {str(n): jobs(n, n, 1, 1)["jaxlyap"] for n in sizes}
        first = [seconds(job.run) - seconds(job.run) for job in pair.values()]
        before, after = race(pair, rounds=3).values()
        detail = (
            f"ns/step: {before:,.0f} to {after:,.0f}; compiling {first[0]:.1f} to {first[1]:.1f} s"
        )
        row(f"{change}, n = {sizes[0]} to {sizes[1]}", f"{after / before:.2f}x the time", detail)

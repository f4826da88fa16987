"""The standard map, tuned to a top exponent of 2."""

import jax
import numpy as np
import optax

import jaxlyap as jl

from ..report import Report, launch

TARGET = 2.0


def main(report: Report) -> None:
    iterations = 20
    fitted = jl.fit(
        jl.systems.Standard(K=10.0),
        [0.3, 0.4],
        loss=lambda exponents: (exponents[0] - TARGET) ** 2,
        optimizer=optax.sgd(optax.linear_schedule(60, 5, iterations)),
        iterations=iterations,
        method="sensitivity",
        steps=50_000,
        k=1,
        ensemble=64,
    )
    starts = np.random.default_rng(0).uniform(size=(128, 2))
    fresh = jax.vmap(lambda x0: jl.spectrum(fitted.f, x0, steps=1e5, k=1))(starts).exponents
    mean, error = fresh.mean(), fresh.std() / len(fresh) ** 0.5
    found = f"{mean:.4f} ± {error:.4f} at K = {fitted.f.K:.3f}, from {fitted.exponents[0, 0]:.2f}"
    report.claim("μ1 of 128 fresh orbits", "2 within 0.01", found, abs(mean - TARGET) < 0.01)


if __name__ == "__main__":
    launch(main)

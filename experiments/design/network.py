"""A chaotic recurrent network of 64 units, trained until its top 8 exponents are near zero."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxlyap as jl

from ..report import Report, launch, numbers

UNITS = 64


class Network(eqx.Module):
    layer: eqx.nn.Linear

    def __call__(self, x: jax.Array) -> jax.Array:
        return jnp.tanh(self.layer(x))


def main(report: Report) -> None:
    keys = jax.random.split(jax.random.key(0), 3)
    layer = eqx.nn.Linear(UNITS, UNITS, key=keys[0], dtype=float)
    network = Network(eqx.tree_at(lambda layer: layer.weight, layer, 4 * layer.weight))
    iterations = report.size(1000, 600)
    fitted = jl.fit(
        network,
        jax.random.normal(keys[1], (UNITS,)),
        loss=lambda exponents: jnp.sum(exponents**2),
        optimizer=optax.chain(
            optax.clip_by_global_norm(0.1),
            optax.adam(optax.cosine_decay_schedule(3e-3, iterations)),
        ),
        iterations=iterations,
        resume=True,
        steps=300,
        transient=100,
        k=8,
        truncate=20,
    )
    fresh = jax.random.normal(keys[2], (UNITS,))
    before, after = (
        jl.spectrum(f, fresh, steps=1e5, transient=1e4, k=8) for f in (network, fitted.f)
    )
    ends = numbers(before.exponents[::7], ".3f")
    report.claim("before: μ1, μ8", "chaotic", ends, before.exponents[0] > 0.05)
    holds = fitted.ok and abs(after.exponents).max() < 0.01
    report.claim(
        "after, on a fresh orbit of 1e5 steps",
        "all within 0.01 of 0",
        numbers(after.exponents, ".4f"),
        holds,
    )


if __name__ == "__main__":
    launch(main)

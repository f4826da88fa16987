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


def loss(exponents: jax.Array) -> jax.Array:
    """Aim just on the stable side, where the cut gradient is at its best."""
    return jnp.sum(exponents**2 + 10 * jnp.maximum(exponents + 0.004, 0) ** 2)


def main(report: Report) -> None:
    keys = jax.random.split(jax.random.key(0), 3)
    layer = eqx.nn.Linear(UNITS, UNITS, key=keys[0], dtype=float)
    network = Network(eqx.tree_at(lambda layer: layer.weight, layer, 4 * layer.weight))
    iterations = 800
    fitted = jl.fit(
        network,
        jax.random.normal(keys[1], (UNITS,)),
        loss=loss,
        optimizer=optax.chain(
            optax.clip_by_global_norm(0.1),
            optax.adam(optax.cosine_decay_schedule(1e-2, iterations)),
        ),
        iterations=iterations,
        resume=True,
        steps=300,
        transient=100,
        k=8,
        truncate=8,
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

"""A recurrent network of 64 units, trained until its top 8 exponents are near zero."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxlyap as jl

from ..report import Report, launch, numbers


class Network(eqx.Module):
    layer: eqx.nn.Linear

    def __call__(self, x: jax.Array) -> jax.Array:
        return jnp.tanh(self.layer(x))


def loss(exponents: jax.Array) -> jax.Array:
    """Aim just on the stable side, where the gradient is exact."""
    return jnp.sum((exponents + 0.004) ** 2)


def main(report: Report) -> None:
    keys, units, iterations = jax.random.split(jax.random.key(0)), report.size(64, 24), 300
    network = Network(eqx.nn.Linear(units, units, use_bias=False, key=keys[0], dtype=float))
    fitted = jl.fit(
        network,
        jnp.zeros(units),  # Its rest state.
        loss=loss,
        optimizer=optax.adam(optax.cosine_decay_schedule(0.064 / units, iterations)),
        iterations=iterations,
        steps=600,
        transient=400,
        k=10,  # Two to spare, so that a complex pair is never cut at the eighth.
    )
    fresh = jax.random.normal(keys[1], (units,))
    before, after = (
        jl.spectrum(f, fresh, steps=1e5, transient=1e4, k=8).exponents for f in (network, fitted.f)
    )
    report.claim("before: μ1, μ8", "far from 0", before[::7], before[0] < -0.3)
    holds = fitted.ok and abs(after).max() < 0.01
    report.claim("after, on a fresh orbit", "all within 0.01 of 0", numbers(after, ".4f"), holds)


if __name__ == "__main__":
    launch(main)

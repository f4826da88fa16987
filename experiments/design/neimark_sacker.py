"""The Neimark-Sacker point of the discrete Lorenz map, from its fixed point's exponents."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import brentq

import jaxlyap as jl

from ..report import Report, launch


def fixed_point(system: jl.systems.DiscreteLorenz) -> jax.Array:
    z = 1.85 - system.nu2
    y = jnp.sqrt(-0.05 * z)
    return jnp.array([y, y, z])


def spectral_radius(nu2: float) -> float:
    y = (0.05 * (nu2 - 1.85)) ** 0.5
    return max(abs(np.linalg.eigvals([[0, 1, 0], [-0.85, 1.85, y], [0, -2 * y, 0.95]])))


def main(report: Report) -> None:
    fitted = jl.fit(
        jl.systems.DiscreteLorenz(nu2=1.858),
        fixed_point,
        loss=lambda exponents: exponents[0] ** 2,
        optimizer=optax.sgd(0.3),
        iterations=30,
        wrt="nu2",
        steps=10_000,
    )
    exact = brentq(lambda nu2: spectral_radius(nu2) - 1, 1.86, 1.87, xtol=1e-15)
    holds = fitted.ok and abs(fitted.f.nu2 - exact) < 1e-10
    report.claim("nu2 where μ1 = 0", f"{exact:.12f} by eigenvalues", f"{fitted.f.nu2:.12f}", holds)


if __name__ == "__main__":
    launch(main)

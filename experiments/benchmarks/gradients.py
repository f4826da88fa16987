"""Reverse-mode gradients of the discrete Lorenz map's second exponent."""

from functools import partial

import jax

import jaxlyap as jl

from .maps import with_lyapax
from .timing import Job, compare, race, row, verdict
from .user_maps import LORENZ


def exponent(nu2: float) -> jax.Array:
    return jl.spectrum(LORENZ.f, LORENZ.x0, nu2, steps=1e6).exponents[1]


def main() -> None:
    theirs = jax.jit(jax.grad(lambda nu2: with_lyapax(LORENZ, 100_000, nu2)[1]))
    times = race(
        {
            "value": Job(partial(jax.jit(exponent), LORENZ.value), 1e6),
            "jaxlyap": Job(partial(jax.jit(jax.grad(exponent)), LORENZ.value), 1e6),
            "lyapax": Job(partial(theirs, LORENZ.value), 1e5),
        }
    )
    case, cost = "gradient over value", times["jaxlyap"] / times.pop("value")
    compare("discrete Lorenz, gradient", times, 8)
    row(case, f"{cost:.1f}x", "", verdict(case, cost, None, 6))

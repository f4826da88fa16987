"""What closes the gaps, and yet is not the cycle that was asked for."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._base.leaves import scattered
from ..._dynamics.flow import Flow
from .shooting import Shooting, Unknowns, image_of, over

_PRIMES = np.array([2, 3, 5, 7, 11, 13, 17, 19])


def returns_sooner(shooting: Shooting, z: Unknowns, steps: int | None, near: Array) -> Array:
    """`steps` is the period of a map or a forced flow."""
    starts, scale = shooting.starts(z), shooting.guess.scale
    problem, count = shooting.problem, len(starts)
    if steps is not None:
        places = [count // steps * d for d in range(1, steps) if steps % d == 0]
        sooner = starts[np.array(places, int)]
    else:

        def after(share: Array) -> Array:
            place = jnp.ceil(share * count).astype(int) - 1
            left = over(problem, (share - place.astype(z.dtype) / count) * shooting.period(z))
            return image_of(left, starts[place] * scale, np.asarray(0)) / scale

        sooner = lax.map(after, (1 / _PRIMES).astype(z.dtype))
    return jnp.any(jnp.all(abs(shooting.apart(sooner, starts[:1])) < near, axis=1))


def has_collapsed(shooting: Shooting, z: Unknowns, has_closed: Array) -> Bool[Array, ""]:
    """A search that heads for rest may stall just short of it."""
    length, guessed = (
        jnp.max(abs(shooting.speeds(shooting.starts(y)))) * shooting.period(y)
        for y in (z, shooting.first)
    )
    return (length < np.finfo(z.dtype).eps ** 0.4) | (~has_closed & (length < 0.1 * guessed))


def is_forced_unevenly(shooting: Shooting, z: Unknowns, steps: int) -> Bool[Array, ""]:
    """Whether the equations differ after `steps`, at any of a few times."""
    flow, call, eps = shooting.problem.stepper, shooting.problem.call(), np.finfo(z.dtype).eps
    start = shooting.starts(z)[0]
    # Beside the cycle, which may be a point that the forcing does not move.
    x = (start + 0.1 * scattered(len(start)).astype(z.dtype)) * shooting.guess.scale
    assert isinstance(flow, Flow)

    def equations(share: Array) -> Array:
        values = jax.tree.leaves(flow._functions(share * steps * flow.dt + flow.t0, x, call))
        return jnp.concatenate([jnp.ravel(value) for value in values])

    shares = np.array([0.137, 0.419, 0.773], x.dtype)
    now, later = jnp.split(lax.map(equations, np.append(shares, shares + 1)), 2)
    return jnp.any(abs(later - now) > eps**0.6 * jnp.max(abs(now), axis=0, keepdims=True))

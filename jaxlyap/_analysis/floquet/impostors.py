"""What closes the gaps, and yet is not the cycle that was asked for."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._base.leaves import scattered
from .shooting import Shooting, Unknowns, image_of

_PRIMES = np.array([2, 3, 5, 7, 11, 13, 17, 19])
"""A flow's cycle is tested for closing in its period divided by each of these."""
_SAMPLES, _SAMPLED_PERIODS, _INTEGRATED_PERIODS = 1024, 16, 4
"""To see whether a forcing repeats, the field is read at `_SAMPLES` times within `_SAMPLED_PERIODS`
periods, and the flow is integrated over `_INTEGRATED_PERIODS` periods."""
_SIGNIFICANT = 100
"""A logarithm of a multiplier that is so many times its error is not that of the multiplier 1."""


def returns_sooner(shooting: Shooting, z: Unknowns, steps: int | None, near: Array) -> Array:
    """`steps` is the period of a map or a forced flow."""
    starts, problem = shooting.states(z), shooting.problem
    count = len(starts)
    if steps is not None:
        places = [count // steps * d for d in range(1, steps) if steps % d == 0]
        sooner = starts[np.array(places, int)]
    else:

        def after(share: Array) -> Array:
            place = jnp.ceil(share * count).astype(int) - 1
            left = problem.over((share - place.astype(z.dtype) / count) * shooting.period(z))
            return image_of(left, starts[place], np.asarray(0))

        sooner = lax.map(after, (1 / _PRIMES).astype(z.dtype))
    apart = abs(shooting.apart(sooner, starts[:1])) / shooting.guess.scale[:1]
    return jnp.any(jnp.all(apart < near, axis=1))


def has_collapsed(shooting: Shooting, z: Unknowns, has_closed: Array) -> Bool[Array, ""]:
    """Whether a flow's cycle has shrunk to a point of rest. A search may stall just short of it."""
    if not shooting.is_autonomous:
        return jnp.array(False)
    length, guessed = shooting.length(z), shooting.length(shooting.first)
    is_point = length < np.finfo(z.dtype).eps ** 0.4 + 100 * jnp.max(shooting.rounding)
    return is_point | (~has_closed & (length < 0.1 * guessed))


def lacks_a_neutral_multiplier(logs: Float[Array, " n"], blur: Array) -> Bool[Array, ""]:
    """Say whether no multiplier is 1, as in a slow spiral that closes only to rounding."""
    return jnp.all(abs(logs) > _SIGNIFICANT * blur)


def _beside(shooting: Shooting, z: Unknowns) -> Array:
    """Return a state beside the cycle, since the forcing may vanish on the cycle itself."""
    start = shooting.states(z)[0]
    return start + 0.1 * scattered(len(start)).astype(z.dtype) * shooting.guess.scale[0]


def _equations_differ(shooting: Shooting, z: Unknowns) -> Bool[Array, ""]:
    """Whether a flow's functions at scattered times differ from those some periods later."""
    flow, call, x = shooting.problem.stepper, shooting.problem.call(), _beside(shooting, z)

    def equations(share: Array) -> Array:
        values = jax.tree.leaves(flow._equations_at(share * shooting.period(z), x, call))
        return jnp.concatenate([jnp.ravel(value) for value in values])

    numbers = np.arange(_SAMPLES)
    shares, periods = (numbers + 0.419) / _SAMPLES, 1 + numbers % _SAMPLED_PERIODS
    now, later = jnp.split(
        lax.map(equations, np.append(shares, shares + periods).astype(x.dtype)), 2
    )
    allowed = np.finfo(z.dtype).eps ** 0.6 * jnp.max(abs(now), axis=0, keepdims=True)
    return jnp.any(abs(later - now) > allowed * periods[:, None].astype(x.dtype))


def is_forced_unevenly(shooting: Shooting, z: Unknowns) -> Bool[Array, ""]:
    """Whether later periods differ from the first. Taking their steps finds even a brief pulse."""
    problem, count, x = shooting.problem, len(shooting.guess.states), _beside(shooting, z)
    is_flow = problem.traits.is_flow
    if shooting.is_autonomous or not (is_flow or problem.is_forced_map):
        return jnp.array(False)
    piece, clocks = problem.over(shooting.period(z) / count), np.arange(_INTEGRATED_PERIODS * count)
    images = lax.map(lambda clock: image_of(piece, x, clock), clocks).reshape(-1, count, len(x))
    sizes = abs(images[:1]) + shooting.guess.scale[None]
    differ = jnp.any(abs(images - images[:1]) > np.finfo(z.dtype).eps ** 0.4 * sizes)
    return differ | (is_flow and _equations_differ(shooting, z))

"""A cycle polished to all its digits, with its multipliers, their errors and its status."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from ..._backend.linalg import dot
from ..._base import xp
from ..._base.labels import Status
from ..._base.leaves import scattered
from ..._dynamics.flow import Flow
from ..._dynamics.problem import Problem
from ..._engine.loop import End
from ..._engine.qr import is_lost, is_singular
from ..._error_bars.witness import witness
from .multipliers import Multipliers, least, multipliers
from .shooting import Piece, Shooting, Unknowns, image_of, over, rank_cut, search

_PRIMES = np.array([2, 3, 5, 7, 11, 13, 17, 19])
_UNRESOLVED = 0.3
"""A multiplier whose logarithm is in doubt by this much has no digit."""


class Cycle(NamedTuple):
    exponents: Float[Array, " n"]
    error: Float[Array, " n"]
    multipliers: Complex[Array, " n"]
    states: Float[Array, "piece n"]
    time: Float[Array, ""]
    time_error: Float[Array, ""]
    status: Status


class _Look(NamedTuple):
    z: Unknowns
    pieces: Piece
    gap: Float[Array, ""]
    multipliers: Multipliers


def _noise(pieces: Piece) -> Float[Array, "piece n"]:
    """Of each row of R, in proportion. The first is that of the state, too."""
    noise, logs = pieces.growth.noise, pieces.growth.logs
    return jnp.where(is_lost(noise, logs), 0, noise) + 2 * np.finfo(noise.dtype).eps


def _signs(like: Array) -> Any:
    return np.sign(np.cos(np.arange(like.size) ** 2.0)).reshape(like.shape).astype(like.dtype)


def _polished(shooting: Shooting, z: Unknowns) -> tuple[_Look, _Look]:
    """After two steps of Newton's; and a twin, moved by what the pieces may be off.

    The search is not differentiated. These steps are, with their Jacobian held fixed, which at a
    root gives the derivative of the implicit function theorem.
    """

    def look(z: Unknowns, stage: Array) -> tuple[Unknowns, _Look]:
        pieces = shooting.pieces(z)
        (gaps, slopes), noise = shooting.gaps(z, pieces), lax.stop_gradient(_noise(pieces))
        errors = jnp.repeat(noise[:, 0], noise.shape[1])
        inverse = jnp.linalg.pinv(slopes, rtol=rank_cut(z.dtype))
        onward = z - dot(inverse, gaps + (stage == 2) * errors * _signs(gaps))
        is_twin, eps = stage == 3, np.finfo(z.dtype).eps
        moved = pieces._replace(
            R=pieces.R * (1 + is_twin * noise[:, :, None] * _signs(pieces.R)),
            turn=pieces.turn * (1 + is_twin * 2 * eps * _signs(pieces.turn)[::-1, ::-1]),
        )
        factors = xp.finite(shooting.factors(moved))
        blank = Multipliers(noise[0], lax.complex(noise[0], noise[0]), noise[0, 0])
        found = lax.cond(stage >= 2, multipliers, lambda _: blank, factors)
        return onward, _Look(z, pieces, jnp.max(abs(gaps)), found)

    looks = lax.scan(look, z, np.arange(4))[1]
    own, twin = (jax.tree.map(lambda leaf, i=i: leaf[i], looks) for i in (2, 3))
    return own, lax.stop_gradient(twin)


def _returns_sooner(shooting: Shooting, z: Unknowns, steps: int | None, near: Array) -> Array:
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


def _has_collapsed(shooting: Shooting, z: Unknowns, has_closed: Array) -> Bool[Array, ""]:
    """A search that heads for rest may stall just short of it."""
    length, guessed = (
        jnp.max(abs(shooting.speeds(shooting.starts(y)))) * shooting.period(y)
        for y in (z, shooting.first)
    )
    return (length < np.finfo(z.dtype).eps ** 0.4) | (~has_closed & (length < 0.1 * guessed))


def _is_forced_otherwise(problem: Problem, x: Array, steps: int) -> Bool[Array, ""]:
    """Whether the equations differ after `steps`, at any of a few times."""
    flow, call, eps = problem.stepper, problem.call(), np.finfo(x.dtype).eps
    assert isinstance(flow, Flow)

    def equations(share: Array) -> Array:
        values = jax.tree.leaves(flow._functions(flow.t0 + share * steps * flow.dt, x, call))
        return jnp.concatenate([jnp.ravel(value) for value in values])

    shares = np.array([0.137, 0.419, 0.773], x.dtype)
    now, later = jnp.split(lax.map(equations, np.append(shares, shares + 1)), 2)
    return jnp.any(abs(later - now) > eps**0.6 * jnp.max(abs(now), axis=0, keepdims=True))


def find_cycle(problem: Problem, time: Array, steps: int | None, pieces: int) -> Cycle:
    """Of about that `time`; or if `steps` is given, of exactly that many."""
    guess, z = search(problem, time, pieces, steps is None)
    shooting = Shooting(
        problem, guess if steps is None else guess._replace(time=time), steps is None
    )
    own, twin = _polished(shooting, z)
    time, (logs, phases, doubt) = shooting.period(own.z), own.multipliers
    states = shooting.starts(own.z) * guess.scale
    exponents, multiplied = logs / time, phases * jnp.exp(logs).astype(phases.dtype)

    shooting, (z, found, gap, _), logs = xp.stop_gradient((shooting, own, logs))
    period, eps, growth = shooting.period(z), np.finfo(z.dtype).eps, found.growth
    time_error = 2 * abs(shooting.period(twin.z) - period)
    is_finite, noise = jnp.isfinite(logs), _noise(found)
    blur = 2 * abs(twin.multipliers.logs - logs) + doubt + noise.sum(axis=0)
    blur += abs(logs) * (2 * eps + time_error / period)
    is_crushed = is_lost(growth.noise, growth.logs) | (growth.logs < np.log(least(z.dtype)) + 10)
    is_exact = jnp.all(is_singular(growth.noise) | ~is_crushed)
    is_unresolved = jnp.where(is_finite, ~(blur < _UNRESOLVED), ~is_exact)
    is_unresolved &= np.arange(len(logs)) < problem.stepper._dimension(len(logs))

    gain = jnp.max(abs(found.R)) * jnp.max(abs(found.turn))
    allowed = (100 * eps + 10 * jnp.max(noise[:, 0])) * (1 + gain) * (1 + jnp.max(abs(z)))
    has_closed = gap <= jnp.minimum(allowed, eps**0.3)
    near = 10 * jnp.max(abs(twin.z - z)) + eps**0.55
    problem = over(shooting.problem, period / pieces)
    first, middle = lax.stop_gradient((states[0], states[pieces // 2]))
    end = End(None, middle, shooting.frame, Status._first("ok"), np.asarray(0))  # type: ignore[arg-type]
    is_forced = steps is not None and isinstance(problem.stepper, Flow)
    beside = first + 0.1 * guess.scale * scattered(len(first)).astype(z.dtype)
    status = Status(jnp.max(growth.failure))._or(
        uneven_forcing=is_forced and _is_forced_otherwise(shooting.problem, beside, steps),  # type: ignore[arg-type]
        rest_point=steps is None and _has_collapsed(shooting, z, has_closed),
        no_cycle=~has_closed,
        bad_jacobian=~jnp.all(jnp.isfinite(shooting.factors(found))) | jnp.any(jnp.isnan(logs)),
        **witness(dataclasses.replace(problem, x0=first), end, pieces),
        shorter_period=_returns_sooner(shooting, z, steps, near),
        ill_conditioned=jnp.any(is_unresolved),
    )
    error = jnp.where(is_unresolved, np.inf, jnp.where(is_finite, blur / period, 0))
    exponents = jnp.where(is_unresolved | ~is_finite, -np.inf, exponents)
    multiplied = jnp.where(is_unresolved, 0, multiplied)
    return Cycle(exponents, lax.stop_gradient(error), multiplied, states, time, time_error, status)

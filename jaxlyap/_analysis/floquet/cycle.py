"""A cycle polished to all its digits, with its multipliers, their errors and its status."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from ..._backend.linalg import dot
from ..._base import xp
from ..._base.labels import Status
from ..._dynamics.problem import Problem
from ..._engine.qr import is_lost, is_singular
from ..._error_bars.witness import witness
from .impostors import has_collapsed, is_forced_unevenly, lacks_a_neutral_multiplier, returns_sooner
from .multipliers import Multipliers, least, multipliers
from .search import search
from .shooting import Piece, Shooting, Unknowns, rank_cut

_UNRESOLVED = 0.3
"""A multiplier whose logarithm is in doubt by this much has no digit."""
_MOST_DOUBT = 0.01
"""A flow's cycle whose place is in doubt by this share of its length has not been found."""


class Cycle(NamedTuple):
    exponents: Float[Array, " n"]
    error: Float[Array, " n"]
    multipliers: Complex[Array, " n"]
    states: Float[Array, "piece n"]
    period: Float[Array, ""]
    period_error: Float[Array, ""]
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
        errors = (noise[:, :1] + shooting.rounding).ravel()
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

    looks = lax.scan(look, z, jnp.arange(4))[1]
    own, twin = (jax.tree.map(lambda leaf, i=i: leaf[i], looks) for i in (2, 3))
    return own, lax.stop_gradient(twin)


def _blur(shooting: Shooting, own: _Look, twin: _Look) -> Float[Array, " n"]:
    """Of each multiplier's logarithm: 0 where it is exactly -inf, and inf where it is unknown."""
    (logs, _, doubt), growth, eps = own.multipliers, own.pieces.growth, np.finfo(own.z.dtype).eps
    stretch = abs(shooting.period(twin.z) / shooting.period(own.z) - 1)
    blur = 2 * abs(twin.multipliers.logs - logs) + doubt + _noise(own.pieces).sum(axis=0)
    blur += 2 * abs(logs) * (eps + stretch)
    is_crushed = is_lost(growth.noise, growth.logs) | (growth.logs < np.log(least(logs.dtype)) + 10)
    is_exact = ~jnp.isfinite(logs) & jnp.all(is_singular(growth.noise) | ~is_crushed)
    return jnp.where(is_exact, 0, jnp.where(blur < _UNRESOLVED, blur, np.inf))


def _status(shooting: Shooting, own: _Look, twin: _Look, blur: Array, steps: int | None) -> Status:
    z, pieces, eps = own.z, own.pieces, np.finfo(own.z.dtype).eps
    gain = jnp.max(abs(pieces.R)) * jnp.max(abs(pieces.turn))
    noise = jnp.max(_noise(pieces)[:, :1] + shooting.rounding)
    allowed = (100 * eps + 10 * noise) * (1 + gain) * (1 + jnp.max(abs(z)))
    has_closed = own.gap <= jnp.minimum(allowed, eps**0.3)
    doubt = 10 * jnp.max(abs(twin.z - z)) + eps**0.55
    if shooting.is_autonomous:
        has_closed &= doubt < _MOST_DOUBT * shooting.length(z)
        has_closed &= ~lacks_a_neutral_multiplier(own.multipliers.logs, blur)
    states = shooting.states(z)
    problem = dataclasses.replace(
        shooting.problem.over(shooting.period(z) / len(states)), x0=states[0]
    )
    is_finite = (
        jnp.isfinite(shooting.factors(pieces)).all() & ~jnp.isnan(own.multipliers.logs).any()
    )
    return Status(jnp.max(pieces.growth.failure))._or(
        uneven_forcing=is_forced_unevenly(shooting, z),
        rest_point=has_collapsed(shooting, z, has_closed),
        no_cycle=~has_closed,
        bad_jacobian=~is_finite,
        **witness(problem, states[len(states) // 2], len(states)),
        shorter_period=returns_sooner(shooting, z, steps, doubt),
        ill_conditioned=jnp.any(jnp.isinf(blur)),
    )


def find_cycle(problem: Problem, time: Array, steps: int | None, pieces: int) -> Cycle:
    """Of about that `time`; or if `steps` is given, of exactly that many."""
    guess, z = search(problem, time, pieces, is_autonomous := steps is None)
    guess = guess if is_autonomous else guess._replace(time=time)  # With its derivative.
    own, twin = _polished(shooting := Shooting(problem, guess, is_autonomous), z)
    time, states = shooting.period(own.z), shooting.states(own.z)
    size = problem.dimension  # A return map has lost the last.
    fixed: tuple[Shooting, _Look, _Look] = xp.stop_gradient((shooting, own, twin))
    logs, phases, blur = (part[:size] for part in (*own.multipliers[:2], _blur(*fixed)))
    is_known = jnp.isfinite(blur + logs)
    logs = jnp.where(is_known, logs, 0)
    return Cycle(
        jnp.where(is_known, logs / time, -np.inf),
        lax.stop_gradient(blur / time),
        jnp.where(is_known, phases * jnp.exp(logs).astype(phases.dtype), 0),
        states,
        time,
        lax.stop_gradient(2 * abs(shooting.period(twin.z) - time)),
        _status(*fixed, blur, steps),
    )

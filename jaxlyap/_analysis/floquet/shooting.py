"""Multiple shooting: a cycle as a chain of short pieces, each of which ends where the next starts.

The unknowns are the starts, in units of each coordinate's scale; and for an autonomous flow the
logarithm of the period over its guess. Nothing fixes that flow's phase: each step is the shortest
that closes the gaps.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..._backend.linalg import dot
from ..._base import xp
from ..._dynamics.flow import Flow
from ..._dynamics.problem import Problem
from ..._dynamics.stepper import Call, Growth, Map, Point
from ..._engine.qr import is_lost
from ..._engine.spaces import generic_frame, space_for

_FARTHEST = 1.2
"""That the logarithm of the period may move from its guess."""
Unknowns = Float[Array, " unknown"]
Gaps = Float[Array, " gap"]


class Piece(NamedTuple):
    """Its Jacobian, in scaled coordinates, is `turn` times `R` times the first frame."""

    image: Float[Array, " n"]
    turn: Float[Array, "n n"]
    R: Float[Array, "n n"]
    growth: Growth


def over(problem: Problem, time: Array) -> Problem:
    """With a step of that length, if it is a flow."""
    if not isinstance(problem.stepper, Flow):
        return problem
    return dataclasses.replace(problem, stepper=dataclasses.replace(problem.stepper, dt=time))


def _stepped(
    problem: Problem, x: Array, Q: Array, clock: Int[ArrayLike, ""]
) -> tuple[Point, Growth]:
    space = space_for(problem, keeps_R=bool(problem.k))
    point = space.pack(x, Q)._replace(memory=problem.stepper._first_memory(x))
    call = Call(space, problem.layout, problem.params, [], clock)
    return problem.stepper._advance(point, space.no_growth(), call)


def image_of(problem: Problem, x: Array, clock: Int[ArrayLike, ""]) -> Array:
    return _stepped(dataclasses.replace(problem, k=0), x, x, clock)[0].x


class Guess(NamedTuple):
    """All but the scale and the time is in units of the scale."""

    starts: Float[Array, "piece n"]
    scale: Float[Array, " n"]
    turns: Float[Array, " n"]
    time: Float[Array, ""]


class Shooting(NamedTuple):
    problem: Problem
    guess: Guess
    is_autonomous: bool

    @property
    def first(self) -> Unknowns:
        return jnp.pad(self.guess.starts.ravel(), (0, int(self.is_autonomous)))

    @property
    def frame(self) -> Float[np.ndarray, "n n"]:
        """That each piece starts with. From a generic one, the rows of R come out in order."""
        stepper, n = self.problem.stepper, self.problem.layout.size
        has_no_R = isinstance(stepper, Map) and not stepper._factors_its_frame
        return (np.eye(n) if has_no_R else generic_frame(n, n)).astype(self.problem.layout.dtype)

    def starts(self, z: Unknowns) -> Float[Array, "piece n"]:
        return z[: self.guess.starts.size].reshape(self.guess.starts.shape)

    def period(self, z: Unknowns) -> Float[Array, ""]:
        if not self.is_autonomous:
            return self.guess.time
        return self.guess.time * jnp.exp(jnp.clip(z[-1], -_FARTHEST, _FARTHEST))

    def apart(self, a: Array, b: Array) -> Array:
        """a - b, less any whole turns."""
        turns = self.guess.turns
        return a - b - turns * jnp.round((a - b) / jnp.where(turns > 0, turns, np.inf))

    def pieces(self, z: Unknowns) -> Piece:
        count, unit = len(self.guess.starts), self.guess.scale
        problem = over(dataclasses.replace(self.problem, unit=unit), self.period(z) / count)

        def piece(item: tuple[Array, Array]) -> Piece:
            after, growth = _stepped(problem, item[0] * unit, self.frame * unit, item[1])
            R = jnp.where(is_lost(growth.noise, growth.logs)[:, None], 0, growth.R)  # type: ignore[arg-type]
            return Piece(after.x / unit, (after.Q / unit).T, R, growth._replace(R=None))

        return lax.map(piece, (self.starts(z), jnp.arange(count)))

    def factors(self, pieces: Piece) -> Float[Array, "factor n n"]:
        """Their product, the first acting first, is similar to the Jacobian of the whole cycle."""
        turns = jax.vmap(dot, (None, 0))(self.frame, pieces.turn)
        return jnp.stack([pieces.R, turns], axis=1).reshape(-1, *self.frame.shape)

    def speeds(self, states: Float[Array, "piece n"]) -> Float[Array, "piece n"]:
        unit = self.guess.scale
        return lax.map(lambda x: self.problem.local_rule(x * unit) / unit, states)

    def gaps(self, z: Unknowns, pieces: Piece) -> tuple[Gaps, Float[Array, "gap unknown"]]:
        """What is zero on a cycle, and its Jacobian as a constant."""
        starts, (count, n) = self.starts(z), self.guess.starts.shape
        gaps = self.apart(pieces.image, jnp.roll(starts, -1, axis=0)).ravel()
        blocks = jax.vmap(lambda p: dot(p.turn, dot(p.R, self.frame)))(pieces)
        own = np.eye(count, dtype=z.dtype)[:, None, :, None] * blocks[:, :, None, :]
        slopes = own.reshape(count * n, -1) - jnp.roll(jnp.eye(count * n, dtype=z.dtype), n, axis=1)
        if self.is_autonomous:
            later = self.speeds(pieces.image).reshape(-1, 1) * self.period(z) / count
            slopes = jnp.hstack([slopes, later])
        return gaps, lax.stop_gradient(xp.finite(slopes))


def rank_cut(dtype: np.dtype) -> float:
    """Cycles that come in a family, as Hamiltonian ones do, leave the Jacobian singular."""
    return float(np.finfo(dtype).eps) ** 0.6

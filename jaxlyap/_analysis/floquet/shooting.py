"""Multiple shooting: a cycle as a chain of short pieces, each of which ends where the next starts.

The unknowns are the starts, each in coordinates that suit its piece; and for an autonomous flow the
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
from ..._dynamics.points import Call, Growth, Point
from ..._dynamics.problem import Problem
from ..._dynamics.state import less_whole_turns
from ..._engine.form import choose_form
from ..._engine.qr import is_lost
from ..._engine.spaces import generic_frame, space_for
from .guess import Guess

_FARTHEST = 1.2
"""The logarithm of the period may move this far from its guess."""
_ROUNDINGS = 10
"""About how many roundings of the state add up over one piece."""
Unknowns = Float[Array, " unknown"]
Gaps = Float[Array, " gap"]


class Piece(NamedTuple):
    """Its Jacobian, in the scale of its start, is `turn` times `R` times the first frame."""

    image: Float[Array, " n"]
    """Where it ends, in the user's coordinates."""
    turn: Float[Array, "n n"]
    R: Float[Array, "n n"]
    growth: Growth


def _stepped(
    problem: Problem, x: Array, Q: Array, clock: Int[ArrayLike, ""]
) -> tuple[Point, Growth]:
    space = space_for(problem, choose_form(problem, is_brief=True, keeps_R=bool(problem.k)))
    point = space.pack(x, Q)._replace(memory=problem.stepper._first_memory(x))
    call = Call(space, problem.layout, problem.params, [], clock)
    return problem.stepper._advance(point, space.no_growth(), call)


def image_of(problem: Problem, x: Array, clock: Int[ArrayLike, ""]) -> Array:
    return _stepped(dataclasses.replace(problem, k=0), x, x, clock)[0].x


class Shooting(NamedTuple):
    problem: Problem
    guess: Guess
    is_autonomous: bool

    @property
    def first(self) -> Unknowns:
        starts = (self.guess.states - self.guess.origin[None]) / self.guess.scale
        return jnp.pad(starts.ravel(), (0, int(self.is_autonomous)))

    @property
    def frame(self) -> Float[np.ndarray, "n n"]:
        """Return the frame that each piece starts with. A generic one keeps R's rows in order."""
        n, has_no_R = self.problem.layout.size, self.problem.traits.only_multiplies
        return (np.eye(n) if has_no_R else generic_frame(n, n)).astype(self.problem.layout.dtype)

    def states(self, z: Unknowns) -> Float[Array, "piece n"]:
        """Return the start of each piece, in the user's coordinates."""
        scale = self.guess.scale
        return self.guess.origin[None] + z[: scale.size].reshape(scale.shape) * scale

    @property
    def rounding(self) -> Float[Array, "piece n"]:
        """Return the error, in its own scale, that rounding adds to a piece far from zero."""
        distance = abs(self.guess.origin)[None] / self.guess.scale
        return _ROUNDINGS * np.finfo(distance.dtype).eps * distance

    def length(self, z: Unknowns) -> Float[Array, ""]:
        """Estimate the length of a flow's cycle, in the cycle's own scale."""
        velocities = lax.map(self.problem.local_rule, self.states(z))
        return jnp.max(abs(velocities) / self.guess.scale.max(0)[None]) * self.period(z)

    def period(self, z: Unknowns) -> Float[Array, ""]:
        if not self.is_autonomous:
            return self.guess.time
        return self.guess.time * jnp.exp(jnp.clip(z[-1], -_FARTHEST, _FARTHEST))

    def apart(self, a: Array, b: Array) -> Array:
        """a - b, less any whole turns."""
        return less_whole_turns(a - b, self.guess.turns[None])

    def pieces(self, z: Unknowns) -> Piece:
        count = len(self.guess.states)
        problem = self.problem.over(self.period(z) / count)

        def piece(item: tuple[Array, Array, Array]) -> Piece:
            x, unit, clock = item
            in_units = dataclasses.replace(problem, unit=unit)
            after, growth = _stepped(in_units, x, self.frame * unit, clock)
            R = jnp.where(is_lost(growth.noise, growth.logs)[:, None], 0, growth.R)  # type: ignore[arg-type]
            return Piece(after.x, (after.Q / unit).T, R, growth._replace(R=None))

        return lax.map(piece, (self.states(z), self.guess.scale, jnp.arange(count)))

    @property
    def _next_scale(self) -> Float[Array, "piece n"]:
        return jnp.roll(self.guess.scale, -1, axis=0)

    def _turns(self, pieces: Piece) -> Float[Array, "piece n n"]:
        """Return each piece's `turn`, converted to the scale of the next piece."""
        return (self.guess.scale / self._next_scale)[:, :, None] * pieces.turn

    def factors(self, pieces: Piece) -> Float[Array, "factor n n"]:
        """Their product, the first acting first, is similar to the Jacobian of the whole cycle."""
        turns = jax.vmap(dot, (None, 0))(self.frame, self._turns(pieces))
        return jnp.stack([pieces.R, turns], axis=1).reshape(-1, *self.frame.shape)

    def gaps(self, z: Unknowns, pieces: Piece) -> tuple[Gaps, Float[Array, "gap unknown"]]:
        """What is zero on a cycle, and its Jacobian as a constant."""
        (count, n), scale = self.guess.states.shape, self._next_scale
        gaps = (self.apart(pieces.image, jnp.roll(self.states(z), -1, axis=0)) / scale).ravel()
        blocks = jax.vmap(lambda Q, R: dot(Q, dot(R, self.frame)))(self._turns(pieces), pieces.R)
        own = np.eye(count, dtype=z.dtype)[:, None, :, None] * blocks[:, :, None, :]
        slopes = own.reshape(count * n, -1) - jnp.roll(jnp.eye(count * n, dtype=z.dtype), n, axis=1)
        if self.is_autonomous:
            speeds = lax.map(self.problem.local_rule, pieces.image) / scale
            slopes = jnp.hstack([slopes, speeds.reshape(-1, 1) * self.period(z) / count])
        return gaps, lax.stop_gradient(xp.finite(slopes))


def rank_cut(dtype: np.dtype) -> float:
    """Cycles that come in a family, as Hamiltonian ones do, leave the Jacobian singular."""
    return float(np.finfo(dtype).eps) ** 0.6

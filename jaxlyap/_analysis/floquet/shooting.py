"""Multiple shooting: a cycle as a chain of short pieces, each of which ends where the next starts.

The unknowns are the starts, in units of each coordinate's scale; and for an autonomous flow the
logarithm of the period over its guess. Nothing fixes that flow's phase: each step is the shortest
that closes the gaps.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._backend.linalg import dot
from ..._base import xp
from ..._base.leaves import scattered
from ..._dynamics.flow import Flow
from ..._dynamics.problem import Problem
from ..._dynamics.state import scale_of
from ..._dynamics.stepper import Call, Growth, Map, Point
from ..._engine.qr import is_lost
from ..._engine.spaces import generic_frame, space_for

_MOST_STEPS = 40
_FARTHEST = 1.2
"""That the logarithm of the period may move from its guess."""
_ATTEMPTS = np.array([[0, 1], [0.31, 1], [0.67, 1.06], [1.13, 0.94]])
"""A head start and a period, as shares of the guess. A start that lies at a reset cannot close."""
Unknowns, Gaps = Float[Array, " unknown"], Float[Array, " gap"]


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


def _stepped(problem: Problem, x: Array, Q: Array, clock: Int[Array, ""]) -> tuple[Point, Growth]:
    space = space_for(problem, keeps_R=bool(problem.k))
    point = space.pack(x, Q)._replace(memory=problem.stepper._first_memory(x))
    call = Call(space, problem.layout, problem.params, [], clock)
    return problem.stepper._advance(point, space.no_growth(), call)


def image_of(problem: Problem, x: Array, clock: Int[Array, ""]) -> Array:
    return _stepped(dataclasses.replace(problem, k=0), x, x, clock)[0].x


def _turns(problem: Problem, x: Array, scale: Array) -> Float[Array, " n"]:
    """For a coordinate that is an angle, its period of 1 or 2π; else 0."""
    stepper, x = problem.stepper, x + 0.01 * scale * scattered(len(x)).astype(x.dtype)
    if not isinstance(stepper, Map | Flow) or getattr(stepper, "events", ()):
        return 0 * x
    here, shifts = problem.local_rule(x), np.array([1, 2 * np.pi, 0.37], x.dtype)

    def turn(axis: Array) -> Array:
        moves = shifts[:, None] * axis
        changes = lax.map(lambda move: problem.local_rule(x + move), moves) - here
        # A map may leave its angles unwrapped.
        changes = jnp.stack([changes, changes - moves][: 1 + isinstance(stepper, Map)])
        is_same = jnp.all(abs(changes) <= np.finfo(x.dtype).eps ** 0.6 * (abs(here) + scale), -1)
        fits = jnp.any(is_same[:, :2] & ~is_same[:, 2:], axis=0)
        return jnp.where(fits[0], shifts[0], fits[1] * shifts[1])

    return lax.map(turn, jnp.eye(len(x), dtype=x.dtype))


class Guess(NamedTuple):
    """All but the scale and the time is in units of the scale."""

    starts: Float[Array, "piece n"]
    scale: Float[Array, " n"]
    turns: Float[Array, " n"]
    time: Float[Array, ""]


def _guess(problem: Problem, time: Array, pieces: int, head_start: Array | None) -> Guess:
    """The orbit of `x0`; for an autonomous flow, after a head start."""

    def onward(x: Array, clock: Array) -> tuple[Array, Array]:
        length = (
            time / pieces if head_start is None else jnp.where(clock < 0, head_start, time / pieces)
        )
        return jnp.where(length > 0, image_of(over(problem, length), x, clock), x), x

    last, starts = lax.scan(onward, problem.x0, np.arange(-int(head_start is not None), pieces))
    starts = starts[-pieces:]
    scale = scale_of(jnp.max(abs(xp.finite(jnp.vstack([starts, last]))), axis=0))
    return Guess(starts / scale, scale, _turns(problem, starts[0], scale) / scale, time)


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
        n, dtype = self.problem.layout.size, self.problem.layout.dtype
        is_plain = (
            isinstance(self.problem.stepper, Map) and not self.problem.stepper._factors_its_frame
        )
        return (np.eye(n) if is_plain else generic_frame(n, n)).astype(dtype)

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

        return lax.map(piece, (self.starts(z), np.arange(count)))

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


def _search(shooting: Shooting) -> tuple[Unknowns, Bool[Array, ""]]:
    """A cycle to half the digits, by Powell's dogleg; and whether one was found."""
    import lineax
    import optimistix

    dtype = shooting.problem.layout.dtype

    def gaps(z: Unknowns, _: None) -> tuple[Gaps, Array]:
        here = lax.stop_gradient(z)
        gaps, slopes = shooting.gaps(here, shooting.pieces(here))
        gaps = jnp.where(jnp.isfinite(gaps), gaps, 1e6)  # So that the step is cut short.
        return gaps + dot(slopes, z - here), jnp.max(abs(gaps))

    tolerance = float(np.finfo(dtype).eps) ** 0.4
    solver = optimistix.Dogleg(tolerance, tolerance, linear_solver=lineax.SVD(rank_cut(dtype)))
    found = optimistix.least_squares(
        gaps, solver, shooting.first, has_aux=True, max_steps=_MOST_STEPS, throw=False
    )
    return found.value, found.aux < 100 * tolerance


def search(problem: Problem, time: Array, pieces: int, is_autonomous: bool) -> tuple[Guess, Array]:
    """The unknowns of a cycle, if there is one, and the guess that they refer to."""
    problem, time = xp.stop_gradient((problem, time))

    @jax.jit  # Traced once for both the shapes and the loop.
    def attempt(number: Array) -> tuple[Guess, Unknowns, Array]:
        head_start, length = jnp.asarray(_ATTEMPTS, time.dtype)[number] * time
        guess = _guess(problem, length, pieces, head_start if is_autonomous else None)
        return guess, *_search(Shooting(problem, guess, is_autonomous))

    def again(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        """If all fail, the first says why."""
        new = attempt(carry[0])
        return carry[0] + 1, xp.choose(new[2] | (carry[0] == 0), new, carry[1])

    most, zero = len(_ATTEMPTS) if is_autonomous else 1, jnp.int32(0)
    first = zero, jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, zero))
    return lax.while_loop(lambda now: (now[0] < most) & ~now[1][2], again, first)[1][:2]

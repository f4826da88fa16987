"""From a guess of one point to a cycle that nearly closes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._backend.linalg import dot
from ..._base import xp
from ..._dynamics.problem import Problem
from .guess import Guess, guess_from
from .impostors import has_collapsed
from .shooting import Shooting, Unknowns, image_of, rank_cut

_MOST_STEPS = 40
"""Optimistix's dogleg method takes at most this many steps in one attempt."""
_ATTEMPTS = np.array([[0, 1], [0.31, 1], [0.67, 1.06], [1.13, 0.94]])
"""A head start and a period, as shares of the guess. A start that lies at a reset cannot close."""


def _guess(problem: Problem, time: Array, pieces: int, head_start: Array, is_early: bool) -> Guess:
    """The orbit of `x0`; if `is_early`, after a head start."""

    def onward(x: Array, clock: Array) -> tuple[Array, Array]:
        length = jnp.where(clock < 0, head_start, time / pieces)
        return jnp.where(length > 0, image_of(problem.over(length), x, clock), x), x

    last, starts = lax.scan(onward, problem.x0, jnp.arange(-int(is_early), pieces))
    return guess_from(problem, starts[-pieces:], last, time, is_early)


def _dogleg(shooting: Shooting) -> tuple[Unknowns, Bool[Array, ""]]:
    """A cycle to half the digits, by Powell's dogleg; and whether one was found."""
    import lineax
    import optimistix

    dtype = shooting.problem.layout.dtype

    def gaps(z: Unknowns, _: None) -> Any:
        here = lax.stop_gradient(z)
        gaps, slopes = shooting.gaps(here, shooting.pieces(here))
        gaps = jnp.where(jnp.isfinite(gaps), gaps, 1e6)  # So that the step is cut short.
        return gaps + dot(slopes, z - here), jnp.max(abs(gaps))

    tolerance = float(np.finfo(dtype).eps) ** 0.4
    solver: Any = optimistix.Dogleg(tolerance, tolerance, linear_solver=lineax.SVD(rank_cut(dtype)))
    found: Any = optimistix.least_squares(
        gaps, solver, shooting.first, has_aux=True, max_steps=_MOST_STEPS, throw=False
    )
    return found.value, found.aux < 100 * tolerance


def search(problem: Problem, time: Array, pieces: int, is_autonomous: bool) -> tuple[Guess, Array]:
    """The unknowns of a cycle, if there is one, and the guess that they refer to."""
    problem, time = xp.stop_gradient((problem, time))

    @jax.jit  # Traced once for both the shapes and the loop.
    def attempt(number: Array) -> tuple[Guess, Unknowns, Array]:
        head_start, length = jnp.asarray(_ATTEMPTS, time.dtype)[number] * time
        guess = _guess(problem, length, pieces, head_start, is_autonomous)
        z, has_closed = _dogleg(shooting := Shooting(problem, guess, is_autonomous))
        return guess, z, has_closed & ~has_collapsed(shooting, z, has_closed)

    def again(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        """If all fail, the first says why."""
        new = attempt(carry[0])
        return carry[0] + 1, xp.choose(new[2] | (carry[0] == 0), new, carry[1])

    most, zero = len(_ATTEMPTS) if is_autonomous else 1, jnp.int32(0)
    first = zero, jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, zero))
    return lax.while_loop(lambda now: (now[0] < most) & ~now[1][2], again, first)[1][:2]

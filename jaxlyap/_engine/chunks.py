"""This module cuts a run into chunks of equal length, and masks the steps outside the run."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from .._base import xp
from .._base.internals import lifted
from .._dynamics.problem import Problem

Update = Callable[["Chunks", PyTree, Array, PyTree], PyTree]

USUAL_LENGTH = 80
"""A chunk has this many steps, unless the sink or the steps are unusually slow."""
_MOST_NUMBERS = 2**20
"""A chunk is shortened until its states and frames hold at most this many numbers. It stays as long
as the square root of a known run's length, where reverse mode needs the least memory."""
_MOST_KEPT_WHOLE = 2
"""Reverse mode keeps every step of a run of up to this many chunks, which saves taking them
again."""


def chunk_length(size: int, total: int | None, longest: int, per_pass: int) -> int:
    """Return the steps in a chunk, for points of `size` numbers and a run of `total` if known.

    The ends of the chunks are also the checkpoints of reverse mode.
    """
    longest = min(longest, max(_MOST_NUMBERS // size, math.isqrt(total or 0), 1))
    longest = max(longest // per_pass, 1)
    if total is None:
        return longest * per_pass
    passes = -(-total // per_pass)
    # A length that divides the run saves masking the steps past its end.
    for length in range(longest, longest // 2, -1):
        if passes % length == 0:
            return length * per_pass
    chunks = -(-passes // longest)
    return -(-passes // chunks) * per_pass


class Chunks(NamedTuple):
    """This is how a run is cut up. Its last chunk may overrun `stop`.

    Steps are numbered from the start of the transient.
    """

    length: int
    per_pass: int
    """This many steps are written out in each pass of the loop. It divides the length."""
    transient: int | Int[Array, ""]
    stop: int | Int[Array, ""]
    are_whole: bool = False
    """This is true if every chunk ends by `stop`, so that no step needs a mask."""

    @property
    def is_fixed(self) -> bool:
        """Say whether the number of steps is compiled in, which reverse mode needs."""
        return isinstance(self.stop, int)

    @property
    def may_overrun(self) -> bool:
        return not (self.are_whole or (self.is_fixed and self.stop % self.length == 0))

    def if_counted(self, t: Int[Array, ""], seen: PyTree) -> PyTree:
        """Return `seen`, or zeros during the transient and the overrun."""
        is_counted = (t >= self.transient) & (t < self.stop)
        return xp.choose(is_counted, seen, jax.tree.map(jnp.zeros_like, seen))

    def fold(self, update: Update, problem: Problem, state: PyTree, t: Any, until: Any) -> PyTree:
        """Set state = update(chunks, state, times, inputs) for each chunk from `t` to `until`."""
        if self.is_fixed:
            t, until = 0, self.stop
        else:
            until = jnp.minimum(until, xp.most_of_any_orbit(self.stop))
        fold = Chunks._scan if self.is_fixed else Chunks._loop
        if self.per_pass == 1 or not self.may_overrun:
            return fold(self, update, problem, state, t, until)
        # Masks would keep the steps of a pass from fusing, so the last chunks go by themselves.
        least = self.stop if self.is_fixed else -xp.most_of_any_orbit(-self.stop)
        lower, higher = (min, max) if self.is_fixed else (jnp.minimum, jnp.maximum)
        full_chunks = higher(lower(until, least) - t, 0) // self.length  # type: ignore[operator]
        whole = t + full_chunks * self.length
        state = fold(self._replace(are_whole=True), update, problem, state, t, whole)
        with jax.named_scope("last_chunk"):
            return fold(self._replace(per_pass=1), update, problem, state, whole, until)

    def _loop(self, update: Update, problem: Problem, state: PyTree, t: Any, until: Any) -> PyTree:
        def visit(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            t = carry[0] + jnp.arange(self.length)
            return carry[0] + self.length, update(self, carry[1], t, problem.inputs_of(t))

        pruned, values = lifted(visit, (t, state))  # JAX prunes nothing within a while loop.
        return lax.while_loop(
            lambda now: now[0] < until, lambda now: pruned(values, now), (t, state)
        )[1]

    def _scan(self, update: Update, problem: Problem, state: PyTree, t: int, until: int) -> PyTree:
        """Fold a fixed number of chunks, in a form that reverse mode can go back through.

        That mode keeps only the states between chunks, unless the run is short.
        """

        def visit(carry: tuple[Array, PyTree], inputs: PyTree) -> tuple[PyTree, None]:
            t = carry[0] + jnp.arange(self.length)
            return (carry[0] + self.length, update(self, carry[1], t, inputs)), None

        count = -(-(until - t) // self.length)
        inputs = problem.inputs_of(t + jnp.arange(count * self.length).reshape(count, self.length))
        visit = jax.checkpoint(visit, prevent_cse=False) if count > _MOST_KEPT_WHOLE else visit
        return lax.scan(visit, (jnp.asarray(t, int), state), inputs, count)[0][1]

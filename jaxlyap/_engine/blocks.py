"""This module keeps a series' plain means over equal *blocks* of a run, in constant memory."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._base import xp
from .._base.checks import is_traced
from .._tracing.staged import is_staging

_SHORTEST = 80
"""A block has at least this many steps."""
_FEWEST = 16
"""Fewer blocks than this show no trend. So a run needs 1280 steps to be checked for slow mixing or
for a change of its nature."""
_MOST, _MOST_IF_WIDE, _WIDE = 256, 32, 1024
"""A run keeps up to `_MOST` blocks, or `_MOST_IF_WIDE` if its series has over `_WIDE` entries."""


class Blocks(NamedTuple):
    """These are the means of each block, for each entry of the flattened series.

    Only the real part of a complex series is kept.
    """

    means: Float[Array, "block *entry"]
    diffusion: Float[Array, "*entry"]
    """This is the variance of a sum over one chunk, divided by the steps in a chunk."""
    used: Any
    """This many blocks are in use."""
    length: Any
    """Each block has this many steps. Like `used`, it is a NumPy integer if the run's length is
    known."""

    @property
    def is_used(self) -> Bool[Array, " block"]:
        return np.arange(len(self.means)) < self.used

    @property
    def tell(self) -> Bool[ArrayLike, ""]:
        """Say whether there are enough blocks to judge by.

        It is Python's `False`, even while tracing, if `means` has too few rows.
        """
        return False if len(self.means) < _FEWEST else self.used >= _FEWEST

    def entries(self, first: int, count: int) -> "Blocks":
        part = slice(first, first + count)
        return self._replace(means=self.means[:, part], diffusion=self.diffusion[part])


class Totals(NamedTuple):
    sums: Float[Array, "block entry"]
    last: Float[Array, " entry"]
    """This is the sum over the last chunk."""
    squares: Float[Array, " entry"]
    """This adds up half the squared differences between the sums of neighbouring chunks."""


class Tally(NamedTuple):
    """A tally lays blocks out to end with a run of `steps`.

    Any remainder at its start is left out.
    """

    steps: Any
    capacity: int
    reach: int
    """One chunk can overlap at most this many blocks."""

    @classmethod
    def of(cls, steps: Any, series: PyTree[jax.ShapeDtypeStruct]) -> "Tally":
        leaves = jax.tree.leaves(series)
        capacity = _MOST if _entries(leaves) <= _WIDE else _MOST_IF_WIDE
        if is_staging() and not is_traced(steps):
            capacity = min(capacity, max(int(np.max(steps)) // _SHORTEST, 1))
        return cls(steps, capacity, -(-(leaves[0].shape[0] - 1) // _SHORTEST) + 1)

    @property
    def length(self) -> Any:
        return xp.maximum(_over(self.steps, self.capacity), _SHORTEST)

    @property
    def used(self) -> Any:
        return xp.minimum(_over(self.steps, self.length), self.capacity)

    def start(self, series: PyTree[jax.ShapeDtypeStruct], dtype: np.dtype) -> Totals:
        horizons, entries = np.shape(self.steps), _entries(jax.tree.leaves(series))
        blank = xp.zeros((*horizons, entries), dtype)
        return Totals(
            xp.zeros((*horizons, self.capacity + 2 * self.reach, entries), dtype), blank, blank
        )

    def _first(self, t: Int[Array, " chunk"]) -> tuple[Array, Array]:
        """Return the block that a chunk begins in, and the step at which that block begins."""
        offset = self.steps - self.used * self.length
        into = jnp.maximum(t[0] - offset + self.reach * self.length, 0)
        index = jnp.minimum(_over(into, self.length) - self.reach, self.capacity)
        return index, offset + index * self.length

    def rows(self, t: Int[Array, " chunk"]) -> Bool[Array, "row chunk"]:
        into = t - (self._first(t)[1] + np.arange(self.reach)[:, None] * self.length)
        return (into >= 0) & (into < self.length)

    def add(self, totals: Totals, sums: PyTree, t: Int[Array, " chunk"]) -> Totals:
        """Return the totals with a chunk added, given its `sums` against `rows`."""
        flat = [leaf.real.reshape(self.reach, -1) for leaf in jax.tree.leaves(sums)]
        new, place = lax.stop_gradient(jnp.concatenate(flat, 1)), self._first(t)[0] + self.reach
        old = lax.dynamic_slice_in_dim(totals.sums, place, self.reach)
        whole, are_full = new.sum(axis=0), (t[0] >= len(t)) & (t[-1] < self.steps)
        return Totals(
            lax.dynamic_update_slice_in_dim(totals.sums, old + new, place, 0),
            whole,
            totals.squares + jnp.where(are_full, (whole - totals.last) ** 2 / 2, 0),
        )

    def finish(self, totals: Totals) -> Blocks:
        dtype = totals.sums.dtype
        steps, length = (xp.asarray(part, dtype) for part in (self.steps, self.length))
        means = totals.sums[self.reach : -self.reach]
        means = means if is_traced(self.steps) else means[: max(self.used, 1)]
        return Blocks(means / length, totals.squares / steps, self.used, self.length)


def _over(a: Any, b: Any) -> Any:
    """Return a // b, where neither is negative. JAX's own takes more kernels, to handle signs."""
    return lax.div(*jnp.broadcast_arrays(a, b)) if is_traced((a, b)) else a // b


def _entries(series: list[jax.ShapeDtypeStruct]) -> int:
    return sum(math.prod(leaf.shape[1:]) for leaf in series)

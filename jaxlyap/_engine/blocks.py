"""The plain means of a series over equal blocks of a run: its history, in constant memory."""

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
_FEWEST = 16
_MOST, _MOST_IF_WIDE, _WIDE = 256, 32, 1024


class Blocks(NamedTuple):
    """Entries are those of the flattened series; of a complex one, the real part."""

    means: Float[Array, "block *entry"]
    diffusion: Float[Array, "*entry"]
    """The variance of a sum over a chunk, for each of its steps."""
    used: Any
    length: Any
    """How many of the blocks are in use, and the steps in each. NumPy's, if known while tracing."""

    @property
    def is_used(self) -> Bool[Array, " block"]:
        return np.arange(len(self.means)) < self.used

    @property
    def tell(self) -> Bool[ArrayLike, ""]:
        """Whether there are enough of them. Plain False if that is known while tracing."""
        return False if len(self.means) < _FEWEST else self.used >= _FEWEST

    def entries(self, first: int, count: int) -> "Blocks":
        part = slice(first, first + count)
        return self._replace(means=self.means[:, part], diffusion=self.diffusion[part])


class Totals(NamedTuple):
    sums: Float[Array, "block entry"]
    last: Float[Array, " entry"]
    squares: Float[Array, " entry"]
    """The last chunk's sum; and half the squared differences between neighbouring chunks."""


class Tally(NamedTuple):
    """Blocks that end with a run of `steps`. A remainder at its start is left out."""

    steps: Any
    capacity: int
    reach: int
    """How many blocks a chunk can touch."""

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
        """The block that a chunk begins in, and the step at which that block begins."""
        offset = self.steps - self.used * self.length
        into = jnp.maximum(t[0] - offset + self.reach * self.length, 0)
        index = jnp.minimum(_over(into, self.length) - self.reach, self.capacity)
        return index, offset + index * self.length

    def rows(self, t: Int[Array, " chunk"]) -> Bool[Array, "row chunk"]:
        into = t - (self._first(t)[1] + np.arange(self.reach)[:, None] * self.length)
        return (into >= 0) & (into < self.length)

    def add(self, totals: Totals, sums: PyTree, t: Int[Array, " chunk"]) -> Totals:
        """`sums` are those of the chunk against `rows`."""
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
    """a // b, for neither negative. JAX's own takes several kernels more, to mind the signs."""
    return lax.div(*jnp.broadcast_arrays(a, b)) if is_traced((a, b)) else a // b


def _entries(series: list[jax.ShapeDtypeStruct]) -> int:
    return sum(math.prod(leaf.shape[1:]) for leaf in series)

"""The sink that averages: a series under many weights and horizons, in constant memory."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from ..weights import Weight
from . import tuning
from .window import Window, dot, open_window


class Observed(NamedTuple):
    """What an analysis gives the accumulator at each step."""

    signal: PyTree
    noise: PyTree = ()
    """Summed with no weight, over the steps where the weight is not zero."""


class Sums(NamedTuple):
    """A window's totals; each leaf of `signal` has a leading axis of rows."""

    signal: PyTree
    noise: PyTree
    probes: list[Float[Array, " row"]]


def _sums(window: Window, weight: Weight, series: Observed, t: Array) -> Sums:
    rows = window.rows(weight, t)
    counts = (rows[0] != 0).astype(t.dtype)
    terms = (series.signal, window.probes(t))
    signal, probes = tuning.over_rows(lambda row: jax.tree.map(lambda s: dot(row, s), terms), rows)
    return Sums(signal, jax.tree.map(lambda leaf: dot(counts, leaf), series.noise), probes)


def _compensated(total: tuple[Sums, Sums], new: Sums) -> tuple[Sums, Sums]:
    """Kahan's summation: without it a long run would lose two of its sixteen digits."""
    old, owed = total
    new = jax.tree.map(jnp.add, new, owed)
    summed = jax.tree.map(jnp.add, old, new)
    owed = jax.tree.map(lambda n, s, o: lax.stop_gradient(n - (s - o)), new, summed, old)
    return summed, owed


class Accumulator:
    """Sums a series over a window for each weight, and for each horizon if there are several."""

    def __init__(
        self,
        weights: Sequence[Weight],
        horizons: Int[ArrayLike, "*horizon"],
        age: ArrayLike,
        dtype: np.dtype,
    ):
        self._dtype = dtype
        self._horizons, age = jnp.asarray(horizons, dtype), jnp.asarray(age, dtype)
        self._windows = self._per_horizon(
            lambda steps: tuple(open_window(weight, steps, age) for weight in weights),
            self._horizons,
        )
        self._weights = tuple(weights)

    def _per_horizon(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return (jax.vmap(function) if self._horizons.ndim else function)(*arguments)

    def _chunk_sums(self, windows: Any, series: Observed, t: Array) -> tuple[Sums, ...]:
        return tuple(
            _sums(window, weight, series, t.astype(self._dtype))
            for window, weight in zip(windows, self._weights, strict=True)
        )

    def start(self, series: Observed) -> PyTree:
        t = jnp.arange(jax.tree.leaves(series)[0].shape[0])
        shapes = jax.eval_shape(
            lambda s: self._per_horizon(lambda w: self._chunk_sums(w, s, t), self._windows), series
        )
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return zeros, zeros

    def add(self, total: PyTree, series: Observed, t: Int[Array, " chunk"]) -> PyTree:
        def add_to(one_total: PyTree, windows: Any) -> PyTree:
            return _compensated(one_total, self._chunk_sums(windows, series, t))  # type: ignore[arg-type]

        if not self._horizons.ndim:
            return add_to(total, self._windows)

        # Most horizons of a study end early; a branch for each makes them cost nothing after.
        def add_if_open(item: Any) -> PyTree:
            is_open = (t[0] < item[0]) & (t[-1] >= 0)
            return lax.cond(is_open, add_to, lambda same, _: same, *item[1:])

        return lax.map(add_if_open, (self._horizons, total, self._windows))

    def finish(self, total: PyTree, read: Callable[[Window, Sums], PyTree]) -> PyTree:
        """`read` of every window, stacked along (weight, *horizon)."""

        def read_all(windows: Any, sums: Any) -> list[PyTree]:
            return list(map(read, windows, sums))

        readings = self._per_horizon(read_all, self._windows, total[0])
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *readings)

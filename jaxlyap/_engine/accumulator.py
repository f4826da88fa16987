"""The sink that averages: a series under many weights and horizons, in constant memory."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._backend.sums import weighted_sums
from .._base.leaves import namespace
from ..weights import Weight
from .basis import envelope, open_windows
from .window import Window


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


def _sums(weights: Sequence[Weight], windows: Window, series: Observed, t: Array) -> Sums:
    """One chunk under weights of one order, along a leading axis."""
    first = jax.tree.map(lambda leaf: leaf[0], windows)
    g = jnp.stack([envelope(weight, t, first.steps) for weight in weights])
    rows = jax.vmap(lambda window: window.polynomials(t))(windows) * g[:, None]

    def against(matrix: Array, terms: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: weighted_sums(matrix, leaf), terms)

    counts = (g != 0).astype(t.dtype)
    return Sums(
        against(rows, series.signal), against(counts, series.noise), against(rows, first.probes(t))
    )


def _compensated(total: PyTree, new: PyTree) -> PyTree:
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
        # Weights of one order have arrays of one shape, so they share their compiled code.
        orders = np.array([weight._order for weight in weights])
        self._groups = [[w for w in weights if w._order == order] for order in np.unique(orders)]
        self._ungroup = np.argsort(np.argsort(orders, kind="stable"))
        self._dtype, self._horizons = dtype, namespace(horizons).asarray(horizons, dtype)
        self._windows = self._per_horizon(
            lambda steps: [
                open_windows(group, steps, jnp.asarray(age, dtype)) for group in self._groups
            ],
            self._horizons,
        )

    @property
    def is_costly(self) -> bool:
        return self._horizons.size > 8

    def _per_horizon(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return (jax.vmap(function) if self._horizons.ndim else function)(*arguments)

    def _chunk_sums(self, windows: list[Window], series: Observed, t: Array) -> list[Sums]:
        pairs = zip(self._groups, windows, strict=True)
        return [_sums(group, window, series, t.astype(self._dtype)) for group, window in pairs]

    def start(self, series: Observed) -> PyTree:
        def zeros(window: Window) -> Sums:
            def like(rows: tuple[int, ...], tree: PyTree) -> PyTree:
                return jax.tree.map(lambda leaf: jnp.zeros(rows + leaf.shape[1:], leaf.dtype), tree)

            rows = window.coefficients.shape[:-1]
            probes = [jnp.zeros(rows, self._dtype)] * (window.order + 2)
            return Sums(like(rows, series.signal), like(rows[:-1], series.noise), probes)

        return (list(map(zeros, self._windows)),) * 2

    def add(self, total: PyTree, series: Observed, t: Int[Array, " chunk"]) -> PyTree:
        def add_to(one_total: PyTree, windows: list[Window]) -> PyTree:
            return _compensated(one_total, self._chunk_sums(windows, series, t))

        if not self._horizons.ndim:
            return add_to(total, self._windows)

        # Most horizons of a study end early; a branch for each makes them cost nothing after.
        def add_if_open(item: Any) -> PyTree:
            is_open = (t[0] < item[0]) & (t[-1] >= 0)
            return lax.cond(is_open, add_to, lambda same, _: same, *item[1:])

        return lax.map(add_if_open, (self._horizons, total, self._windows))

    def finish(self, total: PyTree, read: Callable[[Window, Sums], PyTree]) -> PyTree:
        """`read` of every window, stacked along (weight, *horizon)."""

        def read_all(windows: list[Window], sums: list[Sums]) -> PyTree:
            readings = map(jax.vmap(read), windows, sums)
            return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *readings)

        def by_weight(leaf: Array) -> Array:
            leaf = jnp.moveaxis(leaf, self._horizons.ndim, 0)
            return leaf[self._ungroup] if len(self._groups) > 1 else leaf

        return jax.tree.map(by_weight, self._per_horizon(read_all, self._windows, total[0]))

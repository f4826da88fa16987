"""The accumulator averages a series under many weights and horizons, in constant memory."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact, Int, PyTree

from .._base import xp
from .._dynamics.timing import NODE_SHARES, NODES
from .._tracing.staged import numpy_or_jit
from ..weights import Weight
from .basis import envelope, open_windows
from .blocks import Blocks, Tally, Totals
from .sink import Shared
from .summing import Observed, Request, against
from .window import Window


class Sums(NamedTuple):
    """These are a window's totals. Each leaf of `signal` and `aside` has a leading axis of rows."""

    signal: PyTree
    noise: PyTree
    aside: PyTree
    probes: list[Float[Array, " row"]]


class _Rows(NamedTuple):
    """These are the rows that a chunk is summed against, for the weights of one order."""

    by_step: Float[Array, "weight row t"]
    is_open: Float[Array, "weight t"]
    """This is 1 where the weight is not zero, and else 0."""
    probes: list[Float[Array, "weight row"]]
    """These are the sums of the probes against the rows."""
    by_node: Float[Array, "weight row t*node"] | None = None
    """If the steps are timed, these are the rows at the nodes within each step."""


def _rows(
    weights: Sequence[Weight], windows: Window, t: Array, shares: Any = 1, lateness: float = 0
) -> _Rows:
    """Return the rows at the times `t`, which lie the share `lateness` of the way through a step.

    In the sums of the probes, each time counts as the fraction `shares` of a step.
    """
    g = jnp.stack([envelope(weight, t, windows.steps[0]) for weight in weights])
    rows = jax.vmap(lambda window: window.polynomials(t))(windows) * g[:, None]
    probes = jax.tree.map(lambda leaf: leaf[0], windows).probes(t + (0.5 - lateness))
    return _Rows(rows, (g != 0).astype(t.dtype), against(rows, [p * shares for p in probes]))


def _timed_rows(weights: Sequence[Weight], windows: Window, t: Array) -> _Rows:
    """Weight each step by the mean of the weight over its own time, read at a few nodes."""
    nodes, shares = NODES.astype(t.dtype), NODE_SHARES.astype(t.dtype)
    found = _rows(weights, windows, (t[:, None] + nodes).ravel(), np.tile(shares, len(t)), 0.5)
    rows, is_open = (part.reshape(*part.shape[:-1], len(t), -1) for part in found[:2])
    by_step: Any = sum(share * rows[..., node] for node, share in enumerate(shares))
    return _Rows(by_step, is_open.max(axis=-1), found.probes, found.by_step)


def _compensated(old: PyTree, owed: PyTree, new: PyTree) -> tuple[PyTree, PyTree]:
    """Add by Kahan's method, without which a long run would lose two of its sixteen digits."""
    new = jax.tree.map(jnp.add, new, owed)
    summed = jax.tree.map(jnp.add, old, new)
    return summed, jax.tree.map(lambda n, s, o: lax.stop_gradient(n - (s - o)), new, summed, old)


class _Packed(NamedTuple):
    """This holds all the sums in two vectors, because each array adds kernels to compile."""

    series: Inexact[Array, "*horizon sum"]
    probes: Shared
    packings: tuple[xp.Packing, xp.Packing]

    @classmethod
    def of(cls, sums: list[Sums]) -> "_Packed":
        series, probes = xp.pack([part[:-1] for part in sums]), xp.pack([p.probes for p in sums])
        return cls(series[0], Shared(probes[0]), (series[1], probes[1]))

    def unpacked(self) -> list[Sums]:
        parts = map(xp.Packing.unpack, self.packings, (self.series, self.probes.value))
        return [Sums._make([*own, probes]) for own, probes in zip(*parts, strict=True)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Total:
    sums: _Packed
    owed: _Packed
    """This is the rounding that Kahan's method has yet to add."""
    blocks: Totals
    capacity: int = dataclasses.field(metadata={"static": True})
    reach: int = dataclasses.field(metadata={"static": True})

    def tally(self, steps: Any) -> Tally:
        return Tally(steps, self.capacity, self.reach)


def _per_horizon(horizons: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    return (xp.vmap(function) if horizons.ndim else function)(*arguments, horizons)


class Accumulator(NamedTuple):
    """This sink sums a series for each weight, and for each horizon if there are several."""

    groups: list[list[Weight]]
    """Weights of one order have arrays of one shape, so they share their compiled code."""
    windows: list[Window]
    places: tuple[int, ...]
    """This gives the place of each of the user's weights, once the groups are joined."""
    horizons: Int[Array, "*horizon"]

    @property
    def is_costly(self) -> bool:
        return self.horizons.size > 8

    @property
    def takes_sums(self) -> bool:
        return self.horizons.ndim == 0

    @property
    def _dtype(self) -> np.dtype:
        return self.windows[0].steps.dtype

    def start(self, series: Observed) -> Total:
        def zeros(window: Window) -> Sums:
            def like(rows: tuple[int, ...], tree: PyTree) -> PyTree:
                return jax.tree.map(lambda leaf: np.zeros(rows + leaf.shape[1:], leaf.dtype), tree)

            rows = window.coefficients.shape[self.horizons.ndim : -1]
            probes = [np.zeros(rows, self._dtype)] * (window.order + 2)
            signal, aside = like(rows, (series.signal, series.aside))
            return Sums(signal, like(rows[:-1], series.noise), aside, probes)  # type: ignore[arg-type]

        one, tally = (
            _Packed.of(list(map(zeros, self.windows))),
            Tally.of(self.horizons, series.signal),
        )
        sums = jax.tree.map(
            lambda part: xp.zeros(self.horizons.shape + part.shape, part.dtype), one
        )
        return Total(sums, sums, tally.start(series.signal, self._dtype), *tally[1:])

    def _request(
        self, total: Total, windows: list[Window], steps: Any, t: Array, is_timed: bool = False
    ) -> Request:
        times, tally = t.astype(self._dtype), total.tally(steps)
        pairs = zip(self.groups, windows, strict=True)
        parts = [(_timed_rows if is_timed else _rows)(*pair, times) for pair in pairs]
        rows, are_open, probes, at_nodes = map(list, zip(*parts, strict=True))

        def add(sums: Observed) -> Total:
            *signal, in_blocks = sums.signal
            signal = jax.tree.map(jnp.add, signal, sums.unevenness) if is_timed else signal
            new = _Packed.of(list(map(Sums, signal, sums.noise, sums.aside, probes)))
            summed, owed = _compensated(total.sums, total.owed, new)
            blocks = tally.add(total.blocks, in_blocks, t)
            return dataclasses.replace(total, sums=summed, owed=owed, blocks=blocks)

        of_signal = [*rows, tally.rows(t).astype(self._dtype)]
        return Request(Observed(of_signal, are_open, rows, at_nodes * is_timed), add)

    def request(self, total: Total, t: Int[Array, " chunk"]) -> Request:
        return self._request(total, self.windows, self.horizons, t)

    def add(self, total: Total, series: Observed, t: Int[Array, " chunk"]) -> Total:
        def add_to(one_total: Total, windows: list[Window], steps: Any) -> Total:
            is_timed = bool(jax.tree.leaves(series.unevenness))
            return self._request(one_total, windows, steps, t, is_timed).filled(series)

        if not self.horizons.ndim:
            return add_to(total, self.windows, self.horizons)

        # Most horizons of a study end early; a branch for each makes them cost nothing after.
        def add_if_open(item: Any) -> PyTree:
            is_open = (t[0] < item[2]) & (t[-1] >= 0)
            return lax.cond(is_open, add_to, lambda same, *_: same, *item)

        return lax.map(add_if_open, (total, self.windows, self.horizons))

    def finish(self, total: Total, read: Callable[[Window, Sums, Blocks], PyTree]) -> PyTree:
        """Apply `read` to every window, and stack the results along (weight, *horizon)."""

        def read_all(windows: list[Window], total: Total, steps: Any) -> PyTree:
            blocks = total.tally(steps).finish(total.blocks)
            read_group = xp.vmap(lambda window, sums: read(window, sums, blocks))
            readings = map(read_group, windows, total.sums.unpacked())
            return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *readings)

        def by_weight(leaf: Array) -> Array:
            leaf = xp.moveaxis(leaf, self.horizons.ndim, 0)
            return leaf[np.array(self.places)] if len(self.groups) > 1 else leaf

        return jax.tree.map(by_weight, _per_horizon(self.horizons, read_all, self.windows, total))


@numpy_or_jit
def accumulator_for(
    weights: Sequence[Weight], horizons: Int[ArrayLike, "*horizon"], age: ArrayLike, dtype: np.dtype
) -> Accumulator:
    """Make the sink for these weights and horizons, for a frame that has taken `age` steps."""
    orders, horizons = np.array([weight._order for weight in weights]), xp.asarray(horizons)
    groups = [[w for w in weights if w._order == order] for order in np.unique(orders)]

    def windows(steps: Array) -> list[Window]:
        return [
            open_windows(group, steps.astype(dtype), xp.asarray(age, dtype)) for group in groups
        ]

    places = tuple(np.argsort(np.argsort(orders, kind="stable")).tolist())
    return Accumulator(groups, _per_horizon(horizons, windows), places, horizons)

"""A sink receives what is observed along an orbit."""

from typing import Any, NamedTuple, Protocol

import jax
from jaxtyping import Array, Int, PyTree

from .._base import xp


class Sink(Protocol):
    """A sink is a pytree that takes a series a chunk at a time, to average, keep or fold it.

    A sink that has much to do for each chunk sets `is_costly`, and then gets longer chunks. A sink
    that only sums the series against rows of weights sets `takes_sums`, and gives those rows by
    `request(total, t)`.
    """

    def start(self, series: PyTree[jax.ShapeDtypeStruct]) -> PyTree:
        """Return the empty total, for chunks shaped like `series`."""

    def add(self, total: PyTree, series: PyTree, t: Int[Array, " chunk"]) -> PyTree:
        """Return the total with one more chunk added.

        The times `t` count from the end of the transient. Outside the run, `series` is 0.
        """


class Shared(NamedTuple):
    """This marks a part of a total that is the same for every orbit, so a batch needs only one."""

    value: Any


class Sum(NamedTuple):
    """This sink adds up the series, with no weight."""

    def start(self, series: PyTree[jax.ShapeDtypeStruct]) -> PyTree:
        return jax.tree.map(lambda leaf: xp.zeros(leaf.shape[1:], leaf.dtype), series)

    def add(self, total: PyTree, series: PyTree, t: Int[Array, " chunk"]) -> PyTree:
        return jax.tree.map(lambda old, new: old + new.sum(axis=0), total, series)

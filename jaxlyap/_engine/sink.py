"""Where what is observed along an orbit goes."""

from typing import Any, NamedTuple, Protocol

import jax
from jaxtyping import Array, Int, PyTree

from .._base import xp


class Sink(Protocol):
    """A pytree that takes a series a chunk at a time: to average it, keep it or fold it.

    One that has much to do for each chunk sets `is_costly`, and gets longer ones. One that only
    sums the series against rows sets `takes_sums`, and gives them by `request(total, t)`.
    """

    def start(self, series: PyTree[jax.ShapeDtypeStruct]) -> PyTree:
        """The empty total, for chunks shaped like `series`."""

    def add(self, total: PyTree, series: PyTree, t: Int[Array, " chunk"]) -> PyTree:
        """Add a chunk. `t` counts from the end of the transient; outside the run, series is 0."""


class Shared(NamedTuple):
    """A part of a total that does not depend on the orbit, so that a batch needs only one."""

    value: Any


class Sum(NamedTuple):
    """The sink that adds up."""

    def start(self, series: PyTree[jax.ShapeDtypeStruct]) -> PyTree:
        return jax.tree.map(lambda leaf: xp.zeros(leaf.shape[1:], leaf.dtype), series)

    def add(self, total: PyTree, series: PyTree, t: Int[Array, " chunk"]) -> PyTree:
        return jax.tree.map(lambda old, new: old + new.sum(axis=0), total, series)

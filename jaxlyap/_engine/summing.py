"""A sink that sums asks each chunk for its series, summed against rows of weights."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._backend.sums import weighted_sums


class Observed(NamedTuple):
    """An analysis gives this at each step to a sink that sums."""

    signal: PyTree
    """The signal is what is averaged."""
    noise: PyTree = ()
    """The noise is summed with no weight, over the steps where the weight is not zero."""
    aside: PyTree = ()
    """The aside is averaged like the signal, but its means over blocks are not kept."""
    unevenness: PyTree = ()
    """For a timed step, this says how the signal was spread over the step. It is shaped like the
    signal, with a last axis for the nodes of `timing.unevenness`."""


def against(rows: Float[Array, "*row t"], series: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: weighted_sums(rows, leaf), series)


def _node_by_node(leaf: Float[Array, "t ... node"]) -> Float[Array, "t*node ..."]:
    return jnp.moveaxis(leaf, -1, 1).reshape(-1, *leaf.shape[1:-1])


class Request(NamedTuple):
    """A request holds all that a sink wants of a chunk."""

    rows: Observed
    """Each part of the series has a list of arrays here, whose last axis is time."""
    add: Callable[[Observed], PyTree]
    """This takes the sums against each of those arrays, and returns the sink's new total."""

    def filled(self, series: Observed) -> PyTree:
        """Return the sink's new total, given the stored series."""
        by_node = jax.tree.map(_node_by_node, series.unevenness)
        parts = zip(self.rows, series._replace(unevenness=by_node), strict=True)
        sums = ([against(rows, part) for rows in own] for own, part in parts)
        return self.add(Observed(*sums))

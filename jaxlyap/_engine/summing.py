"""What a sink that sums asks of a chunk: its series, summed against rows of weights."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._backend.sums import weighted_sums


class Observed(NamedTuple):
    """What an analysis gives at each step to a sink that sums."""

    signal: PyTree
    noise: PyTree = ()
    """Summed with no weight, over the steps where the weight is not zero."""
    aside: PyTree = ()
    """Averaged like the signal, but with no blocks kept."""
    unevenness: PyTree = ()
    """For a timed step: like the signal, with a last axis for the nodes of `timing.unevenness`."""


def against(rows: Float[Array, "*row t"], series: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: weighted_sums(rows, leaf), series)


def _node_by_node(leaf: Float[Array, "t ... node"]) -> Float[Array, "t*node ..."]:
    return jnp.moveaxis(leaf, -1, 1).reshape(-1, *leaf.shape[1:-1])


class Request(NamedTuple):
    """All that a sink wants of a chunk."""

    rows: Observed
    """For each part of the series, a list of arrays whose last axis is time."""
    add: Callable[[Observed], PyTree]
    """From the sums against each of those arrays to the sink's new total."""

    def filled(self, series: Observed) -> PyTree:
        """Return the sink's new total, given the stored series."""
        by_node = jax.tree.map(_node_by_node, series.unevenness)
        parts = zip(self.rows, series._replace(unevenness=by_node), strict=True)
        sums = ([against(rows, part) for rows in own] for own, part in parts)
        return self.add(Observed(*sums))

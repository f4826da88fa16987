"""This module reads an average and its error from the sums of any series over a window.

The weight is the combination of the window's first rows that returns 1 on the constant probe, and
cancels the powers of 1/t that it should. What the probes cannot explain of a series is noise.
`_engine/window.py` says what rows and probes are.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from .._base import xp
from .._engine.basis import row_norm
from .._engine.blocks import Blocks
from .._engine.window import Window
from . import sources
from .cycles import Cycle
from .mixing import slow_mixing


class Average(NamedTuple):
    value: Inexact[Array, "..."]
    error: Float[Array, "..."]


class Solution(NamedTuple):
    """A solution holds what is needed to read any series over one window."""

    mix: Float[Array, " cancelled"]
    """The weight is this combination of the first rows."""
    directions: Float[Array, "probe row"]
    """These are the probes' sums, made orthonormal. The last is the first drift that is not
    cancelled."""
    contrasts: Array
    """This many rows are left to judge the noise by."""
    drift_gain: Float[Array, ""]
    """This is the bias that the uncancelled drift causes, over what the contrasts see of it."""
    reciprocal_age: Float[Array, ""]
    """This is the mean of 1/t under the envelope, which is the exponent that linear growth seems to
    have."""
    row_norm: Float[Array, ""]

    @property
    def is_valid(self) -> Array:
        return xp.all(xp.isfinite(self.mix))

    def _contrasts(self, sums: Inexact[Array, "*entry row"]) -> sources.Contrasts:
        residual = _without(sums, list(self.directions[:-1]))
        return sources.Contrasts(
            along=abs(xp.sum(self.directions[-1] * residual, axis=-1)),
            across=xp.norm(_without(residual, [self.directions[-1]]), axis=-1),
            freedom=xp.maximum(self.contrasts, 2).astype(sums.real.dtype),
            weight_norm=xp.norm(xp.stop_gradient(self.mix)),
            drift_gain=self.drift_gain,
        )

    def value(self, sums: Inexact[Array, "*entry row"]) -> Inexact[Array, "*entry"]:
        return xp.sum(self.mix * sums[..., : len(self.mix)], axis=-1)

    def average(
        self,
        sums: Inexact[Array, "*entry row"],
        hidden_drift: Array | float = 0.0,
        widening: Callable[[Array], Array | float] = lambda noise: 1.0,
    ) -> Average:
        """Return the mean of a series and its error.

        A drift of up to `hidden_drift` is assumed to hide in the noise. `widening` takes the
        standard deviation of one step, and returns a factor for the scatter.
        """
        value, sums = self.value(sums), xp.stop_gradient(sums)
        seen = self._contrasts(sums)
        rounding, bias = (
            sources.rounding_of_sums(seen, sums[..., 0]),
            sources.drift(seen, hidden_drift),
        )
        if len(self.mix) == 1:  # The shear weight extrapolates past the turning.
            bias = xp.maximum(bias, sources.turning_frame(seen, hidden_drift, rounding))
        scatter = sources.scatter(seen) * widening(seen.level / self.row_norm)
        error = xp.sqrt(scatter**2 + bias**2) + rounding
        return Average(value, xp.stop_gradient(xp.where(self.contrasts > 1, error, np.inf)))

    def averages(self, signal: PyTree, blocks: Blocks, cycle: Cycle) -> tuple[PyTree, PyTree]:
        """Return the average and the error of every entry of every leaf."""

        def read(leaf: Array, first: int) -> list[Array]:
            sums = leaf.reshape(len(leaf), -1).T
            own = blocks.entries(first, len(sums))
            value, error = self.average(sums, widening=functools.partial(slow_mixing, own))
            error = xp.maximum(error, cycle.error(own.diffusion))
            return [part.reshape(leaf.shape[1:]) for part in (value, error)]

        leaves, structure = jax.tree.flatten(signal)
        firsts = itertools.accumulate((leaf[0].size for leaf in leaves), initial=0)
        values, errors = zip(*map(read, leaves, firsts), strict=True)
        return jax.tree.unflatten(structure, values), jax.tree.unflatten(structure, errors)


def solve(window: Window, probes: list[Float[Array, " row"]]) -> Solution:
    """Find the weight as a mix of the window's rows, and the directions in which drifts show."""
    probe_sums = xp.stack(probes, axis=1)
    cancelled = window.order + 1
    # The weight must give each probe the value that it tends to as t grows.
    limit = -4 * window.midlife / window.steps
    limits = xp.stack([limit**power for power in range(cancelled + 1)])
    if cancelled == 1:
        mix = 1 / probe_sums[0, :1]
    else:
        mix = xp.solve(probe_sums[:cancelled, :cancelled].T, limits[:cancelled])
    probe_sums = xp.stop_gradient(probe_sums)
    directions: list[Array] = []
    for column in probe_sums.T:
        # The shear weight's probes are nearly parallel, so they are projected out twice.
        rest = _without(column, directions * min(cancelled, 2))
        length = xp.norm(rest)
        directions.append(rest / xp.where(length > 0, length, 1))
    bias = xp.sum(mix * probe_sums[:cancelled, -1]) - limits[-1]
    return Solution(
        mix=mix,
        directions=xp.stack(directions),
        contrasts=xp.sum(xp.any(window.coefficients != 0, axis=1)) - cancelled,
        drift_gain=abs(bias) / xp.where(length > 0, length, 1),
        reciprocal_age=(1 - probe_sums[0, 1] / probe_sums[0, 0] / limit) / window.midlife,
        row_norm=row_norm(window.steps),
    )


def _without(vector: Array, directions: list[Array]) -> Array:
    for direction in directions:
        vector = vector - direction * xp.sum(direction * vector, axis=-1, keepdims=True)
    return vector

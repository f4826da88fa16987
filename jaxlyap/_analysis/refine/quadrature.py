"""This module finds the exponents of a uniformly expanding map by quadrature.

Short segments of equally spaced points are laid along the unstable direction, and advanced a few
steps. Weighted in space, each is a smooth measure that tends to the attractor's. A segment ends at
the last step at which its even and its odd points, which are two resolutions, still agree.

The bump times polynomials gives several measures on each segment. An invariant measure gives any
function the same mean at every step, so they are combined to do that, which cancels slow mixing.
The error is the change on leaving out each segment in turn, or a third of that on reading a step
sooner.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._backend.batching import pinned
from ..._backend.linalg import dot, one_at_a_time
from ..._base import xp
from ..._dynamics.problem import Problem
from ..._engine import driver
from ..._engine.basis import envelope
from ..._engine.series import record, stretch_of
from ..._engine.window import Window
from ..._error_bars.sources import close_exponents
from ..._tracing.staged import is_staging, numpy_or_jit
from .attempt import Attempt
from .pilot import Pilot, Seeds, starting_at
from .returns import BUMP, bump_window

_LENGTH = 1 / 4
"""A segment starts with this share of the attractor's width."""
_SPREAD = 2.0
"""A segment counts once it has grown to this many times the attractor's width."""
_FEWEST_SEGMENTS = 8
"""A result from fewer segments than this has an infinite error."""
_POWERS, _LAGS = 10, 3
"""Invariance is asked of this many powers of the stretch, over this many steps."""
_TRUST_BY_DEGREE = 0.4
"""Each degree of a row's polynomial makes it rougher, and so slower to mix."""
_RESOLVED, _SMOOTH = 1e-7, 1e-10
"""The even and the odd points must agree this well at a segment's last step, and two steps
before."""
_FOR_SLOPE = 1e-12
"""For a derivative, the even and the odd points must agree to within this, because differentiating
multiplies their gap by the segment's growth."""
_ROUNDING = 1e-13
"""This is added to every error, for the rounding of the sums."""


class _Sums(NamedTuple):
    moments: Float[Array, "k segment row step power"]
    """Of the powers of each stretch, less its rough mean. A row is the bump times a polynomial."""
    aliasing: Float[Array, "k segment step"]
    """The mean stretch over the even points, less that over the odd ones."""


def _spans(seeds: Seeds) -> Float[Array, "segment n"]:
    """From one end of each segment to the other."""
    width, directions = jnp.ptp(seeds.x, axis=0), seeds.frame[:, :, 0]
    moves = abs(directions) > 1e-8 * jnp.max(abs(directions), axis=1, keepdims=True)
    reach = jnp.min(jnp.where(moves, width / abs(directions), jnp.inf), axis=1, keepdims=True)
    return _LENGTH * reach * directions


class _Carry(NamedTuple):
    t: Int[Array, ""]
    total: Float[Array, "segment row power step k"]


class _Segments(NamedTuple):
    """The points of every segment, each advanced a few steps, a tile in each turn."""

    problem: Problem
    pilot: Pilot
    window: Window
    tiles: Any
    """In each segment."""
    tile: int
    steps: int

    @property
    def stop(self) -> Any:
        return len(self.pilot.seeds.x) * self.tiles

    def segment(self, t: int, chunks: int) -> tuple["_Segments", int]:
        return self._replace(problem=self.problem.equations_only()), chunks

    def begin(self) -> _Carry:
        rows, segments = len(self.window.coefficients) + 1, len(self.pilot.seeds.x)
        total = xp.zeros(
            (segments, rows, _POWERS + 1, self.steps, self.problem.k), self.window.steps.dtype
        )
        return _Carry(xp.asarray(0), pinned(total, self))

    def advance(self, carry: _Carry, until: Any) -> _Carry:
        first = 0 if isinstance(until, int) else carry.t  # Reverse mode needs both to be known.
        return _Carry(
            jnp.maximum(carry.t, until),
            lax.fori_loop(first, until, jax.checkpoint(self._add), carry.total),
        )

    def _add(self, index: Int[Array, ""], total: Array) -> Array:
        tile, points = self.tile, self.window.steps
        segment, t = (
            index // self.tiles,
            index % self.tiles * tile + jnp.arange(tile, dtype=total.dtype),
        )
        seed = jax.tree.map(lambda leaf: leaf[segment], self.pilot.seeds)
        starts = seed.x + (t / points - 0.5)[:, None] * _spans(self.pilot.seeds)[segment]

        def stretches(x: Array) -> Array:
            own = starting_at(self.problem, seed._replace(x=x))
            return record(own, stretch_of, self.steps, 0).values

        logs = jax.vmap(stretches)(starts) - xp.finite(self.pilot.mean)
        # A lost stretch counts as a wild one, which marks its segment as unresolved.
        logs = jnp.where(jnp.isfinite(logs), logs, 10 * (-1) ** np.arange(tile)[:, None, None])
        rows = self.window.polynomials(t) * envelope(BUMP, t, points)
        rows = jnp.concatenate([rows, rows[:1] * (-1) ** np.arange(tile)])
        powers = jnp.stack([logs**power for power in range(_POWERS + 1)], axis=1)
        return total.at[segment].add(dot(rows, powers.reshape(tile, -1)).reshape(total.shape[1:]))


def _limit(moments: Array, last: Int[Array, " segment"], trust: Float[Array, " segment"]) -> Array:
    """The mean stretch under the combination of the rows that is closest to invariant.

    An invariant measure gives each power the same mean at every step. So regress the rows' mean
    stretch at their `last` step on their mass, which is power 0, and on how those means change.
    """
    steps = xp.maximum(last[:, None] + np.arange(-_LAGS, 1), 0)
    late = xp.take_along_axis(moments, steps[:, None, :, None], axis=2)
    trust = trust[:, None] * _TRUST_BY_DEGREE ** np.arange(moments.shape[1])
    late = (late * trust[:, :, None, None]).reshape(-1, _LAGS + 1, _POWERS + 1)
    changes = xp.diff(late[:, :, 1:], axis=1).reshape(len(late), -1)
    design, target = xp.column_stack([late[:, 0, 0], changes]), late[:, -1, 1]
    inverse = one_at_a_time(functools.partial(xp.pinv, rtol=1e-14))(xp.stop_gradient(design))
    fit = xp.stop_gradient(dot(inverse, target))
    # The result is stationary in both the fit and the combination, so neither is differentiated.
    return fit[0] + dot(inverse[0], target - dot(design, fit))


def _read(sums: _Sums, growth: Float[Array, "segment step"]) -> tuple[Array, Array, Array]:
    aliasing, segments = xp.cummax(abs(sums.aliasing), axis=1), np.arange(len(growth))
    last = xp.sum(aliasing < _RESOLVED, axis=1) - 1
    widths = _LENGTH * xp.exp(growth[segments, last])
    # A jump or a fold is never resolved, so it ends a segment before that has spread.
    is_used = (last >= _LAGS) & (widths > _SPREAD) & (aliasing[segments, last - 2] < _SMOOTH)
    trust = xp.where(is_used, widths, 0)
    readings = [
        (last, trust),
        (last - 1, trust),
        *((last, trust * (segments != s)) for s in segments),
    ]
    limits = xp.vmap(functools.partial(_limit, sums.moments))(
        *map(xp.stack, zip(*readings, strict=True))
    )
    changes = xp.stop_gradient(limits - limits[0])
    # The same reading one step sooner, and the jackknife over segments.
    error = xp.maximum(abs(changes[1]) / 3, xp.norm(changes[2:]))
    error = xp.where(xp.sum(is_used) >= _FEWEST_SEGMENTS, error, np.inf)
    sooner = xp.maximum(xp.sum(aliasing < _FOR_SLOPE, axis=1) - 1, xp.maximum(last - 3, _LAGS))
    return limits[0], error, _limit(sums.moments, sooner, trust)


@numpy_or_jit
def _attempt(total: Array, pilot: Pilot) -> Attempt:
    total = (total / xp.stop_gradient(total[0, 0, 0, 0, 0])).transpose(4, 0, 1, 3, 2)
    sums = _Sums(total[:, :, :-1], xp.stop_gradient(total[:, :, -1, :, 1]))
    growth = xp.cumsum(xp.stop_gradient(sums.moments[0, :, 0, :, 1]) + pilot.mean[0], axis=1)
    value, error, for_slope = xp.vmap(functools.partial(_read, growth=growth))(sums)
    value = value + pilot.mean
    error += close_exponents(value, 1 / pilot.seeds.clock[0]) + _ROUNDING
    return Attempt(value, error, for_slope, np.arange(len(value)) == 0, pilot.status)


def _moments(problem: Problem, pilot: Pilot, budget: int) -> Array:
    segments = len(pilot.seeds.x)
    steps = max(round(math.log2(budget / segments / 16)), 8)
    tile = max(2, min(128, 2**14 // (problem.layout.size * problem.k)) // 2 * 2)
    tiles = budget // (segments * steps * tile)
    window = bump_window(np.asarray(tiles * tile, problem.layout.dtype))
    run = _Segments(
        problem, pilot, window, tiles if is_staging() else np.asarray(tiles), tile, steps
    )
    return driver.follow(run, tile=1, counts_as=tile * steps).total


def aliasing(problem: Problem, pilot: Pilot, budget: int) -> Float[Array, "segment step"]:
    """The first stretch's mean over the even points, less that over the odd ones."""
    total = _moments(problem, pilot, budget)
    return total[:, -1, 1, :, 0] / total[0, 0, 0, 0, 0]


def quadrature(problem: Problem, pilot: Pilot, budget: int) -> Attempt:
    return _attempt(_moments(problem, pilot, budget), pilot)

"""Exponents of a uniformly expanding map, by quadrature along the unstable direction.

Short segments of equally spaced points are advanced a few steps. Weighted in space, each is a
smooth measure that tends to the attractor's. See docs/refine.md.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._backend.linalg import dot, one_at_a_time
from ..._base.leaves import finite
from ..._dynamics.problem import Problem
from ..._engine.basis import envelope
from ..._engine.series import record, stretch_of
from ..._error_bars.sources import close_exponents
from ..._segments.work import over_steps
from .attempt import Attempt
from .pilot import Pilot, Seeds, starting_at
from .returns import BUMP, bump_window

_LENGTH = 1 / 4
"""Of a segment, as a share of the attractor's width."""
_SPREAD = 2.0
"""How many widths long a segment must have grown to count."""
_FEWEST_SEGMENTS = 8
_POWERS, _LAGS = 10, 3
"""Invariance is asked of this many powers of the stretch, over this many steps."""
_TRUST_BY_DEGREE = 0.4
"""Each degree of a row's polynomial makes it rougher, and so slower to mix."""
_RESOLVED, _SMOOTH = 1e-7, 1e-10
"""How well the even and the odd points must agree at a segment's last step, and two before."""
_FOR_SLOPE = 1e-12
"""The same for a derivative, which multiplies their disagreement by the segment's growth."""
_ROUNDING = 1e-13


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


def _advance(problem: Problem, pilot: Pilot, budget: int) -> _Sums:
    segments, dtype = len(pilot.seeds.x), problem.layout.dtype
    steps = max(round(math.log2(budget / segments / 16)), 8)
    tile = max(2, min(128, 2**14 // (problem.layout.size * problem.k)) // 2 * 2)
    tiles = budget // (segments * steps * tile)
    points = np.asarray(tiles * tile, dtype)
    window = bump_window(points)
    spans, mean = _spans(pilot.seeds), finite(pilot.mean)

    def add_tile(total: Array, index: Int[Array, ""]) -> tuple[Array, None]:
        segment, first = index // tiles, index % tiles * tile
        seed = jax.tree.map(lambda leaf: leaf[segment], pilot.seeds)
        t = first + jnp.arange(tile, dtype=dtype)
        starts = seed.x + (t / points - 0.5)[:, None] * spans[segment]

        def stretches(x: Array) -> Array:
            own = starting_at(problem, seed._replace(x=x))
            return record(own, stretch_of, steps, 0, is_pilot=True).values

        logs = jax.vmap(stretches)(starts) - mean
        # A lost stretch counts as a wild one, which marks its segment as unresolved.
        logs = jnp.where(jnp.isfinite(logs), logs, 10 * (-1) ** np.arange(tile)[:, None, None])
        rows = window.polynomials(t) * envelope(BUMP, t, points)
        rows = jnp.concatenate([rows, rows[:1] * (-1) ** np.arange(tile)])
        powers = jnp.stack([logs**power for power in range(_POWERS + 1)], axis=1)
        sums = dot(rows, powers.reshape(tile, -1)).reshape(total.shape[1:])
        return total.at[segment].add(sums), None

    zeros = jnp.zeros(
        (segments, len(window.coefficients) + 1, _POWERS + 1, steps, problem.k), dtype
    )
    with over_steps(tile * steps):
        total, _ = lax.scan(jax.checkpoint(add_tile), zeros, jnp.arange(segments * tiles))
    total = (total / lax.stop_gradient(total[0, 0, 0, 0, 0])).transpose(4, 0, 1, 3, 2)
    return _Sums(total[:, :, :-1], lax.stop_gradient(total[:, :, -1, :, 1]))


def _limit(moments: Array, last: Int[Array, " segment"], trust: Float[Array, " segment"]) -> Array:
    """The mean stretch under the combination of the rows that is closest to invariant.

    An invariant measure gives each power the same mean at every step. So regress the rows' mean
    stretch at their `last` step on their mass, which is power 0, and on how those means change.
    """
    steps = jnp.maximum(last[:, None] + np.arange(-_LAGS, 1), 0)
    late = jnp.take_along_axis(moments, steps[:, None, :, None], axis=2)
    trust = trust[:, None] * _TRUST_BY_DEGREE ** np.arange(moments.shape[1])
    late = (late * trust[:, :, None, None]).reshape(-1, _LAGS + 1, _POWERS + 1)
    changes = jnp.diff(late[:, :, 1:], axis=1).reshape(len(late), -1)
    design, target = jnp.column_stack([late[:, 0, 0], changes]), late[:, -1, 1]
    inverse = one_at_a_time(functools.partial(jnp.linalg.pinv, rtol=1e-14))(
        lax.stop_gradient(design)
    )
    fit = lax.stop_gradient(dot(inverse, target))
    # The result is stationary in both the fit and the combination, so neither is differentiated.
    return fit[0] + dot(inverse[0], target - dot(design, fit))


def _read(sums: _Sums, growth: Float[Array, "segment step"]) -> tuple[Array, Array, Array]:
    aliasing, segments = lax.cummax(abs(sums.aliasing), axis=1), np.arange(len(growth))
    last = jnp.sum(aliasing < _RESOLVED, axis=1) - 1
    widths = _LENGTH * jnp.exp(growth[segments, last])
    # A jump or a fold is never resolved, so it ends a segment before that has spread.
    is_used = (last >= _LAGS) & (widths > _SPREAD) & (aliasing[segments, last - 2] < _SMOOTH)
    trust = jnp.where(is_used, widths, 0)
    readings = [
        (last, trust),
        (last - 1, trust),
        *((last, trust * (segments != s)) for s in segments),
    ]
    limits = jax.vmap(_limit, (None, 0, 0))(
        sums.moments, *map(jnp.stack, zip(*readings, strict=True))
    )
    changes = lax.stop_gradient(limits - limits[0])
    # The same reading one step sooner, and the jackknife over segments.
    error = jnp.maximum(abs(changes[1]) / 3, jnp.linalg.norm(changes[2:]))
    error = jnp.where(jnp.sum(is_used) >= _FEWEST_SEGMENTS, error, jnp.inf)
    sooner = jnp.maximum(jnp.sum(aliasing < _FOR_SLOPE, axis=1) - 1, jnp.maximum(last - 3, _LAGS))
    return limits[0], error, _limit(sums.moments, sooner, trust)


def quadrature(problem: Problem, pilot: Pilot, budget: int) -> Attempt:
    sums = _advance(problem, pilot, budget)
    growth = jnp.cumsum(lax.stop_gradient(sums.moments[0, :, 0, :, 1]) + pilot.mean[0], axis=1)
    value, error, for_slope = jax.vmap(_read, (0, None))(sums, growth)
    value = value + pilot.mean
    error += close_exponents(value, 1 / pilot.seeds.clock[0]) + _ROUNDING
    return Attempt(value, error, for_slope, jnp.arange(problem.k) == 0, pilot.status)

"""There are only so many floats, so every chaotic orbit closes into a *cycle of rounding*.

From then on the run repeats one sample, and its average is no better than that of one period. An
unstable cycle is no fault if the orbit began on it, or reached it within an invariant subspace.
Maps of slope 2 reach 0 within 53 steps, and the logistic map at r = 4 does so about once in 1e8
steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._base import xp
from .._base.leaves import scattered
from .._base.xp import finite
from .._dynamics.angles import turns_of
from .._dynamics.problem import Problem
from .._dynamics.state import less_whole_turns, scale_of
from .._engine import loop
from .._tracing.staged import call_compiled, is_staging

_STEPS = 64
"""A twin is followed for this many steps, to see whether it departs from the cycle."""
_TOO_SHORT = 200_000
"""A chaotic flow in float64 does not close within this many steps, so a shorter run is not watched.
A map may land on a cycle at once."""
_FEWEST_SAMPLES = 8
"""A cycle of rounding with fewer steps than this is `collapsed` for `classify`, and for exponents
too, unless the Jacobian has the same size everywhere."""
_FEW_CHUNKS = 320
"""If a cycle has fewer steps than this, sums over chunks do not show how its series varies. The
average of an observable then gets the status `collapsed`."""


class Cycle(NamedTuple):
    is_of_rounding: Bool[Array, ""]
    """This is true if only rounding holds the orbit on the cycle that it has closed."""
    period: Float[Array, ""]
    """The orbit closed after this many steps. It is 0 if the orbit did not close."""
    spread: Float[Array, ""]
    """This is the standard deviation of the logarithm of the Jacobian's size, along a twin that
    starts beside the cycle. It is 0 for the tent map, and is not measured for a flow."""

    @property
    def has_collapsed(self) -> Bool[Array, ""]:
        """Say whether the cycle is too short to stand for the attractor at all."""
        return self.is_of_rounding & (self.period < _FEWEST_SAMPLES)

    @property
    def spoils_exponents(self) -> Bool[Array, ""]:
        return self.has_collapsed & (self.spread > 0)

    @property
    def is_short(self) -> Bool[Array, ""]:
        return self.is_of_rounding & (self.period < _FEW_CHUNKS)

    def error(self, diffusion: Array) -> Array:
        variance = xp.maximum(diffusion, xp.where(self.is_short, self.spread**2, 0))
        return xp.where(self.is_of_rounding, xp.sqrt(variance / self.period), 0)


def _examine(problem: Problem, end: loop.End, origin: Array) -> tuple[Array, Array]:
    """Return the factor by which a twin departs from the cycle, and the `spread` of the Jacobian.

    The twin starts a little toward `origin`, and so within any subspace that the orbit keeps to.
    """
    image, eps = problem.local_rule, jnp.finfo(end.x.dtype).eps
    vector = (2 + scattered(len(end.x))).astype(end.x.dtype)
    vector = vector * np.pi ** -(np.arange(len(vector), dtype=vector.dtype) % 3)
    unit, nudge = 1 if problem.unit is None else problem.unit, float(eps) ** 0.7

    turns = turns_of(problem, end.x, scale_of(abs(end.x) + abs(origin)))

    def advance(x: Array) -> tuple[Array, Array]:
        return jax.jvp(image, (x,), (vector * unit,)) if problem.k else (image(x), vector)

    def both(pair: Array, _: None) -> tuple[Array, Array]:
        pair, pushed = jax.vmap(advance)(pair)
        apart = abs(less_whole_turns(jnp.stack([pair[1], origin]) - pair[:1], turns[None]))
        return pair, jnp.append(jnp.max(apart, axis=1), jnp.sum((pushed[1] / unit) ** 2))

    first = jnp.stack([end.x, end.x + nudge * (origin - end.x)])
    twin, start, squares = lax.scan(both, first, length=_STEPS)[1].T
    scale, numbers = nudge * jnp.max(abs(origin - end.x)), np.arange(1, _STEPS + 1)
    began_on_it = jnp.min(start) <= 8 * eps * jnp.max(abs(origin))
    # A resumed run may begin on a cycle of rounding that the earlier run closed, so only a short
    # cycle is excused there.
    began_on_it &= (problem.start == 0) | (end.period < _FEWEST_SAMPLES)
    spread = jnp.std(finite(jnp.log(squares / squares[0]))) / 2
    ends_a_lap = (numbers % jnp.clip(end.period, 1, _STEPS) == 0) & (numbers > _STEPS // 4)
    departure = jnp.where(scale > 0, jnp.max(twin * ends_a_lap) / scale + eps, jnp.inf)
    return jnp.where(began_on_it, 0, departure), spread * (spread > 16 * eps)


def cycle_of_rounding(
    problem: Problem,
    end: loop.End,
    taken: Any,
    origin: Array,
    is_unstable: Bool[ArrayLike, ""] | None,
) -> Cycle:
    """Judge any cycle that the orbit has closed, `taken` steps after the user's `origin`."""
    is_map, dtype = problem.traits.is_map, problem.layout.dtype
    is_long = dtype == np.float32 or not isinstance(taken, int) or taken > _TOO_SHORT
    may_close = is_map or (is_long and is_unstable is not None)
    # Returning early lets one program drop the search for a period. A driven run goes on, so that
    # all lengths share one compiled program.
    if problem.is_driven or problem.is_forced_map or (not may_close and is_staging()):
        return Cycle(xp.asarray(False), *np.zeros(2, dtype))
    bare, end, origin = xp.stop_gradient(
        (problem.equations_only(), end._replace(total=None), origin)
    )
    period = (end.period * may_close).astype(dtype)
    is_suspect = (period > 0) & (True if is_unstable is None else is_unstable)
    if not is_map:  # A flow reaches a short cycle only by converging.
        return Cycle(is_suspect & (period >= _FEWEST_SAMPLES), period, 0 * period)
    departure, spread = xp.if_any_orbit(
        is_suspect,
        lambda: xp.to_numpy(call_compiled(_examine, bare, end, origin)),
        (0 * period,) * 2,
    )
    if is_unstable is None:  # With no exponent to go by, the twin must outrun any shear.
        departs = departure > 1000
    else:  # A map of one coordinate has no invariant subspace that could excuse the cycle.
        departs = (departure > (problem.layout.size > 1)) | (period > _STEPS)
    return Cycle(is_suspect & departs, period, spread)

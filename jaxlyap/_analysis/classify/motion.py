"""Where the coordinates of an orbit go: whether they drift off, and whether they come back."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._base import xp
from ..._dynamics.problem import Problem
from ..._dynamics.state import apart_on_any_circle, less_whole_turns, scale_of
from ..._engine.recorder import Recorder
from ..._tracing.staged import call_light, numpy_or_jit

_KEPT = 1002
"""So many of the last states are kept, which is enough to see a period of 1000."""
FEWEST_STEPS = 100
"""Every run has at least so many steps."""
_MOST_TESTED = 8
"""At most this many of the coordinates that drift are tested for being angles."""
_LEAST_SIZE = 1e-3
"""A smaller coordinate counts as this share of the largest, whose rounding it may have taken up."""
_BLURRED_ANGLE = 1e-3
"""An unwrapped angle has grown too large to show a return once its rounding exceeds this."""


def _share_of_rounding(states: Array) -> float:
    return float(np.finfo(states.dtype).eps) ** 0.7


class Motion(NamedTuple):
    states: Float[Array, "step n"]
    """The last states of the run."""
    misses: Float[Array, " lag"]
    """How far the last state is from those 1, 2, ... steps before, up to whole turns of angles.
    Each coordinate is scaled up to the size of the largest."""
    ranges: Float[Array, " n"]
    """How far each coordinate varied during the run."""
    extent: Float[Array, ""]
    """The extent is the largest of the `ranges`, scaled as the `misses` are."""
    chord: Float[Array, " n"]
    """The chord leads from the last state to the closest earlier one, less any whole turns."""
    drives: Int[Array, ""]
    """How many angles turn by the same amount at every step, and never come back."""
    turning: Int[Array, ""]
    """How many angles rotate without being wrapped."""
    runs_off: Bool[Array, ""]
    """Whether a coordinate that is no angle grows throughout the run."""

    @property
    def tolerance(self) -> Float[Array, ""]:
        """Return the distance under which two of the last states are the same."""
        return _share_of_rounding(self.states) * xp.max(abs(self.states))

    @property
    def returns(self) -> Bool[Array, ""]:
        return xp.min(self.misses) <= self.tolerance


class Tracker(NamedTuple):
    """The sink for states: it keeps the last ones, and the range of each coordinate over time."""

    steps: Int[Array, ""]

    @property
    def _recorder(self) -> Recorder:
        return Recorder(_KEPT, self.steps - _KEPT)

    def start(self, states: jax.ShapeDtypeStruct) -> PyTree:
        return self._recorder.start(states), np.full((2, 3, states.shape[1]), -np.inf, states.dtype)

    def add(self, total: PyTree, states: Array, t: Int[Array, " chunk"]) -> PyTree:
        recent, extremes = total
        both = jnp.where(
            ((t >= 0) & (t < self.steps))[:, None], jnp.stack([states, -states]), -np.inf
        )
        is_open = t[0] < (self.steps // np.array([30, 2, 1]))[:, None]
        extremes = jnp.maximum(extremes, jnp.where(is_open, both.max(axis=1)[:, None], -np.inf))
        return self._recorder.add(recent, states, t), extremes


@numpy_or_jit
def read_motion(problem: Problem, tracker: Tracker, total: PyTree) -> Motion:
    states, (early, half, whole) = tracker._recorder.finish(total[0]), total[1].sum(axis=0)
    # The early range is known only to the end of a chunk, which is most of a short run.
    is_long = tracker.steps >= 1000
    drifts = (whole > 4 * np.pi) & (whole > 4 * is_long * early) & (whole > 1.2 * half)
    are_angles = xp.to_numpy(call_light(_are_angles, problem, states[-1], drifts))

    sizes, runs_off = xp.max(abs(states), axis=0), xp.any(drifts) & ~are_angles
    gains = xp.max(sizes) / scale_of(sizes, _LEAST_SIZE)
    lags, places = np.arange(1, _KEPT - 1), np.arange(_KEPT)

    def apart(a: Array, b: Array) -> Array:
        return xp.max(xp.where(drifts, apart_on_any_circle(a, b), abs(a - b)) * gains, axis=1)

    def throughout(lag: Array) -> Array:
        is_compared = (places >= lag) & (places - lag >= _KEPT - tracker.steps // 2)
        distances = apart(states, xp.take(states, places - lag))
        return xp.where(xp.any(is_compared), xp.max(distances * is_compared), np.inf)

    if problem.is_driven or problem.is_forced_map:  # A drive may repeat for a while by chance.
        misses = xp.in_turn(throughout, lags)
    else:  # Two steps in a row are compared, since in float32 one may come close by chance.
        misses = xp.maximum(apart(states[1:-1], states[-1]), apart(states[:-2], states[-2]))[::-1]
    is_blurred = xp.any(drifts & (_share_of_rounding(states) * sizes > _BLURRED_ANGLE))
    misses = xp.where((lags <= tracker.steps - 2) & ~(runs_off | is_blurred), misses, np.inf)
    chord = xp.take(states, -2 - xp.argmin(misses)) - states[-1]
    turns = np.array([1, 2 * np.pi], chord.dtype)
    ways = xp.stack([less_whole_turns(chord, drifts * turn) for turn in turns])
    chord = xp.take_along_axis(ways, xp.argmin(abs(ways), axis=0)[None], 0)[0]
    extent = xp.max(whole * gains)
    return Motion(states, misses, whole, extent, chord, _drives(states), xp.sum(drifts), runs_off)


def _drives(states: Float[Array, "step n"]) -> Int[Array, ""]:
    moves = xp.diff(states[-FEWEST_STEPS:], axis=0)
    rounding = 100 * np.finfo(states.dtype).eps * (1 + abs(states[-1]))
    is_even = xp.all(apart_on_any_circle(moves, moves[-1:]) <= rounding[None], axis=0)
    lags = np.arange(1, _KEPT, dtype=states.dtype)[:, None]
    comes_back = xp.any(
        apart_on_any_circle(lags * moves[-1:], 0 * moves[-1:]) <= lags * rounding[None], axis=0
    )
    return xp.sum(is_even & ~comes_back)


def _are_angles(problem: Problem, x: Float[Array, " n"], drifts: Bool[Array, " n"]) -> Array:
    """Whether the equations depend on each drifting coordinate, with the period 1 or 2π."""

    def shifted(shift: Array) -> Array:
        value = problem.local_rule(x + shift)
        return value if problem.traits.has_velocity else value - shift

    tested = jnp.argsort(~drifts)[:_MOST_TESTED]
    turns = np.array([0, 1, 2 * np.pi], x.dtype)[:, None] * drifts
    nudges = 0.37 * jax.nn.one_hot(tested, len(x), dtype=x.dtype)
    values = jax.vmap(shifted)(jnp.concatenate([turns, nudges]))
    changes = apart_on_any_circle(values[1:], values[0])
    eps = jnp.finfo(x.dtype).eps
    differs = jnp.any(changes > eps**0.5 + 100 * eps * jnp.max(abs(x)), axis=1)
    return ~jnp.all(differs[:2]) & jnp.all(differs[2:] | ~drifts[tested])

"""Where the coordinates of an orbit go: whether they drift off, and whether they come back."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._dynamics.problem import Problem
from ..._dynamics.state import apart_on_any_circle
from ..._engine.recorder import Recorder

_LONGEST_PERIOD = 1000
_MOST_TESTED = 8


class Motion(NamedTuple):
    returns: Bool[Array, ""]
    """Whether the last state recurs, up to whole turns of any angle."""
    turning: Int[Array, ""]
    """How many angles rotate without being wrapped."""
    runs_off: Bool[Array, ""]
    """Whether a coordinate that is no angle grows throughout the run."""


class Tracker(NamedTuple):
    """The sink for states: it keeps the last ones, and the range of each coordinate over time."""

    steps: int

    @property
    def _recorder(self) -> Recorder:
        return Recorder(min(self.steps, _LONGEST_PERIOD + 2))

    def start(self, states: jax.ShapeDtypeStruct) -> PyTree:
        return self._recorder.start(states), jnp.full(
            (2, 3, states.shape[1]), -np.inf, states.dtype
        )

    def add(self, total: PyTree, states: Array, t: Int[Array, " chunk"]) -> PyTree:
        recent, extremes = total
        both = jnp.where(
            ((t >= 0) & (t < self.steps))[:, None], jnp.stack([states, -states]), -np.inf
        )
        is_open = t[0] < np.array([self.steps // 30, self.steps // 2, self.steps])[:, None]
        extremes = jnp.maximum(extremes, jnp.where(is_open, both.max(axis=1)[:, None], -np.inf))
        return self._recorder.add(recent, states, t - self.steps + self._recorder.steps), extremes

    def finish(self, total: PyTree, problem: Problem) -> Motion:
        states, (early, half, whole) = self._recorder.finish(total[0]), total[1].sum(axis=0)
        # The early range is known only to the end of a chunk, which is most of a short run.
        is_long = self.steps >= 1000
        drifts = (whole > 4 * np.pi) & (whole > 4 * is_long * early) & (whole > 1.2 * half)
        are_angles = _are_angles(problem, states[-1], drifts)

        def apart(a: Array, b: Array) -> Array:
            return jnp.max(jnp.where(drifts, apart_on_any_circle(a, b), abs(a - b)), axis=1)

        # Two steps in a row, since in float32 one may come close by chance.
        distances = jnp.maximum(apart(states[1:-1], states[-1]), apart(states[:-2], states[-2]))
        tolerance = jnp.finfo(states.dtype).eps ** 0.7 * jnp.max(abs(states))
        runs_off = jnp.any(drifts) & ~are_angles
        return Motion((jnp.min(distances) <= tolerance) & ~runs_off, jnp.sum(drifts), runs_off)


def _are_angles(problem: Problem, x: Float[Array, " n"], drifts: Bool[Array, " n"]) -> Array:
    """Whether the equations depend on each drifting coordinate, with the period 1 or 2π."""
    stepper, inputs = problem.stepper, [leaf[-1] for leaf in problem.inputs]
    call = problem.call(inputs, problem.start)

    def shifted(shift: Array) -> Array:
        slope = stepper._slope(x + shift, call)
        return stepper._equations(x + shift, call) - shift if slope is None else slope

    tested = jnp.argsort(~drifts)[:_MOST_TESTED]
    turns = np.array([0, 1, 2 * np.pi], x.dtype)[:, None] * drifts
    nudges = 0.37 * jax.nn.one_hot(tested, len(x), dtype=x.dtype)
    values = jax.vmap(shifted)(jnp.concatenate([turns, nudges]))
    changes = apart_on_any_circle(values[1:], values[0])
    eps = jnp.finfo(x.dtype).eps
    differs = jnp.any(changes > eps**0.5 + 100 * eps * jnp.max(abs(x)), axis=1)
    return ~jnp.all(differs[:2]) & jnp.all(differs[2:] | ~drifts[tested])

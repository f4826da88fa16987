"""This module chooses the length of adaptive steps, in any units and despite rounding.

Each coordinate is measured against the largest that it has been, so units do not matter. Where
rounding in the field exceeds the tolerance, as at a large angle or near 0/0, errors of up to 1e-6
are accepted and reported.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..._backend.fence import once, rsqrt
from ..._base import xp
from ..._base.leaves import uneven
from ..._base.xp import choose, finite
from ..points import Point, Space

Scalar = Float[Array, ""]

_FADING = 0.8
"""This share of `longest` and of `floor` outlasts each step."""
_NEGLIGIBLE = 1e-20
"""A coordinate this far below the largest is not resolved for its own sake."""
_FULL_MOVE = 0.25
"""A step gets the whole of a loose tolerance if it changes a coordinate by this share."""
_UNSEEN = 6
"""Under a `tol`, a step's error counts as at least this many times its tolerance, because the
step's own estimate can overlook a small jump in the field."""


def default_tolerance(dtype: jnp.dtype) -> float:
    """For the worst coordinate of a step. It is as accurate as 1e-13 in Diffrax's mean norm."""
    return 5e-13 if dtype == jnp.float64 else 1e-5


def worst_tolerance(dtype: jnp.dtype) -> float:
    """The most error that a step may be let off."""
    return 1e-6 if dtype == jnp.float64 else 1e-3


class Tolerance(NamedTuple):
    """A tolerance is the range of the relative error that one step may make."""

    tight: Float[ArrayLike, ""]
    """The tight end is the default tolerance, which every step is allowed."""
    loose: Float[ArrayLike, ""] | None
    """The loose end is the user's `tol`, if there is one. It is never below `tight`."""

    def at_least(self, least: Scalar) -> "Tolerance":
        return jax.tree.map(lambda part: jnp.maximum(least, part), self)

    def for_step(self, move: Scalar) -> Scalar:
        """Return the tolerance of a step that changes the state or the frame by the share `move`.

        Under a fixed loose tolerance, a short enough step would pass over a jump or a steep rise
        in the field, and the tangent vectors would miss it. So a short step gets less of it.
        """
        return jnp.clip(self.loose * (finite(move) / _FULL_MOVE) ** 2, self.tight, self.loose)


def tolerance_for(
    tol: Float[ArrayLike, ""] | None, dtype: jnp.dtype, tightening: float
) -> Tolerance:
    """Return the tolerance for the user's `tol`, which is never tighter than the default."""
    tight = default_tolerance(dtype) / tightening
    return Tolerance(tight, None if tol is None else jnp.maximum(jnp.asarray(tol, dtype), tight))


class Controller(NamedTuple):
    """What the controller has learnt. It lasts for the whole run."""

    step_size: Scalar
    """The step to try next; 0 before the first."""
    longest: Scalar
    """Of the recent steps, which gives the time scale of the field."""
    floor: Scalar
    """The error per unit time that comes from rounding in the field, which no step can avoid."""
    refused: Scalar
    """The error per unit time of the last trial, if that was refused, or else 0."""
    size: PyTree
    """The largest that each coordinate has been: the unit of its error."""


def first_controller(x: PyTree) -> Controller:
    zero = xp.zeros((), jax.tree.leaves(x)[0].dtype)
    return Controller(zero, zero, zero, zero, jax.tree.map(abs, xp.stop_gradient(x)))


def largest(tree: PyTree) -> Scalar:
    return functools.reduce(jnp.maximum, (jnp.max(abs(leaf)) for leaf in jax.tree.leaves(tree)))


def beyond_rounding(
    error: PyTree, field: Callable[..., Array], t: Scalar, x: PyTree, space: Space
) -> PyTree:
    """Return the error of a state, less what the field makes of the rounding of t and x.

    That rounding is large at a large angle. The state and its error are in the form of `space`.
    """

    def slope(t: Scalar, x: PyTree) -> PyTree:
        return space.pack(field(t, space.state(Point(x, ()))), None).x

    size = sum(leaf.size for leaf in jax.tree.leaves(x))
    ulps = (8 * jnp.finfo(t.dtype).eps * uneven(size)).astype(t.dtype)
    nudge = jax.tree.map(jnp.multiply, x, space.pack(ulps, None).x)
    rounding = jax.jvp(slope, (t, x), (t * ulps[0], nudge))[1]
    return jax.tree.map(lambda e, r: jnp.maximum(abs(e) - abs(finite(r)), 0), error, rounding)


class Trial(NamedTuple):
    h: Scalar
    x: PyTree
    """Where it ends."""
    state_error: PyTree
    """Per unit time, beyond what the rounding of the state explains."""
    frame_error: Scalar
    state_move: PyTree
    frame_move: Scalar


class Verdict(NamedTuple):
    is_accurate: Bool[Array, ""]
    error: Scalar
    """This is the step's relative error, which counts as at least its tolerance."""
    meets_a_jump: Bool[Array, ""]
    controller: Controller


def judge(controller: Controller, trial: Trial, allowed: Tolerance) -> Verdict:
    h, dtype = trial.h, trial.h.dtype
    size = jax.tree.map(lambda old, x: jnp.maximum(old, abs(x)), controller.size, trial.x)
    least = _NEGLIGIBLE * largest(size) + jnp.finfo(dtype).tiny
    reciprocals = jax.tree.map(lambda unit: 1 / (unit + least), size)

    def as_share(change: PyTree) -> Scalar:
        return once(largest(jax.tree.map(jnp.multiply, change, reciprocals)))

    of_state, tolerance = as_share(trial.state_error), jnp.asarray(allowed.tight, dtype)
    if allowed.loose is not None:
        move = jnp.maximum(as_share(trial.state_move), trial.frame_move)
        tolerance = once(allowed.for_step(move))
    rate = jnp.maximum(of_state, trial.frame_error)
    rate = once(jnp.where(jnp.isfinite(rate + least), rate, jnp.inf))
    # The true error per unit time falls as the seventh power of the step. Rounding's stays put,
    # and so does that of a jump in the field, which is far larger.
    is_stubborn = (
        (controller.refused > 0) & (rate > controller.refused / 4) & (rate * h > tolerance)
    )
    is_small = rate * jnp.maximum(controller.longest, h) < worst_tolerance(dtype)
    floor = jnp.where(is_stubborn & is_small, 10 * rate, controller.floor)
    excess = jnp.maximum(rate - floor, 0) * h / tolerance
    is_accurate = excess <= 1
    factor = jnp.clip(0.9 * rsqrt(jnp.sqrt(jnp.sqrt(excess))), 0.2, 5)
    # A step that was cut short for another reason says nothing against the step size.
    step_size = once(jnp.maximum(h * factor, jnp.where(factor > 1.5, controller.step_size, 0)))
    onward = Controller(
        step_size, jnp.maximum(_FADING * controller.longest, h), _FADING * floor, 0 * h, size
    )
    return Verdict(
        is_accurate,
        jnp.maximum(rate * h, allowed.tight + _UNSEEN * (tolerance - allowed.tight)),
        is_stubborn
        & (h < 10 * worst_tolerance(dtype) * controller.longest)
        & (of_state * h < 1e-4)
        & (of_state * controller.longest > 10 * worst_tolerance(dtype)),
        choose(is_accurate, onward, controller._replace(step_size=step_size, refused=rate)),
    )

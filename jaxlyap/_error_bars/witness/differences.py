"""This module compares the Jacobian with central differences, along arbitrary directions.

A difference of one size proves nothing, since it may straddle a jump or drown in rounding. But a
miss that stays the same from one size to the next is no accident.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from ..._base import internals, xp
from ..._base.leaves import scattered
from ..._dynamics.problem import Problem
from ..._dynamics.state import Vector, scale_of
from ..._engine.probing import Push, probing
from ..._tracing import walk
from ..._tracing.program import rebuilt
from .suspects import RULES

_POWERS = np.linspace(0.128, 0.447, 6)
"""The sizes of the differences are eps to these powers: 1e-2 to 1e-7 of the orbit's size in
float64."""
_CLOSE = 0.1
"""A Jacobian from autodiff agrees with a difference if it is within this share of it."""
_CLOSE_BY_HAND = 1e-3
"""A handwritten Jacobian must be this close. Autodiff is exact or far off, but a slip may be
slight."""
_ALIKE = 0.09
"""A map *barely moves* if at least half of its displacements are within this share of the last."""
_SHARE = 8
"""Autodiff's Jacobian is flagged if one coordinate contradicts it at one state in so many."""
_FEWEST_LIES = 2
"""At least this many states must contradict a Jacobian. For a handwritten one that is enough, since
a slip may show only rarely."""


class Seen(NamedTuple):
    disagrees: Bool[Array, ""]
    barely_moves: Bool[Array, ""]
    """This is true if most of a map's steps are much like the one before, as in a stepped flow."""


def _without_rules(operation: internals.Operation, operands: list[Any]) -> Sequence[Any]:
    """Carry out an operation without its custom derivative rule or `stop_gradient`.

    A `while` loop stays as it is, since the rules in there are those of a library's solver.
    """
    name, bodies = internals.name_of(operation), walk.traces_in(operation)
    opened = [functools.partial(_run, body) for body in bodies]
    if name in (*RULES, "jit", "remat2"):
        return opened[0](*operands) if opened else operands
    if name == "scan" or (name == "cond" and "branches_platforms" not in operation.params):
        return rebuilt(operation, opened, operands)
    return walk.bind(operation, operands)


def _run(traced: Any, *operands: Any) -> list[Any]:
    return walk.run(traced, operands, _without_rules)


def plain_rule(problem: Problem, x: Vector) -> Vector:
    """Apply the equations so that autodiff sees only their arithmetic, if it can follow that."""
    traced = jax.make_jaxpr(problem.local_rule)(x)
    try:
        jax.make_jaxpr(lambda x: jax.jvp(functools.partial(_run, traced), (x,), (x,)))(x)
    except (TypeError, ValueError, NotImplementedError, RuntimeError):
        return problem.local_rule(x)
    return _run(traced, x)[0]


def _against(push: Push, x: Vector, v: Vector, close: float) -> tuple[Vector, Bool[Array, " n"]]:
    """Return the image of `x`, and the coordinates whose differences contradict the Jacobian."""
    eps = np.finfo(x.dtype).eps
    sizes = (eps**_POWERS).astype(x.dtype)[:, None]
    offsets = np.concatenate([0 * sizes[:1], sizes, -sizes])
    images, slopes = xp.vmap(lambda y: push(y, v))(x[None] + offsets * v[None])
    claim, beside, v = slopes[:1], slopes[1:].reshape(2, len(sizes), -1), v[None]
    found = xp.subtract(*xp.split(images[1:], 2)) / (2 * sizes)
    miss = abs(found - claim)
    # A map that barely moves has all its content in how it differs from the identity.
    scale = xp.minimum(abs(found) + abs(claim), abs(found - v) + abs(claim - v)) / 2
    agrees = miss <= close * scale
    is_wide = ~agrees & (found != 0) & (miss * sizes > 16 * eps * (abs(images[:1]) + abs(claim)))

    def slopes_beside_are(value: Array) -> Array:
        return xp.max(abs(beside - value[None]), axis=0) < _CLOSE * miss

    def twice(holds: Array) -> Array:
        return holds[:-1] & holds[1:]

    # A miss counts in two cases. Either the Jacobian nearby equals the one here, and no larger
    # difference agreed with it; or the Jacobian nearby matches the differences, and only this
    # point's is wrong.
    all_around = slopes_beside_are(claim) & (xp.cumsum(agrees, axis=0) == 0)
    only_here = slopes_beside_are(found) & ~xp.any(agrees, axis=0, keepdims=True)
    stays = abs(xp.diff(found, axis=0)) < _CLOSE * miss[1:]
    return images[0], xp.any(stays & twice(is_wide & (all_around | only_here)), axis=0)


def _screened(push: Push, x: Vector, v: Vector, close: float) -> tuple[Vector, Bool[Array, " n"]]:
    """Call `_against` only if one cheap difference is in doubt, so that more states are tried."""
    size = np.finfo(x.dtype).eps ** _POWERS[3]
    offsets = np.array([[0], [size], [-size]], x.dtype)
    images, slopes = xp.vmap(lambda y: push(y, v))(x[None] + offsets * v[None])
    found, claim = (images[1] - images[2]) / (2 * offsets[1]), slopes[0]
    agrees = abs(found - claim) <= close * xp.minimum(abs(claim), abs(claim - v))
    none = xp.zeros(len(x), bool)
    return images[0], xp.if_any_orbit(~xp.all(agrees), lambda: _against(push, x, v, close)[1], none)


@probing()
def compare(
    push: Push, problem: Problem, x: Vector, origin: Vector, states: Int[Array, ""]
) -> Seen:
    """Compare the Jacobian with differences at a number of `states`.

    A map is tried along its orbit from `x`, and a field on the line from `x` halfway back to
    `origin`.
    """
    is_map, source = problem.traits.is_map, problem.traits.tangents
    is_by_hand = source == "by hand"
    against_jacobian, close = (_screened, _CLOSE_BY_HAND) if is_by_hand else (_against, _CLOSE)
    phases, last = (np.pi * scattered(len(x))).astype(x.dtype), x

    def at_one_state(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, size, moved, against, alike = carry
        size = xp.maximum(size, abs(x))
        unit = scale_of(size, least_share=0)
        direction = unit * xp.cos(phases * (1 + index).astype(x.dtype) + 1)
        if source == "differences":  # It has no other Jacobian to contradict.
            image, lies = push(x, direction)[0], False
        else:
            image, lies = against_jacobian(push, x, direction, close)  # type: ignore[assignment]
        move = image - x
        is_alike = xp.max(abs(move - moved) / unit) < _ALIKE * xp.max(abs(moved) / unit)
        x = image if is_map else x + (origin - last) / (2 * states).astype(x.dtype)
        return x, size, move, against + lies, alike + is_alike

    counts = xp.zeros(len(x), np.int32)
    first = x, abs(origin), 0 * x, counts, counts[0]
    *_, against, alike = xp.repeat_for(states, at_one_state, first)
    needed = _FEWEST_LIES if is_by_hand else xp.maximum(states // _SHARE, _FEWEST_LIES)
    return Seen(xp.max(against) >= needed, 2 * alike >= states)

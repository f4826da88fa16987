"""The Jacobian beside central differences, along arbitrary directions from a few states.

A difference of one size proves nothing, since it may straddle a jump or drown in rounding. But a
miss that stays the same from one size to the next is no accident.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base import internals
from ..._base.leaves import scattered
from ..._dynamics.problem import Problem
from ..._dynamics.simulator import WithDifferences, WithJacobian
from ..._dynamics.stepper import Map, VectorMap
from ..._tracing import walk
from ..._tracing.program import rebuilt
from .suspects import RULES

_POWERS = np.linspace(0.128, 0.447, 6)
"""Of eps: the sizes are 1e-2 to 1e-7 of the orbit's, in float64."""
_CLOSE = 0.1
_CLOSE_BY_HAND = 1e-3
"""Autodiff is exact or far off, but a slip in a formula may be slight."""
_ALIKE = 0.09
"""How much a displacement may change from step to step, in a map that barely moves."""
_SHARE = 8
"""One coordinate must be against the Jacobian at one state in so many."""


class Seen(NamedTuple):
    disagrees: Bool[Array, ""]
    barely_moves: Bool[Array, ""]
    """Whether a map's steps are much like those before, as with a flow in disguise."""


def _without_rules(operation: internals.Operation, operands: list[Any]) -> Sequence[Any]:
    """A `while` loop stays as it is: the rules in there are those of a library's solver."""
    name, bodies = internals.name_of(operation), walk.traces_in(operation)
    opened = [functools.partial(_run, body) for body in bodies]
    if name in (*RULES, "jit", "remat2"):
        return opened[0](*operands) if opened else operands
    if name == "scan" or (name == "cond" and "branches_platforms" not in operation.params):
        return rebuilt(operation, opened, operands)
    return walk.bind(operation, operands)


def _run(traced: Any, *operands: Any) -> list[Any]:
    return walk.run(traced, operands, _without_rules)


def _plainly(function: VectorMap, x: Array) -> VectorMap:
    """With the derivative of its arithmetic alone, if it has one."""
    traced = jax.make_jaxpr(function)(x)

    def plain(x: Array) -> Array:
        return _run(traced, x)[0]

    try:
        jax.make_jaxpr(lambda x: jax.jvp(plain, (x,), (x,)))(x)
    except (TypeError, ValueError, NotImplementedError, RuntimeError):
        return function
    return plain


def _against(
    function: VectorMap, x: Array, v: Array, close: float
) -> tuple[Array, Bool[Array, " n"]]:
    """The image of `x`, and the coordinates whose differences along `v` contradict the Jacobian."""
    eps = np.finfo(x.dtype).eps
    sizes = (eps**_POWERS).astype(x.dtype)[:, None]
    offsets = np.concatenate([0 * sizes[:1], sizes, -sizes])
    images, slopes = jax.vmap(lambda y: jax.jvp(function, (y,), (v,)))(x[None] + offsets * v[None])
    claim, beside, v = slopes[:1], slopes[1:].reshape(2, len(sizes), -1), v[None]
    found = jnp.subtract(*jnp.split(images[1:], 2)) / (2 * sizes)
    miss = abs(found - claim)
    # A map that barely moves has all its content in how it differs from the identity.
    scale = jnp.minimum(abs(found) + abs(claim), abs(found - v) + abs(claim - v)) / 2
    agrees = miss <= close * scale
    is_wide = ~agrees & (found != 0) & (miss * sizes > 16 * eps * (abs(images[:1]) + abs(claim)))

    def slopes_beside_are(value: Array) -> Array:
        return jnp.max(abs(beside - value[None]), axis=0) < _CLOSE * miss

    def twice(holds: Array) -> Array:
        return holds[:-1] & holds[1:]

    # The Jacobian is as wrong nearby, and not for rounding inside the function; or only here.
    all_around = slopes_beside_are(claim) & (jnp.cumsum(agrees, axis=0) == 0)
    only_here = slopes_beside_are(found) & ~jnp.any(agrees, axis=0, keepdims=True)
    stays = abs(jnp.diff(found, axis=0)) < _CLOSE * miss[1:]
    return images[0], jnp.any(stays & twice(is_wide & (all_around | only_here)), axis=0)


def compare(
    problem: Problem,
    x: Float[Array, " n"],
    origin: Float[Array, " n"],
    states: Int[Array, ""],
    *,
    heeds_rules: bool,
) -> Seen:
    """A map is tried along its orbit from `x`; a field, on the line back to `origin`."""
    stepper, is_map = problem.stepper, isinstance(problem.stepper, Map)
    function = problem.local_rule if heeds_rules else _plainly(problem.local_rule, x)
    close = _CLOSE_BY_HAND if isinstance(stepper, WithJacobian) else _CLOSE
    phases, last = (np.pi * scattered(len(x))).astype(x.dtype), x

    def at_one_state(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, size, moved, against, alike = carry
        size = jnp.maximum(size, abs(x))
        unit = jnp.where(size > 0, size, jnp.where(jnp.max(size) > 0, jnp.max(size), 1))
        direction = unit * jnp.cos(phases * (1 + index).astype(x.dtype) + 1)
        if isinstance(stepper, WithDifferences):  # It has no other Jacobian to contradict.
            image, lies = function(x), False
        else:
            image, lies = _against(function, x, direction, close)  # type: ignore[assignment]
        move = image - x
        is_alike = jnp.max(abs(move - moved) / unit) < _ALIKE * jnp.max(abs(moved) / unit)
        x = image if is_map else x + (origin - last) / (2 * states).astype(x.dtype)
        return x, size, move, against + lies, alike + is_alike

    counts = jnp.zeros(len(x), jnp.int32)
    first = x, abs(origin), 0 * x, counts, counts[0]
    *_, against, alike = jax.lax.fori_loop(0 * states, states, at_one_state, first)
    return Seen(jnp.max(against) >= jnp.maximum(states // _SHARE, 2), 2 * alike >= states)

"""This module finds a jump in a map that is really a stepped flow, such as a step and a reset.

A flow's tangent map carries its velocity at one time onto that at the next, even across a jump. So
a map that barely moves must carry each displacement onto the next. A wrapped angle breaks that for
one step. A jump whose time the Jacobian ignores breaks it for good.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from ..._base import xp
from ..._base.leaves import scattered
from ..._dynamics.problem import Problem
from ..._dynamics.state import Vector
from ..._engine.probing import Push, probing

_SLACK = 0.005
"""A displacement may miss the expected one by this share of the coordinate's typical
displacement."""
_PATIENCE = 3
"""An expected displacement is carried on for this many steps, in case the orbit comes back to
it."""
_ROUGHEST = 0.1
"""A map that moves abruptly in over this share of its steps is not a stepped flow."""

Flags = Bool[Array, " n"]


class _Carry(NamedTuple):
    t: Int[Array, ""]
    x: Vector
    before: Vector
    last: Vector
    """This is the last displacement, or the expected one wherever the last was unexpected."""
    expected: Vector
    typical: Vector
    """This is the running mean of the size of the smooth displacements."""
    slack: Vector
    """This is the miss that was allowed at the last step that went as expected."""
    calm: Vector
    """This counts the smooth steps in a row that came before any that are `astray`."""
    astray: Vector
    """This counts the steps in a row that have not gone as expected."""
    rough: Vector
    """This counts all the steps that were not smooth."""
    is_drive: Flags
    """A coordinate that reads only itself and never jumps, such as a time, may switch others."""
    is_lost: Flags
    """This is true if the last step gave up on an expected displacement, after a calm spell."""
    has_missed: Flags
    """This is true once a smooth step has followed such a loss, which shows a jump that was
    ignored."""


def _read_only_themselves(push: Push, x: Vector) -> Flags:
    probes = (2 + np.stack([scattered(len(x)), scattered(len(x) + 1)[1:]])).astype(x.dtype)
    gains = xp.vmap(lambda v: push(x, v)[1] / v)(probes)
    return abs(gains[0] - gains[1]) <= 16 * np.finfo(x.dtype).eps * abs(gains[0])


def _step(push: Push, now: _Carry) -> _Carry:
    after, carried = push(now.x, now.last)
    move, is_carried, eps = after - now.x, now.astray > 0, np.finfo(after.dtype).eps
    miss = abs(move - now.expected)
    slack = _SLACK * (now.typical + abs(now.expected)) + 64 * eps * abs(now.x)
    # With no jump, this move is the last move times the mean Jacobian along it. So the slack grows
    # by how much the Jacobian varies there.
    spread = abs(carried - now.expected)
    if not (xp.is_on_host() and (miss <= slack + spread).all()):
        spread = xp.maximum(spread, abs(push(now.x - now.last / 2, now.last)[1] - now.expected))
    slack += 1.5 * spread
    is_close = (miss <= xp.where(is_carried, 4 * now.slack, slack)) | (now.t == 0)
    undriven = xp.where(now.is_drive & is_close, now.before, now.x)
    is_needless = xp.is_on_host() and is_close.all()
    image = after if is_needless else push(undriven, move)[0]
    is_driven = ~is_close & (miss <= 2 * abs(move - (image - undriven)))
    is_smooth = is_close & (abs(move - now.last) <= xp.maximum(abs(now.last), now.typical) / 2)
    gives_up = ~(is_close | is_driven) & (now.astray + 1 >= _PATIENCE)
    is_taken = is_close | is_driven | gives_up
    last = xp.where(is_taken, move, now.expected)
    memory = xp.clip(now.t, 1, 256).astype(move.dtype)
    return _Carry(
        now.t + 1,
        after,
        now.x,
        last,
        push(now.x, last)[1],
        now.typical + is_smooth * (abs(move) - now.typical) / memory,
        xp.where(is_close & ~is_carried, slack, now.slack),
        xp.where(is_taken, (now.calm + 1) * is_smooth, now.calm),
        xp.where(is_taken, 0, now.astray + 1),
        now.rough + ~is_smooth,
        now.is_drive & ~(is_driven | gives_up),
        gives_up & (now.calm >= _PATIENCE),
        now.has_missed | (now.is_lost & is_smooth),
    )


@probing(is_long=True)
def misses_a_jump(
    push: Push, problem: Problem, x: Vector, steps: Int[Array, ""]
) -> Bool[Array, ""]:
    """Say whether the Jacobian misses a jump within `steps` steps from `x`.

    Any input or noise is held at one value.
    """

    def goes_on(now: _Carry) -> Array:
        is_flow = xp.mean(now.rough) < 2 * _ROUGHEST * now.t.astype(x.dtype) + 16
        return (now.t < steps) & is_flow

    zeros, no = [0 * x] * 7, xp.zeros(len(x), bool)
    first = _Carry(xp.zeros((), int), x, x, *zeros, _read_only_themselves(push, x), no, no)  # type: ignore[call-arg]
    end = xp.while_loop(goes_on, functools.partial(_step, push), first)
    return xp.any(end.has_missed & (end.rough < _ROUGHEST * end.t.astype(x.dtype)))

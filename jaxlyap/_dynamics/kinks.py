"""Whether a Jacobian jumps from one state to the next, as it does at the kink of a ReLU.

A change of a parameter then carries some of an orbit's states across the kink. That changes the
exponents, and autodiff has no term for it. The wrap of an angle is no such place.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax

from .._base.internals import Literal
from .._tracing import walk
from .._tracing.signature import is_own
from .integrator.finding import Facts, Found, Switch, find
from .integrator.flattening import flattened, is_relu
from .state import Vector

_ONLY_MOVE_THE_VALUE = ("rem", "atan2", "atan", "log")
_REORDER = ("sort", "top_k")
_CHANGE_THE_SLOPE = ("mul", "div", "pow", "dot_general", "gather", "dynamic_slice", "cond")
"""If one operand of these is constant in pieces, and another varies, the slope jumps."""


def _has_hidden_relu(found: Found) -> bool:
    """Say whether a ReLU lies inside a loop that was too long to be written out."""
    others = (operation for operation in found.rest if not is_own(operation))
    return any(is_relu(part) for operation in others for part, _ in walk.within(operation))


def _is_sum_of_exponentials(facts: Facts, atom: Any) -> bool:
    """Recognise the sum inside `logsumexp`, whose absolute value is never at its kink."""
    total = facts.maker(atom, "reduce_sum")
    return total is not None and facts.maker(total.invars[0], "exp") is not None


def _has_visible_kink(body: walk.Body, found: Found) -> bool:
    facts = Facts(body)
    switches = {part.outvars[0] for part in found.body.operations if isinstance(part, Switch)}
    matter, stepwise = set(map(id, found.rest)), set()
    slope_of: dict[Any, Any] = {}
    """For a value that differs from another only by something constant in pieces, that other."""

    def slope(atom: Any) -> Any:
        return slope_of.get(atom, atom) if facts.moves(atom) else None

    def keeps_the_slope(name: str, operands: Sequence[Any], moving: list[Any]) -> bool:
        if name == "select_n":
            return len(set(map(slope, operands[1:]))) == 1
        return len(moving) == 1 and (name == "add" or (name == "sub" and moving[0] is operands[0]))

    for operation in body.operations:
        name, operands = operation.primitive.name, operation.invars
        moving = list(filter(facts.moves, operands))
        has_step = any(not isinstance(atom, Literal) and atom in stepwise for atom in operands)
        if operation.outvars and operation.outvars[0] in switches and not facts.is_idle(operation):
            if name == "abs" and _is_sum_of_exponentials(facts, operands[0]):
                continue
            if facts.switch(operation)[2] or name in _REORDER:  # type: ignore[index]
                return True
            if name not in _ONLY_MOVE_THE_VALUE:
                stepwise.update(operation.outvars)
        elif not moving:
            stepwise.update(operation.outvars if has_step else ())
        elif keeps_the_slope(name, operands, moving):
            slope_of[operation.outvars[0]] = slope(moving[0])
        elif has_step and id(operation) in matter and name in ("select_n", *_CHANGE_THE_SLOPE):
            return True
    return False


def _flat_body(rule: Callable[[Vector], Any], x: Vector) -> walk.Body:
    """Trace `rule` with its inner calls written out, except those to our own flows.

    Such a flow leaves a marker in the trace, which says whether it has kinks.
    """
    example = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return walk.Body.of(flattened(rule, (example,), opens_our_own=False)[0])


def has_kink(rule: Callable[[Vector], Any], x: Vector) -> bool:
    """Whether the Jacobian of `rule` may jump. Only the shape of `x` is read."""
    body = _flat_body(rule, x)
    found = find(body, math.inf, follows_bands=False)
    return _has_hidden_relu(found) or _has_visible_kink(body, found)


def passes_over_kinks(field: Callable[[Vector], Any], x: Vector, most_kinks: float) -> bool:
    """Whether our integrator leaves any kink unfollowed, if it follows arrays up to that size."""
    found = find(_flat_body(field, x), most_kinks, follows_bands=False)
    return found.has_kinks or _has_hidden_relu(found)

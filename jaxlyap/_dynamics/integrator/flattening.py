"""The trace of a field as one list of operations, with no switch left inside a call."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ..._base import internals
from ..._base.internals import Operation, name_of
from ..._tracing import walk
from ..._tracing.signature import is_own
from ..._tracing.walk import bind
from .jumps import is_switch

_LONGEST_LOOP = 32
"""A scan of up to this many steps is written out, so that the switches in it are found."""


def _is_search(eqn: Operation) -> bool:
    """From jax 0.12, jnp.searchsorted is one operation until it is compiled."""
    return name_of(eqn) == "SearchSorted"


def holds_a_switch(eqn: Operation) -> bool:
    return any(is_switch(part) or _is_search(part) for part, _ in walk.within(eqn))


def is_relu(eqn: Operation) -> bool:
    if name_of(eqn) != "custom_jvp_call":
        return False
    return internals.settings_of(eqn)["call_jaxpr"].jaxpr.debug_info.func_name in ("relu", "relu6")


def _unrolled(run: Callable[..., list[Any]], eqn: Operation, operands: list[Any]) -> list[Any]:
    """A scan, whose operands are its constants, its carry and then what it maps over."""
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    constants, kept = internals.parts_of_scan(eqn)
    fixed = constants + kept
    carry, outputs, way = operands[constants:fixed], [], -1 if eqn.params["reverse"] else 1
    for i in range(length)[::way]:
        results = run(body, [*operands[:constants], *carry, *(x[i] for x in operands[fixed:])])
        carry = results[:kept]
        outputs.append(results[kept:])
    return [*carry, *map(jnp.stack, zip(*outputs[::way], strict=True))]


def _spelt_out(opens_our_own: bool, eqn: Operation, operands: list[Any]) -> Sequence[Any]:
    """Open up the calls, branches and short loops that hide a switch."""
    name, settings = name_of(eqn), internals.settings_of(eqn)
    run = functools.partial(walk.run, apply=functools.partial(_spelt_out, opens_our_own))
    if is_own(eqn) and not opens_our_own:
        return bind(eqn, operands)
    if name in ("jit", "remat2", "checkpoint"):
        return run(settings["jaxpr"], operands)
    if _is_search(eqn):
        return run(internals.expanded(eqn, operands), operands)
    if not holds_a_switch(eqn):
        return bind(eqn, operands)
    # Opening a function with a custom derivative loses that derivative.
    if is_relu(eqn):
        return run(settings["call_jaxpr"], operands)
    if name == "cond":
        outcomes = zip(*(run(way, operands[1:]) for way in settings["branches"]), strict=True)
        return [jax.lax.select_n(operands[0], *outcome) for outcome in outcomes]
    if name == "scan" and 0 < settings["length"] <= _LONGEST_LOOP:
        return _unrolled(run, eqn, operands)
    return bind(eqn, operands)


def flattened(
    function: Callable[..., Any], examples: Sequence[Any], opens_our_own: bool = True
) -> tuple[Any, Any]:
    """Return the trace of `function` with its inner calls written out, and its results' shapes.

    A call to one of our own steppers is written out only if this `opens_our_own`.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    spelt_out = functools.partial(_spelt_out, opens_our_own)
    flat = jax.make_jaxpr(lambda *arguments: walk.run(traced, arguments, spelt_out))(*examples)
    return flat, shapes

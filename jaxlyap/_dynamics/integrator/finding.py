"""Finding the switches in the trace of a field."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ..._base import internals
from ..._base.internals import Literal, Operation, name_of
from ..._tracing import walk
from ..._tracing.signature import NARROW
from ..._tracing.walk import Body, bind
from .jumps import COMPARISONS, KINKS, is_switch

_LONGEST_LOOP = 32
_KEEP_VALUE = ("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "copy")
_FOLDED = {"add": operator.add, "mul": operator.mul, "abs": abs}
_STEPWISE = ("sign", "floor", "ceil", "round")
_SINGULAR = ("div", "log", "rsqrt", "sqrt", "pow", "integer_pow")


def _is_search(eqn: Operation) -> bool:
    """From jax 0.12, jnp.searchsorted is one operation until it is compiled."""
    return name_of(eqn) == "SearchSorted"


def _holds_a_switch(eqn: Operation, or_kink: bool = True) -> bool:
    return any(
        (is_switch(part) and (or_kink or part.primitive.name not in KINKS)) or _is_search(part)
        for part, _ in walk.within(eqn)
    )


def has_switches(body: Body) -> bool:
    """Anywhere in it, whatever they depend on."""
    return any(map(_holds_a_switch, body.operations))


def _run(traced: Any, operands: Sequence[Any], opens_rules: bool) -> list[Any]:
    return walk.run(traced, operands, functools.partial(_spelt_out, opens_rules=opens_rules))


def _unrolled(eqn: Operation, operands: list[Any], run: Callable[..., list[Any]]) -> list[Any]:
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


def _spelt_out(eqn: Operation, operands: list[Any], opens_rules: bool) -> Sequence[Any]:
    """Open up the calls, branches and short loops that hide a switch."""
    name, settings = name_of(eqn), internals.settings_of(eqn)
    run = functools.partial(_run, opens_rules=opens_rules)
    if name in ("jit", "remat2", "checkpoint"):
        return run(settings["jaxpr"], operands)
    if _is_search(eqn):
        return run(internals.expanded(eqn, operands), operands)
    if not _holds_a_switch(eqn):
        return bind(eqn, operands)
    if name == "custom_jvp_call":
        is_relu = settings["call_jaxpr"].jaxpr.debug_info.func_name in ("relu", "relu6")
        if is_relu or opens_rules:
            return run(settings["call_jaxpr"], operands)
    if name == "cond":
        outcomes = zip(*(run(way, operands[1:]) for way in settings["branches"]), strict=True)
        return [jax.lax.select_n(operands[0], *outcome) for outcome in outcomes]
    if name == "scan" and 0 < settings["length"] <= _LONGEST_LOOP:
        return _unrolled(eqn, operands, run)
    return bind(eqn, operands)


def flattened(
    function: Callable[..., Any], examples: Sequence[Any], opens_rules: bool
) -> tuple[Any, Any]:
    """The trace as one list of operations, with the shapes of its results.

    Opening a function with a custom derivative loses that derivative.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    return jax.make_jaxpr(lambda *arguments: _run(traced, arguments, opens_rules))(
        *examples
    ), shapes


def _is_real(aval: Any) -> bool:
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.inexact)


class _Facts:
    """What is known of each value, from one pass over the operations."""

    def __init__(self, body: Body):
        self.depends: set[Any] = set(body.arguments)
        self.varies = set(self.depends)
        """Of the values that depend on the arguments, those that move while modes are frozen."""
        self.numbers: dict[Any, float] = {}
        self.magnitudes: set[Any] = set()
        """Never negative, such as an absolute value or a sum of squares."""
        self.singular: set[Any] = set()
        self.bands: dict[Any, set[int]] = {}
        """For a truth value, the tests for a narrow band that it comes from."""
        self.guards: set[int] = set()
        self.tests_for_zero: dict[Any, Any] = {}
        self.idle: set[int] = set()
        """Each where(x == 0, 0, x), as in jnp.interp. It hides x's motion on the surface."""
        for eqn in body.operations:
            self._learn(eqn)

    def number(self, atom: Any) -> float:
        if isinstance(atom, Literal):
            return float(atom.val) if atom.aval.dtype.kind in "fi" else math.nan  # type: ignore[attr-defined]
        return self.numbers.get(atom, math.nan)

    def _band(self, eqn: Operation) -> float:
        """The c of an operation on a magnitude and c; NaN for any other."""
        for a, b in (eqn.invars, eqn.invars[::-1]):
            if not isinstance(a, Literal) and a in self.magnitudes:
                return self.number(b)
        return math.nan

    def _learn(self, eqn: Operation) -> None:
        name, inputs = eqn.primitive.name, [a for a in eqn.invars if not isinstance(a, Literal)]
        if not self.depends.intersection(inputs):
            if name in _KEEP_VALUE or name in _FOLDED:
                fold: Any = _FOLDED.get(name, float)
                self.numbers[eqn.outvars[0]] = fold(*map(self.number, eqn.invars))
            return
        self.depends.update(eqn.outvars)
        if self.varies.intersection(inputs) and name not in _STEPWISE:
            self.varies.update(v for v in eqn.outvars if _is_real(v.aval))
        is_even = name == "integer_pow" and eqn.params["y"] % 2 == 0
        is_square = name in ("mul", "dot_general") and eqn.invars[0] is eqn.invars[1]
        keeps = name in ("add", "reduce_sum", *_KEEP_VALUE) and self.magnitudes.issuperset(inputs)
        if name in ("abs", "square", "sqrt") or is_even or is_square or keeps:
            self.magnitudes.update(eqn.outvars)
        if self.singular.intersection(inputs) or (name in _SINGULAR and self._can_blow_up(eqn)):
            self.singular.update(eqn.outvars)
        if name == "eq" and self.number(eqn.invars[1]) == 0:
            self.tests_for_zero[eqn.outvars[0]] = eqn.invars[0]
        elif name == "select_n" and self.tests_for_zero.get(inputs[0]) is eqn.invars[1]:
            self.idle |= {id(eqn)} if self.number(eqn.invars[2]) == 0 else set()
        bands = set().union(*(self.bands.get(atom, ()) for atom in inputs))
        if name == "select_n" and eqn.outvars[0] in self.singular:
            self.guards |= bands
        elif name in (*COMPARISONS, "max", "min") and 0 <= (c := self._band(eqn)) <= NARROW:
            bands = {id(eqn)}
            self.guards |= bands if c == 0 or name in KINKS else set()
        if getattr(eqn.outvars[0].aval, "dtype", None) == jnp.bool or name in _KEEP_VALUE:
            self.bands[eqn.outvars[0]] = bands

    def _can_blow_up(self, eqn: Operation) -> bool:
        atom = eqn.invars[eqn.primitive.name == "div"]
        return not isinstance(atom, Literal) and atom in self.varies and eqn.params.get("y", -1) < 0


def find(body: Body, most_kinks: float) -> tuple[set[int], set[int], bool]:
    """The ids of the operations that depend on the arguments, matter to the results, and switch.

    Stopping on a guard would evaluate the field right at the singularity that it keeps away from.
    Also gives the ids of selections that merely pass on their first case, and whether a loop or a
    custom derivative that stayed closed may hide a jump.
    """
    facts, found, may_hide = _Facts(body), set(), False
    needed = {atom for atom in body.results if not isinstance(atom, Literal)}
    for eqn in reversed(body.operations):
        inputs, name = {a for a in eqn.invars if not isinstance(a, Literal)}, eqn.primitive.name
        is_guard = id(eqn) in facts.guards
        if needed.isdisjoint(eqn.outvars):
            continue
        if not is_guard:
            needed |= inputs
            is_kept = name not in KINKS or eqn.outvars[0].aval.size <= most_kinks  # type: ignore[attr-defined]
            if is_switch(eqn) and is_kept and inputs & facts.varies:
                found.add(id(eqn))
            elif inputs & facts.depends and not is_switch(eqn):
                may_hide |= _holds_a_switch(eqn, or_kink=False)
        elif name in KINKS:
            needed |= inputs
    return found, facts.idle, may_hide

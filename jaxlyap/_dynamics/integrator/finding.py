"""Finding the switches in the trace of a field."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..._base.internals import Literal, Operation
from ..._tracing.signature import NARROW
from ..._tracing.walk import Body
from .jumps import COMPARISONS, JUMPS, KINKS, Rule, arctan_of_quotient, is_switch

_KEEP_VALUE = ("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "copy")
_FOLDED = {"add": operator.add, "mul": operator.mul, "abs": abs}
_STEPWISE = ("sign", "floor", "ceil", "round")
_SINGULAR = ("div", "log", "rsqrt", "sqrt", "pow", "integer_pow")
_CHOOSING = ("max", "min", "reduce_max", "reduce_min", "sort", "top_k")


class Switch(NamedTuple):
    """Takes the place of an operation in a trace."""

    rule: Rule
    invars: Sequence[Any]
    outvars: Sequence[Any]


class Found(NamedTuple):
    body: Body
    """With a `Switch` for each operation that matters to the results, and switches."""
    has_switches: bool
    has_kinks: bool
    """That were left as they are."""
    rest: list[Operation]
    """The other operations that matter, and vary while the switches are frozen."""
    bands: list[tuple[Any, float]]
    """Of the guards: each magnitude, and the width that it is compared with."""


def _is_real(aval: Any) -> bool:
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.inexact)


def _variables(eqn: Operation | Switch) -> set[Any]:
    return {atom for atom in eqn.invars if not isinstance(atom, Literal)}


def _is_square(eqn: Operation) -> bool:
    name = eqn.primitive.name
    is_product = name in ("mul", "dot_general") and eqn.invars[0] is eqn.invars[1]
    return name == "square" or is_product or (name == "integer_pow" and eqn.params["y"] == 2)


class Facts:
    """What is known of each value, from one pass over the operations."""

    def __init__(self, body: Body):
        self.depends: set[Any] = set(body.arguments)
        self.varies = set(self.depends)
        """Of the values that depend on the arguments, those that move while modes are frozen."""
        self.makers: dict[Any, Operation] = {}
        self.numbers: dict[Any, float] = {}
        self.magnitudes: set[Any] = set()
        """Never negative, such as an absolute value or a sum of squares."""
        self.singular: set[Any] = set()
        self.bands: dict[Any, set[int]] = {}
        """For a truth value, the tests for a narrow band that it comes from."""
        self.guards: set[int] = set()
        """The tests that may only be there to keep a formula from its singularity."""
        for eqn in body.operations:
            self._learn(eqn)

    def number(self, atom: Any) -> float:
        if isinstance(atom, Literal):
            return float(atom.val) if atom.aval.dtype.kind in "fi" else math.nan  # type: ignore[attr-defined]
        return self.numbers.get(atom, math.nan)

    def moves(self, atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in self.varies

    def maker(self, atom: Any, *names: str) -> Operation | None:
        """The operation that made a value, whatever shape it has been given since."""
        eqn = None if isinstance(atom, Literal) else self.makers.get(atom)
        if eqn is None or eqn.primitive.name in names:
            return eqn
        is_lone = eqn.primitive.name == "reduce_sum" and eqn.invars[0].aval.size == atom.aval.size
        is_kept = is_lone or eqn.primitive.name in _KEEP_VALUE
        return self.maker(eqn.invars[0], *names) if is_kept else None

    def band(self, eqn: Operation) -> tuple[Any, float]:
        """For an operation on a magnitude and a number, those two; else the number is NaN."""
        for a, b in (eqn.invars, eqn.invars[::-1]):
            if not isinstance(a, Literal) and a in self.magnitudes:
                return a, self.number(b)
        return None, math.nan

    def _learn(self, eqn: Operation) -> None:
        name, inputs = eqn.primitive.name, _variables(eqn)
        if not eqn.outvars or not self.depends & inputs:
            if name in _KEEP_VALUE or name in _FOLDED:
                fold: Any = _FOLDED.get(name, float)
                self.numbers[eqn.outvars[0]] = fold(*map(self.number, eqn.invars))
            return
        self.depends.update(eqn.outvars)
        self.makers.update(dict.fromkeys(eqn.outvars, eqn))
        if self.varies & inputs and name not in _STEPWISE:
            self.varies.update(v for v in eqn.outvars if _is_real(v.aval))
        is_even = _is_square(eqn) or (name == "integer_pow" and eqn.params["y"] % 2 == 0)
        is_sum = name in ("add", "reduce_sum", *_KEEP_VALUE) and len(inputs) == len(eqn.invars)
        if name in ("abs", "sqrt") or is_even or (is_sum and inputs <= self.magnitudes):
            self.magnitudes.update(eqn.outvars)
        if self.singular & inputs or (name in _SINGULAR and self._can_blow_up(eqn)):
            self.singular.update(eqn.outvars)
        bands = set().union(*(self.bands.get(atom, ()) for atom in inputs))
        if name == "select_n" and eqn.outvars[0] in self.singular:
            self.guards |= bands
        elif name in (*COMPARISONS, "max", "min") and 0 <= (c := self.band(eqn)[1]) <= NARROW:
            bands = {id(eqn)}
            self.guards |= bands if c == 0 or name in KINKS else set()
        if getattr(eqn.outvars[0].aval, "dtype", None) == jnp.bool or name in _KEEP_VALUE:
            self.bands[eqn.outvars[0]] = bands

    def _can_blow_up(self, eqn: Operation) -> bool:
        return self.moves(eqn.invars[eqn.primitive.name == "div"]) and eqn.params.get("y", -1) < 0

    def is_idle(self, eqn: Operation) -> bool:
        """For where(x == 0, 0, x), as in jnp.interp. It hides x's motion on the surface."""
        test = eqn.primitive.name == "select_n" and self.maker(eqn.invars[0], "eq")
        if not test or test.invars[0] is not eqn.invars[1]:
            return False
        return self.number(test.invars[1]) == 0 == self.number(eqn.invars[2])

    def switch(self, eqn: Operation) -> tuple[Rule, Sequence[Any], bool] | None:
        """Its rule, the operands of that, and whether it is a mere kink."""
        name, operands, size = eqn.primitive.name, eqn.invars, _size(eqn.outvars[0])
        if name == "sqrt":
            inner = self.maker(operands[0], "mul", "dot_general", "square", "integer_pow")
            if inner and _is_square(inner) and _size(inner.invars[0]) == size:
                return KINKS["abs"], inner.invars[:1], True
        elif name == "atan":
            inner = self.maker(operands[0], "div")
            if inner and self.moves(inner.invars[1]) and _size(inner.outvars[0]) == size:
                return arctan_of_quotient, inner.invars, False
        elif name == "eq" and all(map(self.moves, operands)):
            if any(self.maker(atom, *_CHOOSING) for atom in operands):
                return (lambda decide, a, b: decide.equal(a, b)), operands, False
        elif is_switch(eqn):
            return functools.partial((JUMPS | KINKS)[name], **eqn.params), operands, name in KINKS
        return None


def _size(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def find(body: Body, most_kinks: float, follows_bands: bool) -> Found:
    """Stopping on a guard would evaluate the field at the singularity that it keeps away from."""
    facts, operations, rest, bands = Facts(body), [], [], []
    needed = {atom for atom in body.results if not isinstance(atom, Literal)}
    # A kink matters only where a slope is taken, and so not in the maximum that softmax subtracts.
    sloped, has_switches, has_kinks = set(needed), False, False
    for eqn in reversed(body.operations):
        operations.append(eqn)
        if needed.isdisjoint(eqn.outvars):
            continue
        name, is_sloped = eqn.primitive.name, not sloped.isdisjoint(eqn.outvars)
        switch = facts.switch(eqn) if _variables(eqn) & facts.varies else None
        if id(eqn) in facts.guards and not (follows_bands and facts.band(eqn)[1] > 0):
            bands.append(facts.band(eqn))
            if name not in KINKS:
                continue
            switch = None
        if switch and (not switch[2] or (is_sloped and _size(eqn.outvars[0]) <= most_kinks)):
            operations[-1], has_switches = Switch(*switch[:2], eqn.outvars), True
        elif facts.is_idle(eqn):
            operations[-1] = Switch(lambda _, x: x, eqn.invars[1:2], eqn.outvars)
        elif facts.moves(eqn.invars[1]) if name == "div" else _variables(eqn) & facts.varies:
            rest.append(eqn)
            has_kinks |= bool(switch) and is_sloped
        needed |= _variables(operations[-1])
        if is_sloped and name != "stop_gradient":
            sloped |= _variables(operations[-1])
    return Found(body._replace(operations=operations[::-1]), has_switches, has_kinks, rest, bands)

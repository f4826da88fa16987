"""The one way to go through a jaxpr: to run it again, or to look at what it holds."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax

from .._backend import joining, meshes, sine
from .._base import internals
from .._base.internals import ClosedJaxpr, Jaxpr, Literal, Operation

Apply = Callable[[Operation, list[Any]], Sequence[Any]]
"""Carries out one operation on its operands."""
_TURNS = 100
"""A guess, for a loop whose length depends on the data."""


class Body(NamedTuple):
    """A jaxpr without the arrays that it was traced with, which a cache must not keep alive."""

    constants: Sequence[Any]
    arguments: Sequence[Any]
    operations: Sequence[Operation]
    results: Sequence[Any]

    @classmethod
    def of(cls, traced: Any) -> "Body":
        jaxpr = internals.jaxpr_and_constants(traced)[0]
        return cls(jaxpr.constvars, jaxpr.invars, jaxpr.eqns, jaxpr.outvars)


def traces_in(operation: Operation) -> list[Any]:
    """The bodies of its loops, branches and calls, in the order of their names."""
    settings = (value for _, value in sorted(internals.settings_of(operation).items()))
    items = (item for value in settings for item in (value if type(value) is tuple else [value]))
    return [item for item in items if isinstance(item, Jaxpr | ClosedJaxpr)]


def within(operation: Operation, repeats: float = 1) -> Iterator[tuple[Operation, float]]:
    """It and every operation nested in it, with about how often each is carried out."""
    yield operation, repeats
    turns = _TURNS if operation.primitive.name == "while" else operation.params.get("length", 1)
    for traced in traces_in(operation):
        for inner in traced.eqns:
            yield from within(inner, repeats * turns)


def work(body: Body) -> float:
    """Roughly how many numbers a run computes. It only ever chooses between equivalent ways."""

    def numbers(operation: Operation) -> int:
        if traces_in(operation) or operation.primitive.name.startswith("dynamic_"):
            return 1
        atoms = (*operation.invars, *operation.outvars)
        return max((math.prod(getattr(atom.aval, "shape", ())) for atom in atoms), default=0)

    return sum(numbers(op) * times for top in body.operations for op, times in within(top))


def bind(operation: Operation, operands: list[Any]) -> Sequence[Any]:
    if meshes.only_retypes(operation):
        return operands
    settings = operation.params
    if meshes.needs_retyping(operation):
        if internals.is_object_with_rule(operation):
            return _with_rule_retyped(operation, operands)
        settings = internals.with_each_trace(operation, _retyped)
    with meshes.as_traced(operation):
        return internals.apply(operation, operands, settings)


def bind_for_speed(operation: Operation, operands: list[Any]) -> Sequence[Any]:
    faster = sine.faster(operation, operands) or joining.faster(operation, operands)
    return faster or bind(operation, operands)


def _with_rule_retyped(operation: Operation, operands: list[Any]) -> Sequence[Any]:
    """An operation that is an object keeps its types, so a new one takes its place."""

    def rule(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        both = run(internals.rule_of_object(operation), [*primals, *tangents])
        return both[: len(both) // 2], both[len(both) // 2 :]

    again = jax.custom_jvp(lambda *operands: run(traces_in(operation)[0], operands))
    again.defjvp(rule)
    return again(*operands)


def _retyped(setting: Any) -> Any:
    """The body of a loop or branch, traced again, for operands that have shed their mesh types."""
    if isinstance(setting, jax.sharding.NamedSharding):
        return meshes.unplaced(setting)
    if not isinstance(setting, Jaxpr | ClosedJaxpr):
        return setting
    examples = (meshes.plain_type(variable.aval) for variable in Body.of(setting).arguments)
    traced = jax.make_jaxpr(lambda *arguments: run(setting, arguments))(*examples)
    return traced if isinstance(setting, ClosedJaxpr) else traced.jaxpr


def evaluate(
    body: Body,
    constants: Sequence[Any],
    arguments: Sequence[Any],
    apply: Apply = bind,
    literal: Callable[[Any], Any] = lambda atom: atom.val,
) -> list[Any]:
    values = dict(zip((*body.constants, *body.arguments), (*constants, *arguments), strict=True))

    def value(atom: Any) -> Any:
        return literal(atom) if isinstance(atom, Literal) else values[atom]

    for operation in body.operations:
        results = apply(operation, list(map(value, operation.invars)))
        values.update(zip(operation.outvars, results, strict=True))
    return list(map(value, body.results))


def run(traced: Any, arguments: Sequence[Any], apply: Apply = bind) -> list[Any]:
    """With the constants that it was traced with."""
    return evaluate(Body.of(traced), internals.jaxpr_and_constants(traced)[1], arguments, apply)

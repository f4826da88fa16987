"""A trace that can be run again, on new arguments and with new values for all that it reads.

Its operations, shapes and whole numbers are compiled, and are the key of the cache. The arrays and
real numbers that the function closes over are arguments. Three kinds of real number are compiled in
all the same: a simple power such as `** 0.5`, which is far faster so; a number up to 1e-3 that is
compared or selected, by which a guard is told from a switch; and those in a custom derivative.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base import internals
from .._base.internals import Operation
from .signature import Number, Signature, is_open, is_real, read, read_once
from .walk import Apply, Body, bind, evaluate, traces_in


class Captured(NamedTuple):
    """What a function reads besides its arguments."""

    arrays: list[Array]
    numbers: list[Array]


def _evaluate(body: Body, captured: Iterator[Any], arguments: Sequence[Any], apply: Apply) -> Any:
    """Draws on `captured` in the order in which `signature.read` lists it."""

    def inner(how: Apply, traced: Any) -> Callable[..., list[Any]]:
        own = list(itertools.islice(captured, len(read_once(traced)[1])))
        return lambda *operands: _evaluate(Body.of(traced), iter(own), operands, how)

    def step(operation: Operation, operands: list[Any]) -> Sequence[Any]:
        if not is_open(operation):
            return apply(operation, operands)
        how = apply if operation.primitive.name == "jit" else bind
        return rebuilt(operation, [inner(how, traced) for traced in traces_in(operation)], operands)

    constants = list(itertools.islice(captured, len(body.constants)))
    return evaluate(
        body, constants, arguments, step, lambda atom: next(captured) if is_real(atom) else atom.val
    )


def rebuilt(operation: Operation, bodies: Sequence[Callable[..., Any]], operands: list[Any]) -> Any:
    """A call, a branch or a loop, with other functions for its bodies."""
    name, settings = operation.primitive.name, operation.params
    if name == "cond":
        return lax.switch(operands[0], bodies, *operands[1:])
    if name == "while":
        (turn, test), tested = bodies, settings["cond_nconsts"]
        fixed = tested + settings["body_nconsts"]
        return lax.while_loop(
            lambda carry: test(*operands[:tested], *carry)[0],
            lambda carry: turn(*operands[tested:fixed], *carry),
            operands[fixed:],
        )
    if name == "scan":
        fixed, carried = internals.parts_of_scan(operation)

        def one(carry: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
            results = bodies[0](*operands[:fixed], *carry, *items)
            return results[:carried], results[carried:]

        how = {name: settings[name] for name in ("length", "reverse", "unroll")}
        carry, stacked = lax.scan(
            one, operands[fixed:][:carried], operands[fixed:][carried:], **how
        )
        return [*carry, *stacked]
    if name == "remat2":
        return jax.checkpoint(bodies[0], policy=settings["policy"])(*operands)
    return bodies[0](*operands)


@dataclasses.dataclass(frozen=True)
class Program:
    """Two programs are equal if they compute the same, so one is a key for compiled code."""

    signature: Signature
    structure: Any
    """Of the results."""
    body: Body = dataclasses.field(compare=False)
    slots: tuple[Number | None, ...] = dataclasses.field(compare=False)
    """For each thing that it reads: a number, or None for an array."""

    def __repr__(self) -> str:
        return f"Program({self.signature.code}, {self.signature.fixed})"

    def __call__(self, captured: Captured, arguments: Sequence[Any], apply: Apply = bind) -> Any:
        arrays, numbers = map(iter, captured)

        def value(slot: Number | None) -> Any:
            if slot is None:
                return next(arrays)
            return slot.value if slot.is_fixed else next(numbers)

        with internals.classic_scan():
            results = _evaluate(self.body, map(value, self.slots), arguments, apply)
        return jax.tree.unflatten(self.structure, map(jax.numpy.asarray, results))


def record(function: Callable[..., Any], examples: Sequence[Any]) -> tuple[Program, Captured]:
    """Trace a function of arrays now, whatever JAX remembers of it."""
    structures = []

    def flat(*arguments: Array) -> list[Any]:
        leaves, structure = jax.tree.flatten(function(*arguments))
        structures.append(structure)
        return leaves

    with internals.classic_scan():
        traced = jax.make_jaxpr(flat)(*examples)
        signature, found = read(traced)
    slots = tuple(item if isinstance(item, Number) else None for item in found)
    captured = Captured(
        [item for item in found if not isinstance(item, Number)],
        [np.array(slot.value, slot.dtype) for slot in slots if slot and not slot.is_fixed],  # type: ignore[misc]
    )
    return Program(signature, structures.pop(), Body.of(traced), slots), captured

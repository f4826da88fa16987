"""These records describe a reversible loop to its derivative and batching rules."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._base import internals

Arrays = list[Array]
Moving = dict[int, Array]
"""This maps the place of an operand to its tangent or cotangent, unless that is known to be 0."""


class Checkpoint(NamedTuple):
    """A checkpoint holds a state of the loop, and the number of turns that have led to it."""

    turns: Int[Array, ""]
    state: Arrays


def replaced(arrays: Sequence[Array], changed: Moving) -> Arrays:
    return [changed.get(place, array) for place, array in enumerate(arrays)]


class Bound(NamedTuple):
    """A bound loop holds the traces of the functions given to `while_loop`, and their operands."""

    redo: Any
    """This is the trace of `turn`."""
    decide: Any
    """This is the trace of `deciding`, or None."""
    test: Any
    """This is the trace of `goes_on`."""
    state: Arrays
    read: Arrays
    """`turn` closes over these arrays; `deciding` and `goes_on` close over the next two lists."""
    read_to_decide: Arrays
    read_to_test: Arrays
    most_turns: int

    @classmethod
    def of(cls, operands: Sequence[Any], bodies: Any, sizes: Any, most_turns: int) -> "Bound":
        remaining = iter(operands)
        parts = [[next(remaining) for _ in range(size)] for size in sizes]
        return cls._make([*bodies, *parts, most_turns])

    @property
    def inputs(self) -> Arrays:
        """Return the operands that may have tangents."""
        return [*self.state, *self.read]

    @property
    def operands(self) -> Arrays:
        return [*self.inputs, *self.read_to_decide, *self.read_to_test]

    @property
    def start(self) -> Checkpoint:
        return Checkpoint(jnp.int32(0), self.state)

    def with_operands(self, operands: Sequence[Any]) -> "Bound":
        sizes = map(len, (self.state, self.read, self.read_to_decide, self.read_to_test))
        return self.of(operands, (self.redo, self.decide, self.test), sizes, self.most_turns)

    def goes_on(self, state: Arrays) -> Bool[Array, ""]:
        return internals.evaluated(self.test, *self.read_to_test, *state)[0]

    def turn(self, state: Arrays, decision: Sequence[Array] = ()) -> Arrays:
        return internals.evaluated(self.redo, *self.read, *state, *decision)

    def deciding(self, state: Arrays) -> tuple[Arrays, Arrays]:
        if self.decide is None:
            return self.turn(state), []
        both = internals.evaluated(self.decide, *self.read_to_decide, *state)
        return both[: len(state)], both[len(state) :]

    def linearised_at(
        self, state: Arrays, decision: Sequence[Array], moving: Sequence[int]
    ) -> tuple[Callable[[Moving], tuple[Moving, Arrays]], Moving]:
        """Return a turn as a function of its `moving` inputs, and the values of those."""
        inputs, size = [*state, *self.read], len(state)

        def of_moving(changed: Moving) -> tuple[Moving, Arrays]:
            moved = replaced(inputs, changed)
            after = self._replace(read=moved[size:]).turn(moved[:size], decision)
            return {place: after[place] for place in moving if place < size}, after

        return of_moving, {place: inputs[place] for place in moving}

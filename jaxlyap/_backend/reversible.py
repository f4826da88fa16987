"""A while loop with derivatives of every order in both modes, which cost only the turns it takes.

JAX's own loop has no reverse mode, and one that is padded to a fixed length pays for all of that.
Here the tangent of a loop is an operation of its own. Its transpose runs the loop again, keeps the
last few states, and goes back through them. Both are made of this same loop, so they can be
differentiated in their turn.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .._base import internals
from .._base.internals import Zero, unvmap_any, unvmap_max
from .batching import batch_size
from .modes import default_promotion

State = TypeVar("State")
Arrays = list[Array]
Moving = dict[int, Array]
"""The tangents or cotangents that are not known to be zero, by the places of their primals."""

_KEPT = 64
"""Reverse mode keeps the states of so many turns. A longer loop is halved until its parts fit."""


def while_loop(
    goes_on: Callable[[State], Bool[Array, ""]],
    turn: Callable[..., State],
    state: State,
    most_turns: int,
    deciding: Callable[[State], tuple[State, PyTree]] | None = None,
) -> State:
    """Repeat `state = turn(state)` while `goes_on(state)`, which must end within `most_turns`.

    Under `vmap` all members go on while any does, so a turn must leave a finished one as it is.

    A loop that makes decisions, such as the length of a step, gives `deciding` as well. That takes
    each turn, and also returns what it decided. Only `turn(state, decision)` is differentiated.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(_strongly_typed, state))
    state = jax.tree.unflatten(structure, leaves)
    test, of_test, _ = internals.opened(lambda state: unvmap_any(goes_on(state)), state)
    unused: Any = None, [], [state]
    decide, of_decide, (_, *decision) = internals.opened(deciding, state) if deciding else unused
    redo, of_redo, _ = internals.opened(turn, state, *decision)
    operands = *leaves, *of_redo, *of_decide, *of_test
    sizes = len(leaves), len(of_redo), len(of_decide), len(of_test)
    results = _loop.bind(*operands, bodies=(redo, decide, test), sizes=sizes, most_turns=most_turns)
    return jax.tree.unflatten(structure, results)


def is_loop(primitive: Any, *_: Any, **__: Any) -> bool:
    """This policy for `jax.checkpoint` keeps the result of the loop, which is small and slow."""
    return primitive is _loop


def _strongly_typed(leaf: Any) -> Array:
    return jnp.asarray(leaf, jnp.result_type(leaf))


def _at(arrays: Sequence[Array], changed: Moving) -> Arrays:
    return [changed.get(place, array) for place, array in enumerate(arrays)]


class _Bound(NamedTuple):
    """A loop with its operands. Tangents are numbered as `state + read` is."""

    redo: Any
    decide: Any
    test: Any
    """These are the traces of `turn`, of `deciding` or else None, and of `goes_on`."""
    state: Arrays
    read: Arrays
    """The arrays that a differentiated turn reads besides the state."""
    of_decide: Arrays
    of_test: Arrays
    most_turns: int

    @classmethod
    def of(cls, operands: Sequence[Any], bodies: Any, sizes: Any, most_turns: int) -> "_Bound":
        remaining = iter(operands)
        parts = [[next(remaining) for _ in range(size)] for size in sizes]
        return cls._make([*bodies, *parts, most_turns])

    def goes_on(self, state: Arrays) -> Bool[Array, ""]:
        return internals.evaluated(self.test, *self.of_test, *state)[0]

    def turn(self, state: Arrays, decision: Sequence[Array] = ()) -> Arrays:
        return internals.evaluated(self.redo, *self.read, *state, *decision)

    def deciding(self, state: Arrays) -> tuple[Arrays, Arrays]:
        if self.decide is None:
            return self.turn(state), []
        both = internals.evaluated(self.decide, *self.of_decide, *state)
        return both[: len(state)], both[len(state) :]

    def linearised_at(
        self, state: Arrays, decision: Sequence[Array], moving: Sequence[int]
    ) -> tuple[Callable[[Moving], tuple[Moving, Arrays]], Moving]:
        """Return a turn as a function of its `moving` inputs, and the values of those."""
        inputs, size = [*state, *self.read], len(state)

        def of_moving(changed: Moving) -> tuple[Moving, Arrays]:
            moved = _at(inputs, changed)
            after = self._replace(read=moved[size:]).turn(moved[:size], decision)
            return {place: after[place] for place in moving if place < size}, after

        return of_moving, {place: inputs[place] for place in moving}

    def repeated(
        self, goes_on: Callable[..., Any], turn: Callable[..., Any], deciding: Any, state: State
    ) -> State:
        """Run a loop that is made from this one, and that makes decisions only if this does."""
        deciding = None if self.decide is None else deciding
        return while_loop(goes_on, turn, state, self.most_turns, deciding)


@default_promotion()
def _run(*operands: Array, **settings: Any) -> Arrays:
    loop = _Bound.of(operands, **settings)
    return lax.while_loop(loop.goes_on, lambda state: loop.deciding(state)[0], loop.state)


def _effects(bodies: Any) -> frozenset[Any]:
    return frozenset().union(*(body.effects for body in bodies if body is not None))


def _loop_types(*types: Any, bodies: Any, sizes: Any, most_turns: int) -> Any:
    return list(types[: sizes[0]]), _effects(bodies)


@default_promotion()
def _batched_loop(operands: Sequence[Array], axes: Sequence[Any], **settings: Any) -> Any:
    loop, axes_of = _Bound.of(operands, **settings), _Bound.of(axes, **settings)
    size, its_axes = batch_size(operands, axes), axes_of[4:7]

    def mapped(method: Callable[..., Any], out_axes: int | None = 0) -> Callable[..., Any]:
        def of_one(read: Any, *arguments: Any) -> Any:
            return method(_Bound._make([*loop[:4], *read, loop.most_turns]), *arguments)

        def of_batch(*arguments: Any) -> Any:
            in_axes = its_axes, *[0] * len(arguments)
            return jax.vmap(of_one, in_axes, out_axes, axis_size=size)(loop[4:7], *arguments)

        return of_batch

    pairs = zip(loop.state, axes_of.state, strict=True)
    state = [internals.batch_in_front(array, axis, size) for array, axis in pairs]
    bodies = mapped(_Bound.goes_on, None), mapped(_Bound.turn), mapped(_Bound.deciding)
    return loop.repeated(*bodies, state), [0] * len(state)


def _all_moving(loop: _Bound, tangents: Sequence[Any]) -> tuple[int, ...]:
    """Return the places of the inputs that have a tangent at first, or that gain one in a turn."""
    size, count = len(loop.state), len(loop.state) + len(loop.read)
    moves = [not isinstance(tangent, Zero) for tangent in tangents[:count]]
    decisions = [False] * (len(loop.redo.in_avals) - count)
    while True:
        after = internals.results_that_move(loop.redo, moves[size:] + moves[:size] + decisions)
        state = [old or new for old, new in zip(moves[:size], after, strict=True)]
        if state == moves[:size]:
            return tuple(place for place in range(count) if moves[place])
        moves[:size] = state


@default_promotion()
def _loop_jvp(operands: Sequence[Array], tangents: Sequence[Any], **settings: Any) -> Any:
    loop, results = _Bound.of(operands, **settings), _loop.bind(*operands, **settings)
    moving = _all_moving(loop, tangents)
    given = (internals.instantiated(tangents[place]) for place in moving)
    found = iter(_tangent.bind(*operands, *given, moving=moving, **settings))
    return results, [
        next(found) if place in moving else Zero(jax.typeof(result).to_tangent_aval())
        for place, result in enumerate(results)
    ]


@default_promotion()
def _pushed(*operands: Array, moving: tuple[int, ...], **settings: Any) -> Arrays:
    """Return the tangents of the last state. The operands end with those of the inputs."""
    loop = _Bound.of(operands, **settings)
    given = dict(zip(moving, operands[sum(settings["sizes"]) :], strict=True))

    def turn(both: tuple[Arrays, Moving], decision: Sequence[Array] = ()) -> tuple[Arrays, Moving]:
        function, at = loop.linearised_at(both[0], decision, moving)
        _, tangents, state = jax.jvp(function, (at,), (given | both[1],), has_aux=True)
        return state, tangents

    def deciding(both: tuple[Arrays, Moving]) -> tuple[tuple[Arrays, Moving], Arrays]:
        state, decision = loop.deciding(both[0])
        return (state, turn(both, decision)[1]), decision

    first = loop.state, {place: given[place] for place in moving if place < len(loop.state)}
    return jax.tree.leaves(loop.repeated(lambda b: loop.goes_on(b[0]), turn, deciding, first)[1])


def _tangent_types(*types: Any, moving: tuple[int, ...], bodies: Any, sizes: Any, **_: Any) -> Any:
    return [types[place] for place in moving if place < sizes[0]], _effects(bodies)


@default_promotion()
def _batched_tangent(
    operands: Sequence[Array], axes: Sequence[Any], *, moving: tuple[int, ...], **settings: Any
) -> Any:
    """Return the tangent of the batched loop. What all members share stays shared."""
    size, count = batch_size(operands, axes), sum(settings["sizes"])
    arrays, axes, carried = list(operands), list(axes), settings["sizes"][0]
    for given, place in enumerate(moving, count):
        if place < carried or axes[place] is not None or axes[given] is not None:
            for i in (place, given):
                arrays[i], axes[i] = internals.batch_in_front(arrays[i], axes[i], size), 0

    def last_state(changed: Moving) -> Arrays:
        state = _batched_loop(_at(arrays[:count], changed), axes[:count], **settings)[0]
        return [state[place] for place in moving if place < carried]

    at = {place: arrays[place] for place in moving}
    tangents = jax.jvp(last_state, (at,), (dict(zip(moving, arrays[count:], strict=True)),))[1]
    return tangents, [0] * len(tangents)


class _Way(NamedTuple):
    """A state, and the number of turns that have led to it."""

    turns: Int[Array, ""]
    state: Arrays


def _entry(table: PyTree, index: Int[Array, ""]) -> PyTree:
    return jax.tree.map(lambda column: column[unvmap_max(index)], table)


def _with_entry(table: PyTree, index: Int[Array, ""], entry: PyTree) -> PyTree:
    put = functools.partial(lax.dynamic_update_index_in_dim, index=unvmap_max(index), axis=0)
    return jax.tree.map(put, table, entry)


def _recorded(loop: _Bound, begin: _Way, stop: Int[Array, ""]) -> tuple[_Way, PyTree]:
    """Go on until `stop` or the end, and keep the last states, each with its decision."""

    def noted(carry: Any, after: Arrays, decision: Sequence[Array]) -> tuple[_Way, PyTree]:
        (count, state), kept = carry
        return _Way(count + 1, after), _with_entry(kept, count % _KEPT, (state, list(decision)))

    def turn(carry: Any, decision: Sequence[Array] = ()) -> tuple[_Way, PyTree]:
        return noted(carry, loop.turn(carry[0].state, decision), decision)

    def deciding(carry: Any) -> tuple[tuple[_Way, PyTree], Arrays]:
        after, decision = loop.deciding(carry[0].state)
        return noted(carry, after, decision), decision

    def goes_on(carry: Any) -> Bool[Array, ""]:
        return loop.goes_on(carry[0].state) & (carry[0].turns < stop)

    decision = loop.redo.in_avals[len(loop.read) + len(loop.state) :]
    empty = jax.tree.map(
        lambda like: jnp.zeros((_KEPT, *like.shape), like.dtype), (loop.state, list(decision))
    )
    return loop.repeated(goes_on, turn, deciding, (begin, empty))


def _back_through(loop: _Bound, kept: PyTree, first: Array, last: Array, sums: Moving) -> Moving:
    """Take cotangents back from turn `last` to `first`, adding up those of what is read."""

    def back(carry: tuple[Array, Moving]) -> tuple[Array, Moving]:
        count, sums = carry[0] - 1, carry[1]
        state, decision = _entry(kept, count % _KEPT)
        function, at = loop.linearised_at(state, decision, list(sums))
        carried, pull, _ = jax.vjp(function, at, has_aux=True)
        (found,) = pull({place: sums[place] for place in carried})
        return count, found | {p: sums[p] + found[p] for p in sums if p not in carried}

    return while_loop(lambda carry: carry[0] > first, back, (last, sums), _KEPT)[1]


@default_promotion()
def _pulled(
    cotangents: Sequence[Any], *operands: Any, moving: tuple[int, ...], **settings: Any
) -> list[Any]:
    """Transpose `_pushed`, by going back through the loop one stretch at a time.

    A stretch that is too long to keep is halved, and its middle goes on a stack of starts. One
    compiled loop makes every run, so that a stretch which is run again takes the same decisions.
    """
    loop, unknown = _Bound.of(operands, **settings), jnp.iinfo(jnp.int32).max

    def stretch(carry: Any) -> Any:
        starts, depth, end, sums = carry
        begin = _entry(starts, depth)
        goes_back = (end == unknown) | (end - begin.turns <= _KEPT)
        middle = begin.turns + (end - begin.turns) // 2
        reached, kept = _recorded(loop, begin, jnp.where(goes_back, end, middle))
        first = jnp.maximum(begin.turns, reached.turns - goes_back * jnp.int32(_KEPT))
        sums = _back_through(loop, kept, first, reached.turns, sums)
        starts = _with_entry(starts, depth + 1, reached)
        depth = jnp.where(goes_back, depth - (first == begin.turns), depth + 1)
        return starts, depth, jnp.where(goes_back, first, end), sums

    inputs, deepest = [*loop.state, *loop.read], (loop.most_turns // _KEPT).bit_length() + 2
    sums = {place: jnp.zeros_like(inputs[place]) for place in moving}
    sums |= dict(zip(moving, map(internals.instantiated, cotangents), strict=False))
    starts = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (deepest, *leaf.shape)), _Way(jnp.int32(0), loop.state)
    )
    first = starts, jnp.int32(0), jnp.int32(unknown), sums
    sums = while_loop(lambda carry: carry[1] >= 0, stretch, first, loop.most_turns)[-1]
    given = zip(moving, operands[sum(settings["sizes"]) :], strict=True)
    wanted = [sums[place] if internals.is_undefined(tangent) else None for place, tangent in given]
    return [None] * sum(settings["sizes"]) + wanted


_loop = internals.primitive(
    "loop", _run, _loop_types, batched=_batched_loop, jvp=_loop_jvp, has_many=True
)
_tangent = internals.primitive(
    "tangent_of_loop",
    _pushed,
    _tangent_types,
    batched=_batched_tangent,
    jvp=internals.jvp_through(_pushed),
    transposed=_pulled,
    has_many=True,
)

"""These functions pull cotangents back through a loop whose length is not known in advance."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from ..._base.internals import unvmap_max
from .bound import Bound, Checkpoint, Moving, replaced

Repeat = Callable[..., Any]
"""This is `lax.while_loop`, or our own loop if the way back is itself to be differentiated."""

_KEPT = 64
"""Reverse mode keeps the states of so many turns. A longer loop is halved until its parts fit."""


def _entry(table: PyTree, index: Int[Array, ""]) -> PyTree:
    """Read one row. A batch shares the index, and `unvmap_max` keeps this from being a gather."""
    return jax.tree.map(lambda column: column[unvmap_max(index)], table)


def _with_entry(table: PyTree, index: Int[Array, ""], entry: PyTree) -> PyTree:
    put = functools.partial(lax.dynamic_update_index_in_dim, index=unvmap_max(index), axis=0)
    return jax.tree.map(put, table, entry)


def _recorded(
    repeat: Repeat, loop: Bound, begin: Checkpoint, stop: Any, rows: int, keeps_states: bool = True
) -> tuple[Checkpoint, PyTree]:
    """Run until turn `stop` or the end. Row `i % rows` keeps the state and decision of turn i."""

    def turn(carry: Any) -> tuple[Checkpoint, PyTree]:
        (turns, state), table = carry
        after, decision = loop.deciding(state)
        row = state * keeps_states, decision
        return Checkpoint(turns + 1, after), _with_entry(table, turns % rows, row)

    def goes_on(carry: Any) -> Bool[Array, ""]:
        return loop.goes_on(carry[0].state) & (carry[0].turns < stop)

    row = loop.state * keeps_states, list(loop.redo.in_avals[len(loop.inputs) :])
    table = jax.tree.map(lambda like: jnp.zeros((rows, *like.shape), like.dtype), row)
    return repeat(goes_on, turn, (begin, table))


def _back_through(
    repeat: Repeat, loop: Bound, kept: PyTree, first: Array, stop: Array, sums: Moving
) -> Moving:
    """Pull cotangents back through the turns from `stop - 1` down to `first`.

    Each turn replaces the cotangents of the state, and adds to those of what it reads.
    """

    def back(carry: tuple[Array, Moving]) -> tuple[Array, Moving]:
        turn, sums = carry[0] - 1, carry[1]
        state, decision = _entry(kept, turn % _KEPT)
        function, at = loop.linearised_at(state, decision, list(sums))
        carried, pull, _ = jax.vjp(function, at, has_aux=True)
        (found,) = pull({place: sums[place] for place in carried})
        return turn, found | {p: sums[p] + found[p] for p in sums if p not in carried}

    return repeat(lambda carry: carry[0] > first, back, (stop, sums))[1]


def by_stretches(repeat: Repeat, loop: Bound, sums: Moving) -> Moving:
    """Pull cotangents back through the whole loop, one stretch of turns at a time.

    `end` is the turn that the cotangents have reached, which the first run finds out. A
    stretch that is too long to keep is halved, and its middle goes on a stack of starts. One
    compiled loop makes every run, so that a stretch which is run again takes the same decisions.
    """
    unknown, deepest = jnp.iinfo(jnp.int32).max, (loop.most_turns // _KEPT).bit_length() + 2

    def stretch(carry: Any) -> Any:
        starts, depth, end, sums = carry
        begin = _entry(starts, depth)
        goes_back = (end == unknown) | (end - begin.turns <= _KEPT)
        middle = begin.turns + (end - begin.turns) // 2
        reached, kept = _recorded(repeat, loop, begin, jnp.where(goes_back, end, middle), _KEPT)
        first = jnp.maximum(begin.turns, reached.turns - goes_back * jnp.int32(_KEPT))
        sums = _back_through(repeat, loop, kept, first, reached.turns, sums)
        starts = _with_entry(starts, depth + 1, reached)
        depth = jnp.where(goes_back, depth - (first == begin.turns), depth + 1)
        return starts, depth, jnp.where(goes_back, first, end), sums

    starts = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (deepest, *leaf.shape)), loop.start)
    carry = starts, jnp.int32(0), jnp.int32(unknown), sums
    return repeat(lambda carry: carry[1] >= 0, stretch, carry)[-1]


def by_tape(repeat: Repeat, loop: Bound, sums: Moving) -> Moving:
    """Do as `by_stretches`, but first write down every decision, which takes `most_turns` rows.

    Second derivatives use this function. Differentiating `by_stretches` would compile it twice,
    and two copies that round differently would disagree on where each turn begins.
    """
    fixed, size = loop.with_operands(lax.stop_gradient(loop.operands)), len(loop.state)
    end, tape = _recorded(
        lax.while_loop, fixed, fixed.start, loop.most_turns, loop.most_turns, keeps_states=False
    )

    def last_state(changed: Moving) -> Moving:
        moved = loop.with_operands(replaced(loop.operands, changed))

        def turn(now: Checkpoint) -> Checkpoint:
            return Checkpoint(now.turns + 1, moved.turn(now.state, _entry(tape, now.turns)[1]))

        last = repeat(lambda now: now.turns < end.turns, turn, moved.start)
        return {place: last.state[place] for place in sums if place < size}

    carried, pull = jax.vjp(last_state, {place: loop.inputs[place] for place in sums})
    return pull({place: sums[place] for place in carried})[0]

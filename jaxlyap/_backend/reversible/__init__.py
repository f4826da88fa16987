"""This while loop has derivatives of every order, in both modes.

JAX's own loop has no reverse mode, and one that is padded to a bound pays for the whole bound. The
cost of a gradient here depends only on the iterations, or *turns*, that were taken. The tangent of
a loop is a primitive of its own. Its transpose runs the loop again, keeps the last few states, and
goes back through them. Both are made of this same loop, so they can be differentiated again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from ..._base import internals
from ..._base.internals import Zero, unvmap_any
from ..batching import batch_size, pinned
from ..modes import default_promotion
from ..rules import jvp_by_moving
from .bound import Arrays, Bound, Moving, replaced
from .going_back import by_stretches, by_tape

State = TypeVar("State")


def while_loop(
    goes_on: Callable[[State], Bool[Array, ""]],
    turn: Callable[..., State],
    state: State,
    most_turns: int,
    deciding: Callable[[State], tuple[State, PyTree]] | None = None,
) -> State:
    """Repeat `state = turn(state)` while `goes_on(state)`, which must end within `most_turns`.

    Under `vmap` all members go on while any does, so a turn must leave a finished one as it is.

    A loop may make decisions, such as the length of a step. Then `deciding(state)` runs in place
    of `turn`, and returns the next state with a decision. Derivatives come from
    `turn(state, decision)` with the decision held fixed, so `turn` need only reproduce the parts of
    the state whose derivatives matter.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(_strongly_typed, state))
    state = jax.tree.unflatten(structure, leaves)
    test, of_test, _ = internals.opened(lambda state: unvmap_any(goes_on(state)), state)
    no_deciding: Any = None, [], [state]
    decide, of_decide, (_, *decision) = (
        internals.opened(deciding, state) if deciding else no_deciding
    )
    redo, of_redo, _ = internals.opened(turn, state, *decision)
    operands = *leaves, *of_redo, *of_decide, *of_test
    sizes = len(leaves), len(of_redo), len(of_decide), len(of_test)
    results = _loop.bind(*operands, bodies=(redo, decide, test), sizes=sizes, most_turns=most_turns)
    return jax.tree.unflatten(structure, results)


def is_loop(primitive: Any, *_: Any, **__: Any) -> bool:
    """Tell `jax.checkpoint` to keep the loop's result, which is costly to compute again."""
    return primitive is _loop


def _strongly_typed(leaf: Any) -> Array:
    return jnp.asarray(leaf, jnp.result_type(leaf))


def _like(loop: Bound, goes_on: Any, turn: Any, deciding: Any, state: State) -> State:
    """Run a loop that is made from `loop`, and that makes decisions only if that one does."""
    deciding = None if loop.decide is None else deciding
    return while_loop(goes_on, turn, state, loop.most_turns, deciding)


@default_promotion()
def _run(*operands: Array, **settings: Any) -> Arrays:
    loop = Bound.of(operands, **settings)
    return lax.while_loop(loop.goes_on, lambda state: loop.deciding(state)[0], loop.state)


def _effects(bodies: Any) -> frozenset[Any]:
    return frozenset().union(*(body.effects for body in bodies if body is not None))


def _loop_types(*types: Any, bodies: Any, sizes: Any, most_turns: int) -> Any:
    return list(types[: sizes[0]]), _effects(bodies)


@default_promotion()
def _batched_loop(operands: Sequence[Array], axes: Sequence[Any], **settings: Any) -> Any:
    loop = Bound.of(operands, **settings)
    size, carried = batch_size(operands, axes), len(loop.state)

    def mapped(method: Callable[..., Any], out_axes: int | None = 0) -> Callable[..., Any]:
        def of_one(read: Any, *arguments: Any) -> Any:
            return method(loop.with_operands([*loop.state, *read]), *arguments)

        def of_batch(*arguments: Any) -> Any:
            in_axes = list(axes[carried:]), *[0] * len(arguments)
            return jax.vmap(of_one, in_axes, out_axes, axis_size=size)(
                list(operands[carried:]), *arguments
            )

        return of_batch

    pairs = zip(loop.state, axes[:carried], strict=True)
    state = [internals.batch_in_front(array, axis, size) for array, axis in pairs]
    bodies = mapped(Bound.goes_on, None), mapped(Bound.turn), mapped(Bound.deciding)
    return _like(loop, *bodies, state), [0] * len(state)


def _all_moving(loop: Bound, tangents: Sequence[Any]) -> tuple[int, ...]:
    """Return the places of the inputs that have a tangent at first, or that gain one in a turn."""
    size, count = len(loop.state), len(loop.inputs)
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
    loop, results = Bound.of(operands, **settings), _loop.bind(*operands, **settings)
    moving = _all_moving(loop, tangents)
    given = (internals.instantiated(tangents[place]) for place in moving)
    settings |= {"moving": moving, "directions": 0}
    state_moves = any(place < len(results) for place in moving)
    found = iter(_tangent.bind(*operands, *given, **settings) if state_moves else ())
    return results, [
        next(found) if place in moving else Zero(jax.typeof(result).to_tangent_aval())
        for place, result in enumerate(results)
    ]


def _in_directions(function: Callable[[Any], Any], count: int, out_axes: Any = 0) -> Any:
    """Map a function of tangents over the `count` leading axes that `jacfwd` has given them."""
    return functools.reduce(lambda inner, _: jax.vmap(inner, 0, out_axes), range(count), function)


@default_promotion()
def _pushed(*operands: Array, moving: tuple[int, ...], directions: int, **settings: Any) -> Arrays:
    """Return the tangents of the last state. The operands end with those of the inputs."""
    loop = Bound.of(operands, **settings)
    given = dict(zip(moving, operands[len(loop.operands) :], strict=True))

    def turn(both: tuple[Arrays, Moving], decision: Sequence[Array] = ()) -> tuple[Arrays, Moving]:
        function, at = loop.linearised_at(both[0], decision, moving)

        def push(tangents: Moving) -> Any:
            return jax.jvp(function, (at,), (tangents,), has_aux=True)[1:]

        return _in_directions(push, directions, (0, None))(given | both[1])[::-1]

    def deciding(both: tuple[Arrays, Moving]) -> tuple[tuple[Arrays, Moving], Arrays]:
        state, decision = loop.deciding(both[0])
        return (state, turn(both, decision)[1]), decision

    first = loop.state, {place: given[place] for place in moving if place < len(loop.state)}
    return jax.tree.leaves(_like(loop, lambda b: loop.goes_on(b[0]), turn, deciding, first)[1])


def _tangent_types(*types: Any, moving: tuple[int, ...], bodies: Any, sizes: Any, **_: Any) -> Any:
    given = zip(moving, types[sum(sizes) :], strict=True)
    return [kind for place, kind in given if place < sizes[0]], _effects(bodies)


@default_promotion()
def _batched_tangent(
    operands: Sequence[Array], axes: Sequence[Any], *, moving: Any, directions: int, **settings: Any
) -> Any:
    """Batch the loop and differentiate it. If only the tangents are batched, run one loop."""
    size, count, carried = batch_size(operands, axes), sum(settings["sizes"]), settings["sizes"][0]
    arrays, axes, is_shared = list(operands), list(axes), set(axes[:count]) == {None}
    for given, place in enumerate(moving, count):
        if is_shared:
            arrays[given] = internals.batch_in_front(arrays[given], axes[given], size)
        elif place < carried or axes[place] is not None or axes[given] is not None:
            for i in (place, given):
                arrays[i], axes[i] = internals.batch_in_front(arrays[i], axes[i], size), 0
            arrays[given] = jnp.moveaxis(arrays[given], 0, directions)
    if is_shared:
        tangents = _tangent.bind(*arrays, moving=moving, directions=directions + 1, **settings)
        return tangents, [0] * len(tangents)

    def last_state(changed: Moving) -> Arrays:
        state = _batched_loop(replaced(arrays[:count], changed), axes[:count], **settings)[0]
        return [state[place] for place in moving if place < carried]

    def push(tangents: Moving) -> Arrays:
        return jax.jvp(last_state, ({place: arrays[place] for place in moving},), (tangents,))[1]

    tangents = _in_directions(push, directions)(dict(zip(moving, arrays[count:], strict=True)))
    return tangents, [directions] * len(tangents)


@default_promotion()
def _pulled(
    cotangents: Sequence[Any], *operands: Any, moving: Any, directions: int, **settings: Any
) -> list[Any]:
    """Return the cotangents of a loop's inputs, given those of its last state."""
    loop = Bound.of(operands, **settings)

    @default_promotion()
    def back(way: Callable[..., Moving], repeat: Any, arrays: Arrays, given: Arrays) -> Moving:
        sums = {place: jnp.zeros_like(arrays[place]) for place in moving}
        sums |= dict(zip(moving, given, strict=False))
        return pinned(way(repeat, loop.with_operands(arrays), sums), (arrays, given))

    repeat = functools.partial(while_loop, most_turns=loop.most_turns)
    pull: Any = functools.partial(back, by_stretches, repeat)
    if loop.decide is not None:
        pull = jax.custom_jvp(lambda *both: back(by_stretches, lax.while_loop, *both))
        rule = functools.partial(jvp_by_moving, functools.partial(back, by_tape, repeat))
        pull.defjvp(rule, symbolic_zeros=True)
    pull = _in_directions(functools.partial(pull, loop.operands), directions)
    sums, wanted = pull(list(map(internals.instantiated, cotangents))), [None] * len(operands)
    for given, place in enumerate(moving, len(loop.operands)):
        wanted[given] = sums[place] if internals.is_undefined(operands[given]) else None
    return wanted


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

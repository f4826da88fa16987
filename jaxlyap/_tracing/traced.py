"""A user's function, replaced by its trace."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._backend import meshes
from .._backend.rules import jvp_by_moving, moving
from .._base.checks import tracing
from .._base.internals import SymbolicZero, can_only_be_transposed
from .._base.leaves import restore
from .program import Captured, Program, record
from .repeatable import check_repeatable, check_unchanged, noting_changes
from .walk import Apply, bind, within


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct) or eqx.is_array(leaf)


def arrays_of(tree: PyTree) -> list[Any]:
    """All of an argument that is left to pass once a function has been traced with it."""
    return list(filter(_is_array, jax.tree.leaves(tree)))


def with_arrays(tree: PyTree, arrays: Sequence[Array]) -> PyTree:
    """The inverse of `arrays_of`."""
    remaining = iter(arrays)
    return jax.tree.map(lambda leaf: next(remaining) if _is_array(leaf) else leaf, tree)


class _Derivative(NamedTuple):
    """The trace of the function's derivative by the state, for one with custom rules.

    JAX runs a rule only when it needs it, by which time what the rule reads may have changed.
    """

    program: Program
    captured: Captured
    state: range
    """Where the state is among the arguments."""
    is_reversed: bool = False
    """Whether it is made of reverse passes, since the function has no forward mode."""


class Traced(NamedTuple):
    """Called as the function was. Only the arrays among the arguments count."""

    program: Program
    fields: list[Array]
    """The function's own arrays, if it is a pytree."""
    captured: Captured
    derivative: _Derivative | None
    has_narrow_jump: bool = False
    """Of a vector field: whether what looks like a guard around a singularity is a switch."""
    wrapped: Any = None
    """Of a map's step: what is known of any flows or random maps that it calls."""

    def __call__(self, *arguments: PyTree, apply: Apply = bind) -> PyTree:
        operands = [*self.fields, *arrays_of(arguments)]
        if self.derivative is None:
            return self.program(self.captured, operands, apply)
        return _with_rules(self.program, self.captured, self.derivative, operands)

    @property
    def is_reversed(self) -> bool:
        return self.derivative is not None and self.derivative.is_reversed

    def with_derivative(self, slopes: "Traced") -> "Traced":
        """By its first argument, an array. `slopes` takes a tangent last, and is like `jax.jvp`."""
        state = range(len(self.fields), len(self.fields) + 1)
        return self._replace(derivative=_Derivative(slopes.program, slopes.captured, state))


Function = Callable[..., Any] | Traced
"""A user's function, before or after it is traced."""


def plain(tree: PyTree) -> Any:
    """Take each trace out of its wrapper for custom rules, which would hide its switches.

    A trace that has a reverse rule alone stays as it is.
    """

    def opened(node: Any) -> Any:
        is_wrapped = isinstance(node, Traced) and not node.is_reversed
        return node._replace(derivative=None) if is_wrapped else node

    return jax.tree.map(opened, tree, is_leaf=lambda node: isinstance(node, Traced))


def _with_rules(
    program: Program, captured: Captured, derivative: _Derivative, operands: list[Array]
) -> PyTree:
    slopes, state = derivative.program, derivative.state

    def value(operands: list[Array], captured: Captured, _: Captured) -> PyTree:
        return program(captured, operands)

    def rule(primals: Any, tangents: Any) -> Any:
        if not set(moving(tangents)) <= set(state):
            return jvp_by_moving(value, primals, tangents)
        pairs = ((primals[0][i], tangents[0][i]) for i in state)
        along = [jnp.zeros_like(x) if isinstance(dot, SymbolicZero) else dot for x, dot in pairs]
        return slopes(primals[2], [*primals[0], *along])

    function = jax.custom_jvp(value)
    function.defjvp(rule, symbolic_zeros=True)
    return function(operands, captured, derivative.captured)


def _jvp_in_reverse(function: Callable[..., PyTree], at: Any, along: Any) -> tuple[PyTree, PyTree]:
    """`jax.jvp`, by a reverse pass for each real number of the result."""
    result, pull = jax.vjp(function, *at)
    flat, unravel = ravel_pytree(result)

    def paired(cotangents: Array) -> Array:
        rows = jax.vmap(lambda cotangent: ravel_pytree(pull(unravel(cotangent)))[0])(cotangents)
        return jnp.sum(rows * ravel_pytree(along)[0][None], axis=1).real

    tangent = paired(basis := jnp.eye(len(flat), dtype=flat.dtype))
    if jnp.iscomplexobj(flat):
        tangent = jax.lax.complex(tangent, paired(-1j * basis))
    return result, unravel(tangent)


def _derivative(
    function: Callable[..., PyTree], examples: Sequence[Any], state: range
) -> _Derivative | None:
    def recorded(jvp: Callable[..., Any]) -> tuple[Program, Captured]:
        def slopes(*arrays: Array) -> Any:
            before, after = arrays[: state.start], arrays[state.stop : len(examples)]
            at, along = arrays[state.start : state.stop], arrays[len(examples) :]
            return jvp(lambda *x: function(*before, *x, *after), at, along)

        return record(slopes, [*examples, *(examples[i] for i in state)])

    # If it has no derivative, the analyses that need one will say so.
    none = TypeError, ValueError, NotImplementedError, AttributeError
    with contextlib.suppress(*none):
        program, captured = recorded(jax.jvp)
        parts = (part for top in program.body.operations for part, _ in within(top))
        if not any(map(can_only_be_transposed, parts)):
            return _Derivative(program, captured, state)
    with contextlib.suppress(*none):
        return _Derivative(*recorded(_jvp_in_reverse), state, is_reversed=True)
    return None


def trace(
    name: str,
    function: Any,
    arguments: tuple[PyTree, ...],
    state: slice = slice(0, 1),
    call: Callable[..., PyTree] = lambda function, *arguments: function(*arguments),
) -> Traced:
    """Trace `call(function, *arguments)`, of which `arguments[state]` are real and can vary.

    Arrays may be given by their shapes. All else in `function` and `arguments` is fixed from here
    on, and so is whatever the function reads from elsewhere, except for arrays and real numbers.
    """
    examples = list(map(meshes.plain_type, arrays_of((function, arguments))))
    ends = list(itertools.accumulate(len(arrays_of(part)) for part in (function, *arguments)))
    varying = range(ends[state.start], ends[state.stop])
    changed: set[int] = set()

    def of_arrays(*arrays: Array) -> PyTree:
        given = restore(with_arrays((function, *arguments), arrays))
        with tracing(name), noting_changes(given, arrays, changed):
            return call(*given)

    program, captured = first = record(of_arrays, examples)
    check_unchanged(name, changed - set(varying), of_arrays, examples)
    check_repeatable(name, first, lambda: record(of_arrays, examples))
    derivative = None
    if program.signature.has_rules and arguments[state]:
        derivative = _derivative(of_arrays, examples, varying)
    return Traced(program, arrays_of(function), captured, derivative)

"""A field evaluated with its switches frozen.

Each comparison and each floor is a *mode*: 0 or 1, or the whole number. While the modes are frozen
the field is smooth, and each mode has a *gap* that stays positive for as long as the mode is right.
A floor has two, one to each side.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._base.internals import Operation
from ..._base.xp import finite
from ..._tracing.walk import Body, bind, evaluate
from ..state import Vector
from .finding import Switch, find
from .flattening import flattened

Modes = Float[Array, " mode"]
Time = Float[Array, ""]


@jax.custom_jvp
def _soon(value: Array, lead: Array) -> Array:
    """Under `jax.jvp` along the flow, the value a time `lead` from now.

    Moving the state instead would round so short a move away.
    """
    return value


@_soon.defjvp
def _soon_along(primals: Any, tangents: Any) -> tuple[Array, Array]:
    change = primals[1] * tangents[0]
    return primals[0] + finite(change), jnp.zeros_like(change)


def _typed(result: Array, variable: Any) -> Array:
    shape, dtype = variable.aval.shape, variable.aval.dtype
    reshape = jnp.reshape if result.size == variable.aval.size else jnp.broadcast_to
    return reshape(result, shape).astype(dtype)


class _Decisions:
    """Takes the decisions of one evaluation in turn: the `given` ones where `is_held`."""

    def __init__(self, dtype: Any, given: Modes | None, is_held: Any, lead: Modes | None):
        self._dtype, self._given, self._is_held, self._lead = dtype, given, is_held, lead
        self._count = 0
        self.modes: list[Array] = []
        self.gaps: list[Array] = []
        self.upper_gaps: list[Array] = []
        self.floors: list[int] = []

    def _mode(self, value: Array, outcome: Callable[[Array], Array]) -> Array:
        place = slice(self._count, self._count + value.size)
        self._count = place.stop

        def own(vector: Any) -> Array:
            return vector[place].reshape(value.shape)

        if self._is_held is True:
            mode = own(self._given)
        else:
            seen = value if self._lead is None else _soon(value, own(self._lead))
            mode = lax.stop_gradient(outcome(seen).astype(self._dtype))
            if self._given is not None:
                mode = jnp.where(own(self._is_held), own(self._given), mode)
        self.modes.append(mode.ravel())
        return mode

    def below(self, a: Any, b: Any, or_equal: bool = False) -> Array:
        room = jnp.asarray(b - a, self._dtype)
        holds = self._mode(room, lambda room: room >= 0 if or_equal else room > 0) > 0
        self.gaps.append(jnp.where(holds, room, -room).ravel())
        return holds

    def floor(self, a: Array) -> Array:
        self.floors += range(self._count, self._count + a.size)
        base = lax.stop_gradient(jnp.floor(a))
        whole = self._mode((a - base).astype(self._dtype), lambda rest: base + jnp.floor(rest))
        self.gaps.append((a - whole).ravel())
        self.upper_gaps.append((whole + 1 - a).ravel())
        return whole.astype(a.dtype)

    def equal(self, a: Any, b: Any) -> Array:
        holds = self._mode(jnp.asarray(b - a, self._dtype), lambda room: room == 0) > 0
        self.gaps.append(jnp.ones(holds.size, self._dtype))
        return holds


class Switches:
    """Of `function(t, x)`, which gives a slope and the levels of any events.

    The last modes say whether each of those levels is positive.
    """

    def __init__(
        self,
        function: Callable[[Time, Vector], Any],
        x: Vector,
        most_kinks: float = np.inf,
        follows_bands: bool = False,
    ):
        examples = (jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct(x.shape, x.dtype))
        self._traced, shapes = flattened(function, examples)
        self._body, self._structure = Body.of(self._traced), jax.tree.structure(shapes)
        self.found = find(self._body, most_kinks, follows_bands)
        self.follows_bands = follows_bands
        self.frozen = jax.jit(self._frozen)  # Traced once.

    def _evaluate(
        self, t: Time, x: Vector, given: Any = None, is_held: Any = False, lead: Any = None
    ) -> tuple[Vector, _Decisions]:
        decisions = _Decisions(x.dtype, given, is_held, lead)

        def apply(eqn: Operation | Switch, operands: list[Any]) -> Any:
            if not isinstance(eqn, Switch):
                return bind(eqn, operands)
            results = jax.tree.leaves(eqn.rule(decisions, *map(jnp.asarray, operands)))
            return list(map(_typed, results, eqn.outvars))

        results = evaluate(self.found.body, self._traced.consts, (t, x), apply)
        slope, levels = jax.tree.unflatten(self._structure, map(jnp.asarray, results))
        for level in levels:
            decisions.below(0, level)
        return slope, decisions

    def _frozen(self, modes: Modes, t: Time, x: Vector) -> tuple[Vector, Float[Array, " gap"]]:
        """The slope and the gaps. A gap that is not a number, as in an unused branch, is 1."""
        slope, decisions = self._evaluate(t, x, modes, True)
        gaps = jnp.concatenate(decisions.gaps + decisions.upper_gaps)
        return slope, jnp.where(jnp.isfinite(gaps), gaps, 1)

    def as_written(self, t: Time, x: Vector) -> Vector:
        """The slope, for looking at: no derivative reaches the arrays that the field reads."""
        constants = lax.stop_gradient(self._traced.consts)
        return jnp.asarray(evaluate(self._body, constants, (t, x))[0])

    def magnitudes(self, t: Time, x: Vector) -> list[Array]:
        """Those that the guards test."""
        body = self._body._replace(results=[magnitude for magnitude, _ in self.found.bands])
        return evaluate(body, self._traced.consts, (t, x))

    def natural(self, t: Time, x: Vector) -> tuple[Vector, Modes]:
        """The slope and the modes of the field as it was written."""
        slope, decisions = self._evaluate(t, x)
        return slope, jnp.concatenate(decisions.modes)

    def ahead(
        self, t: Time, x: Vector, slope: Vector, lead: Any, given: Modes, is_held: Bool[Array, " m"]
    ) -> Modes:
        """The modes a time `lead` on along `slope`."""
        t, x, slope, lead = lax.stop_gradient((t, x, slope, jnp.broadcast_to(lead, given.shape)))

        def modes(t: Time, x: Vector) -> Modes:
            return jnp.concatenate(self._evaluate(t, x, given, is_held, lead)[1].modes)

        return jax.jvp(modes, (t, x), (jnp.ones_like(t), slope))[0]

    def owners(self, t: Time, x: Vector) -> np.ndarray:
        """The mode that each gap belongs to."""
        decisions = self._evaluate(t, x)[1]
        return np.array([*range(sum(map(len, decisions.modes))), *decisions.floors])

"""A user's own function of the state, as a kind of dynamics."""

import contextlib
import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._base.checks import accepts
from .._base.leaves import restore
from .._tracing.traced import Function, Traced, trace
from .._tracing.walk import bind_for_speed
from .points import Call, Growth, Point
from .state import Vector
from .stepper import Stepper, Usage, in_plain_map, is_reversed
from .traits import Findings, Traits
from .wrapping import Wrapped, trace_step

_NOTHING_WRAPPED = Wrapped(False, False, False, False)


class Map(Stepper):
    """The stepper whose step is one call of `f`."""

    f: Function

    _name: ClassVar = "f"
    """The name of the argument that `f` was given as, for messages."""

    @property
    def _wrapped(self) -> Wrapped | None:
        """Return what the trace shows of any flows or random maps that `f` calls."""
        return self.f.wrapped if isinstance(self.f, Traced) else None

    @property
    def _traits(self) -> Traits:
        wrapped = self._wrapped or _NOTHING_WRAPPED
        return Traits(
            reads_clock=wrapped.reads_clock,
            wraps_a_stepper=self._wrapped is not None,
            wraps_noise=wrapped.is_random,
            must_repeat=wrapped.must_repeat,
            is_reversed=is_reversed(self.f),
            only_multiplies=True,
            is_one_formula=True,
            evaluations=1,
        )

    def _arguments(self, usage: Usage) -> dict[str, Any]:
        named = {"x": (usage.layout.example(),), "params": usage.params, "input": usage.inputs}
        return {name: value for name, values in named.items() for value in values[:1]}

    def _checked_arguments(self, usage: Usage) -> dict[str, Any]:
        arguments, name = self._arguments(usage), self._name
        if not accepts(restore(self.f), len(arguments)):
            raise TypeError(
                f"`{name}` is called as {name}({', '.join(arguments)}), which it does not accept. "
                f"Give `params` if and only if `{name}` takes them, as one object such as a dict. "
                "A vector field f(t, x, params) goes through jaxlyap.flow first."
            )
        return arguments

    def _traced(self, usage: Usage) -> Self:
        arguments = tuple(self._checked_arguments(usage).values())
        token = in_plain_map.set(type(self) is Map)
        try:
            return dataclasses.replace(self, f=trace_step(self._name, self.f, arguments))
        finally:
            in_plain_map.reset(token)

    def _keeps_whole(self, x0: PyTree, usage: Usage) -> list[bool]:
        with contextlib.suppress(Exception):  # It needs floats, or has a fault that shows later.
            arguments = tuple((self._arguments(usage) | {"x": x0}).values())
            image = trace(self._name, self.f, arguments, slice(0, 0)).program.body.results
            return [not jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in image]
        return []

    def _extras(self, call: Call) -> tuple[PyTree, ...]:
        return call.params, call.inputs

    def _clock_argument(self, call: Call) -> list[Array]:
        """Return what the traced step takes after the state, if it calls a forced or noisy one."""
        return [jnp.asarray(call.clock, int)] if self._traits.reads_clock else []

    def _findings(self, x: Vector, call: Call) -> Findings:
        own, wrapped = super()._findings(x, call), self._wrapped or _NOTHING_WRAPPED
        is_hidden = own.hides_crossings or wrapped.hides_crossings
        return dataclasses.replace(own, hides_crossings=is_hidden)

    def _local_rule(self, x: Vector, call: Call) -> Vector:
        extras = *self._clock_argument(call), *self._extras(call)
        try:
            image = self.f(call.layout.unflatten(x), *extras, apply=bind_for_speed)
        except ValueError as error:
            if "callbacks do not support JVP" not in str(error):
                raise
            raise TypeError(
                f"`{self._name}` holds a callback, which JAX cannot differentiate. Pass "
                'jaxlyap.simulator(f, jacobian="differences"), or give the function that is '
                "called back to jaxlyap.simulator(..., on_host=True)."
            ) from error
        return jnp.asarray(call.layout.flatten(image, self._name))

    def _advance(self, point: Point, growth: Growth, call: Call) -> tuple[Point, Growth]:
        return call.space.lift(lambda x: self._local_rule(x, call), point), growth

"""The first-return map of an autonomous ODE to a section."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._base.checks import accepts, positive
from .._tracing.staged import staged
from .._tracing.traced import Function, arrays_of, trace
from . import adaptive
from .field import Field, bind, check_callable, is_forced, trace_field
from .state import Layout, read_state
from .stepper import Call, Growth, Point, Space, Stepper, Usage


class PoincareMap(Stepper):
    """The map from one crossing of a section to the next. Make one with `jaxlyap.poincare`."""

    vector_field: Function
    section: Function
    max_time: Float[ArrayLike, ""]
    direction: int = eqx.field(static=True)
    _solver: adaptive.Solver = eqx.field(static=True)

    @property
    def x0(self) -> Any:
        return getattr(self.vector_field, "x0", None)

    def _traced(self, usage: Usage) -> Self:
        def level(section: Any, x: PyTree, *params: Any) -> Any:
            return section(x) if accepts(section, 1) else section(x, *params)

        arguments = (usage.layout.example(), *usage.params)
        return dataclasses.replace(
            self,
            vector_field=trace_field(self.vector_field, usage),
            section=trace("section", self.section, arguments, call=level),
        )

    def _dimension(self, size: int) -> int:
        return size - 1

    def _equations(self, x: Float[Array, " n"], call: Call) -> PyTree:
        return bind(self.vector_field, call)(0.0, x), self._level(call)(x)

    def _level(self, call: Call) -> Callable[[Array], Array]:
        def level(x: Float[Array, " n"]) -> Float[Array, ""]:
            value = self.section(call.layout.unflatten(x), call.params)
            if jnp.shape(value) != ():
                raise ValueError(f"`section` must return one number, not shape {jnp.shape(value)}.")
            return jnp.asarray(value, x.dtype)

        return level

    def _solve(
        self, field: Field, x: Array, Q: Array, call: Call, keeps_R: bool
    ) -> adaptive.Solved:
        section = adaptive.Section(self._level(call), self.direction)
        start, span = jnp.zeros((), x.dtype), jnp.asarray(self.max_time, x.dtype)
        if is_forced(field, x):
            raise ValueError(
                "`vector_field` depends on t, so the state alone does not fix its return. Use "
                "jaxlyap.flow with dt equal to the period, or make time a coordinate."
            )
        return adaptive.solve(self._solver, field, x, Q, start, span, None, keeps_R, section)

    def _advance(self, point: Point, growth: Growth, call: Call) -> tuple[Point, Growth]:
        field, space = bind(self.vector_field, call), call.space
        x, Q = space.state(point), space.frame(point)
        if not len(Q):
            end = self._solve(field, x, Q, call, False)
            return space.pack(end.x, Q), space.grown(growth, end.growth)
        # With the direction of the flow put first, the other vectors grow as they do across it,
        # and cannot collapse onto it however strongly the return contracts.
        basis, R = jnp.linalg.qr(jnp.vstack([field(0.0, x), Q]).T)
        R = R[1:, 1:]
        logs = jnp.log(abs(jnp.diagonal(R)))
        growth = space.grown(growth, Growth(logs, jnp.zeros_like(logs), R, 0))
        end = self._solve(field, x, basis.T, call, growth.R is not None)
        logs, noise, R_along, failure = end.growth
        across = Growth(logs[1:], noise[1:], None if R_along is None else R_along[1:, 1:], failure)
        # Nearby orbits arrive a little earlier or later: slide them along the flow to the section.
        velocity, normal = field(0.0, end.x), jax.grad(self._level(call))(end.x)
        Q = end.Q[1:] - jnp.outer(end.Q[1:] @ normal / (velocity @ normal), velocity)
        return space.pack(end.x, Q), space.grown(growth, across)

    def return_time(self, x: PyTree, params: PyTree = None) -> Float[Array, ""]:
        """The time from `x` to its next crossing; NaN if there is none.

        Exponents per return, divided by the Birkhoff average of this, are per unit time.
        """
        layout, vector = read_state(x)
        traced = self._traced(Usage(layout, () if params is None else (params,), ()))
        return _return_time(traced, vector, layout, arrays_of(params))


@staged
def _return_time(section: PoincareMap, x: Any, layout: Layout, params: list[Array]) -> Array:
    call = Call(Space(), layout, params, [], 0)
    Q = call.space.frame(Point(x, ()))
    end = section._solve(bind(section.vector_field, call), x, Q, call, False)
    return jnp.where(end.growth.failure == 0, end.elapsed, jnp.nan)


def poincare(
    vector_field: Callable[..., Any],
    section: Callable[..., Any],
    *,
    direction: int = 1,
    max_time: Float[ArrayLike, ""] = 1000.0,
    solver: Any = None,
    stepsize_controller: Any = None,
    max_steps: int = 4096,
) -> PoincareMap:
    """Make the return map of an autonomous ODE to `section(x) = 0`, for any analysis.

    The state keeps all n coordinates, and there are n - 1 exponents, per return. `x0` need not
    lie on the section. Derivatives include the change in the return time.

    Args:
        vector_field: As for `flow`.
        section: `section(x)` or `section(x, params)`, one number.
        direction: 1 for crossings on which `section` rises, -1 for those on which it falls.
        max_time: Report `no_crossing` if a return takes longer than this.
        solver: As for `flow`; so are `stepsize_controller` and `max_steps`.
    """
    check_callable("vector_field", vector_field)
    check_callable("section", section)
    positive("max_time", max_time)
    if direction not in (1, -1):
        raise ValueError(f"`direction` must be 1 (rising) or -1 (falling), not {direction!r}.")
    settings = adaptive.configure(solver, stepsize_controller, max_steps, None)
    return PoincareMap(vector_field, section, max_time * 1.0, int(direction), settings)

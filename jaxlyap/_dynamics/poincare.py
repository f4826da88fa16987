"""The first-return map of an autonomous ODE to a section."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._backend.linalg import dot, householder_qr
from .._base.checks import accepts, positive
from .._base.help import with_shared_arguments
from .._tracing.staged import staged
from .._tracing.traced import Function, arrays_of, trace
from .field import bind, check_callable, is_forced, trace_switching_field
from .flow import hybrid_of, read_tol
from .integrator import diffrax_frame
from .integrator.controller import first_controller, largest, tolerance_for
from .integrator.hybrid import Trigger
from .integrator.integrate import Arrival, integrate
from .integrator.ivp import IVP
from .kinks import has_kink, passes_over_kinks
from .points import Call, Growth, Point, Space
from .state import Layout, read_state
from .stepper import Stepper, Usage, is_reversed
from .traits import Findings, Traits


class PoincareMap(Stepper):
    """This map goes from one crossing of a section to the next.

    Make one with `jaxlyap.poincare`.
    """

    vector_field: Function
    section: Function
    max_time: Float[ArrayLike, ""]
    direction: int = eqx.field(static=True)
    _solver: diffrax_frame.Solver = eqx.field(static=True)
    tol: Float[ArrayLike, ""] | None = None

    @property
    def _traits(self) -> Traits:
        return Traits(
            is_map=False,
            has_velocity=True,
            takes_time=True,
            constraints=1,
            reports_its_error=True,
            drains_energy=self.tol is not None,
            follows_switches=True,
            sees_any_jump=self._solver.is_ours,
            is_reversed=is_reversed(self.vector_field),
        )

    def _describe(self) -> dict[str, Any]:
        return {
            "type": "PoincareMap",
            "vector_field": self.vector_field,
            "section": self.section,
            "max_time": self.max_time,
            "direction": self.direction,
            "_solver": self._solver.describe(),
        } | ({} if self.tol is None else {"tol": self.tol})

    def _traced(self, usage: Usage) -> Self:
        def level(section: Any, x: PyTree, *params: Any) -> Any:
            return section(x) if accepts(section, 1) else section(x, *params)

        arguments = (usage.layout.example(), *usage.params)
        return dataclasses.replace(
            self,
            vector_field=trace_switching_field(self.vector_field, usage),
            section=trace("section", self.section, arguments, call=level),
        )

    def _equations(self, x: Float[Array, " n"], call: Call) -> PyTree:
        return bind(self.vector_field, call)(0.0, x), self._level(call)(x)

    def _level(self, call: Call) -> Callable[[Array], Array]:
        def level(x: Float[Array, " n"]) -> Float[Array, ""]:
            value = self.section(call.layout.unflatten(x), call.params)
            if jnp.shape(value) != ():
                raise ValueError(f"`section` must return one number, not shape {jnp.shape(value)}.")
            return jnp.asarray(value, x.dtype)

        return level

    def _local_rule(self, x: Float[Array, " n"], call: Call) -> Float[Array, " n"]:
        return bind(self.vector_field, call)(0.0, x)

    def _findings(self, x: Float[Array, " n"], call: Call) -> Findings:
        """Look only for kinks. No crossing drifts between steps, since each ends on the section."""
        field = functools.partial(self._local_rule, call=call)
        is_ours = self._solver.is_ours
        kinked = passes_over_kinks(field, x, math.inf) if is_ours else has_kink(field, x)
        return Findings(False, False, kinked)

    def _first_memory(self, x: PyTree) -> PyTree:
        return first_controller(x)

    def _refined(self) -> Self:
        return dataclasses.replace(self, _solver=self._solver.tightened(), tol=None)

    def _tightened_if(self, condition: Array) -> Self:
        return dataclasses.replace(self, tol=jnp.where(condition, 0, self.tol))  # type: ignore[arg-type]

    def _at_full_accuracy(self) -> Self:
        return dataclasses.replace(self, tol=None)

    def _advance(self, point: Point, growth: Growth, call: Call) -> tuple[Point, Growth]:
        return self._arrive(point, growth, call)[:2]

    def _arrive(self, point: Point, growth: Growth, call: Call) -> Arrival:
        if is_forced(bind(self.vector_field, call), call.space.state(point)):
            raise ValueError(
                "`vector_field` depends on t, so the state alone does not fix its return. Use "
                "jaxlyap.flow with dt equal to the period, or make time a coordinate."
            )
        if self._solver.is_ours:
            return integrate(_ivp, (self, call), point, growth)
        return self._with_diffrax(point, growth, call)

    def _with_diffrax(self, point: Point, growth: Growth, call: Call) -> Arrival:
        field, space, unit = bind(self.vector_field, call), call.space, call.space.units()
        x, Q = space.state(point), space.frame(point)
        section = diffrax_frame.Section(self._level(call), self.direction)
        start, span = jnp.zeros((), x.dtype), jnp.asarray(self.max_time, x.dtype)
        keeps_R = growth.R is not None
        if len(Q):
            # With the direction of the flow put first, the other vectors grow as they do across
            # it, and cannot collapse onto it however strongly the return contracts.
            basis, R = householder_qr((jnp.vstack([field(0.0, x), Q]) / unit).T)
            signs = jnp.where(jnp.diagonal(R) < 0, -1, 1).astype(R.dtype)[:, None]
            R, Q = signs * R, signs * basis.T * unit
            logs = jnp.log(jnp.diagonal(R)[1:])
            growth = space.grown(growth, Growth(logs, jnp.zeros_like(logs), R[1:, 1:], 0))
        x, Q, (logs, noise, along, failure, _), elapsed = diffrax_frame.solve(
            self._solver, field, x, Q, start, span, None, keeps_R, section, unit, call.is_watched
        )
        across = Growth(logs[1:], noise[1:], None if along is None else along[1:, 1:], failure)
        # Nearby orbits arrive a little earlier or later: slide them along the flow to the section.
        velocity, normal = field(0.0, x), jax.grad(section.level)(x)
        Q = Q[1:] - jnp.outer(dot(Q[1:], normal) / dot(velocity, normal), velocity)
        point = space.pack(x, Q)._replace(memory=point.memory)
        return Arrival(point, space.grown(growth, across).failing(failure), elapsed)

    def return_time(self, x: PyTree, params: PyTree = None) -> Float[Array, ""]:
        """The time from `x` to its next crossing; NaN if there is none.

        Exponents per return, divided by the Birkhoff average of this, are per unit time. If there
        are `params`, give that average `observable=lambda x, p: section.return_time(x, p)`.
        """
        layout, vector = read_state(x)
        traced = self._traced(Usage(layout, () if params is None else (params,), ()))
        return _return_time(traced, vector, layout, arrays_of(params))


def _ivp(point: Point, section: PoincareMap, call: Call) -> IVP:
    field, level, x = (
        bind(section.vector_field, call),
        section._level(call),
        call.space.state(point),
    )
    start, span = jnp.zeros((), x.dtype), jnp.asarray(section.max_time, x.dtype)
    # A start on the section counts as just past it.
    height, normal = jax.value_and_grad(level)(x)
    velocity, eps = field(start, x), jnp.finfo(x.dtype).eps
    bend = jax.jvp(lambda x: field(start, x), (x,), (velocity,))[1]
    rate, speed = abs(jnp.sum(normal * velocity)), largest(velocity)
    moment = eps**0.5 * jnp.minimum(largest(x) / speed, speed / largest(bend))
    is_on_it = abs(height) < rate * moment + 100 * eps * jnp.sum(abs(normal * x))
    lead = jnp.where(is_on_it & (rate > 0), 2 * abs(height) / rate + eps**2, 0)
    triggers = [Trigger(lambda _, x: level(x), None, section.direction)]
    hybrid, solver = hybrid_of(section.vector_field, triggers, x, call), section._solver
    return IVP(
        field,
        hybrid,
        call.space,
        start,
        span,
        None,
        solver.max_steps,
        tolerance_for(section.tol, x.dtype, solver.tightening),
        jax.lax.stop_gradient(lead),
    )


@staged
def _return_time(section: PoincareMap, x: Any, layout: Layout, params: list[Array]) -> Array:
    call = Call(Space(), layout, params, [], 0)
    end = section._arrive(Point(x, (), first_controller(x)), call.space.no_growth(), call)
    return end.growth.unless_failed(end.elapsed)


@with_shared_arguments
def poincare(
    vector_field: Callable[..., Any],
    section: Callable[..., Any],
    *,
    direction: int = 1,
    max_time: Float[ArrayLike, ""] = 1000.0,
    solver: Any = None,
    stepsize_controller: Any = None,
    max_steps: int = 4096,
    tol: Float[ArrayLike, ""] | None = None,
) -> PoincareMap:
    """Make the return map of an autonomous ODE to `section(x) = 0`, for any analysis.

    The state keeps all n coordinates, and there are n - 1 exponents, per return. `x0` need not
    lie on the section. Derivatives include the change in the return time.

    Args:
        section: `section(x)` or `section(x, params)`, one number.
        direction: 1 for crossings on which `section` rises, -1 for those on which it falls.
        max_time: Report `no_crossing` if a return takes longer than this.
        max_steps: The most steps of the integrator in one return.

    Returns:
        A `PoincareMap`, to give to an analysis as `f` or to call as `step(x, params)`. Its
        `.return_time(x, params)` is the time to the next crossing.

    Example:
        >>> returns = jl.poincare(lambda t, x: [-x[1], x[0]], lambda x: x[1])
        >>> print(f"{returns.return_time([1.0, 0.0]):.6f}")  # 2π
        6.283185
    """
    check_callable("vector_field", vector_field)
    check_callable("section", section)
    positive("max_time", max_time)
    if direction not in (1, -1):
        raise ValueError(f"`direction` must be 1 (rising) or -1 (falling), not {direction!r}.")
    settings = diffrax_frame.configure(solver, stepsize_controller, max_steps, None)
    tol = read_tol(tol, settings)
    return PoincareMap(vector_field, section, max_time * 1.0, int(direction), settings, tol)

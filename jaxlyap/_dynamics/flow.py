"""An ODE as a map over a fixed time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._base.checks import count, positive
from .._tracing.traced import Function
from . import adaptive
from .field import Field, bind, check_callable, is_forced, trace_field
from .runge_kutta import rk4
from .state import Layout
from .stepper import Call, Growth, Point, Space, Stepper, Usage

# A stable RK4 step stretches no two directions by a ratio much over 10, so this many keep the
# frame well within float64.
_MOST_SUBSTEPS_PER_QR = 10


class Flow(Stepper):
    """The map that advances an ODE by `dt`. Make one with `jaxlyap.flow`."""

    vector_field: Function
    dt: Float[ArrayLike, ""]
    t0: Float[ArrayLike, ""]
    substeps: int | None = eqx.field(static=True)
    _solver: adaptive.Solver | None = eqx.field(static=True)

    @property
    def x0(self) -> Any:
        return getattr(self.vector_field, "x0", None)

    @property
    def _duration(self) -> Float[ArrayLike, ""]:
        return self.dt

    def _traced(self, usage: Usage) -> Self:
        return dataclasses.replace(self, vector_field=trace_field(self.vector_field, usage))

    def _refined(self) -> Self | None:
        if self.substeps is None:
            return None
        return dataclasses.replace(self, substeps=3 * self.substeps)

    def _equations(self, x: Float[Array, " n"], call: Call) -> Float[Array, " n"]:
        return bind(self.vector_field, call)(jnp.sum(x), x)  # At a time as arbitrary as x.

    def _clock(self, x: Float[Array, " n"], layout: Layout, params: list[Array]) -> str:
        field = bind(self.vector_field, Call(Space(), layout, params, [], 0))
        return "forced" if is_forced(field, x) else "autonomous"

    def _time(self, call: Call) -> Float[Array, ""]:
        return jnp.asarray(self.t0 + call.clock * self.dt, call.layout.dtype)

    def _advance(self, point: Point, growth: Growth, call: Call) -> tuple[Point, Growth]:
        field, t, space = bind(self.vector_field, call), self._time(call), call.space
        dt = jnp.asarray(self.dt, call.layout.dtype)
        if self._solver is None:
            assert self.substeps is not None
            return _fixed_steps(field, space, point, growth, t, dt, self.substeps)
        point, growth = space.orthonormalise(point, growth)  # `every` may have skipped it.
        x, Q = space.state(point), space.frame(point)
        end = adaptive.solve(self._solver, field, x, Q, t, dt, self.substeps, growth.R is not None)
        return space.pack(end.x, end.Q), space.grown(growth, end.growth)


def _fixed_steps(
    field: Field, space: Space, point: Point, growth: Growth, t: Array, dt: Array, substeps: int
) -> tuple[Point, Growth]:
    """RK4 on the state and its tangents together, which is the exact derivative of RK4."""
    h = dt / substeps
    group = max(size for size in range(1, _MOST_SUBSTEPS_PER_QR + 1) if substeps % size == 0)

    def substep(index: ArrayLike, y: Point) -> Point:
        def slope(fraction: float, y: Point) -> Point:
            time = t + (jnp.asarray(index, h.dtype) + fraction) * h
            return space.lift(functools.partial(field, time), y)

        return rk4(slope, y, h)

    def run_group(first: ArrayLike, y: Point) -> Point:
        return lax.fori_loop(0, group, lambda i, y: substep(first + i, y), y)

    if group == substeps:
        return (substep(0, point) if group == 1 else run_group(0, point)), growth

    def factor_and_run(index: Array, carry: tuple[Point, Growth]) -> tuple[Point, Growth]:
        y, so_far = space.orthonormalise(*carry)
        return run_group(index * group, y), so_far

    return lax.fori_loop(0, substeps // group, factor_and_run, (point, growth))


def flow(
    vector_field: Callable[..., Any],
    dt: Float[ArrayLike, ""],
    *,
    substeps: int | None = None,
    solver: Any = None,
    stepsize_controller: Any = None,
    max_steps: int = 4096,
    t0: Float[ArrayLike, ""] = 0.0,
) -> Flow:
    """Make a map of an ODE, for any analysis. One step advances `dt`; rates are per unit time.

    With `dt` equal to a forcing period it is the stroboscopic map. The frame is kept orthonormal
    within a step, so `dt` may be long. With neither `substeps` nor `solver`, it is accurate
    rather than fast: Diffrax's Dopri8 at a tolerance of 1e-13.

    Args:
        vector_field: `vector_field(t, x, params)`; `params` may be left out if there are none.
        dt: The time of one step of the map.
        substeps: Take this many equal steps, with classical RK4 unless `solver` is given. RK4
            is many times faster than any Diffrax solver.
        solver: A Diffrax solver, such as `diffrax.Kvaerno5()` for a stiff system.
        stepsize_controller: A Diffrax controller, such as `PIDController(rtol=1e-8, atol=1e-8)`.
        max_steps: The most steps that Diffrax may take within one `dt`.
        t0: The time at `x0`.
    """
    check_callable("vector_field", vector_field)
    positive("dt", dt)
    if substeps is not None:
        substeps = count("substeps", substeps, 1)
        if stepsize_controller is not None:
            raise ValueError("Give `substeps` for equal steps or `stepsize_controller`, not both.")
    is_rk4 = substeps is not None and solver is None
    settings = (
        None if is_rk4 else adaptive.configure(solver, stepsize_controller, max_steps, substeps)
    )
    return Flow(vector_field, dt * 1.0, t0 * 1.0, substeps, settings)

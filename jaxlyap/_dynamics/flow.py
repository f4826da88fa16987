"""An ODE as a map over a fixed time."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._base import xp
from .._base.checks import accepts, count, is_traced, positive
from .._base.help import with_shared_arguments
from .._tracing.traced import Function, Traced, plain, trace
from .event import Event, traced_event, trigger
from .field import bind, check_callable, is_forced, trace_field, trace_switching_field
from .integrator import diffrax_frame, equal_steps, runge_kutta
from .integrator.controller import first_controller, tolerance_for
from .integrator.hybrid import Hybrid, Trigger
from .integrator.integrate import integrate
from .integrator.ivp import IVP
from .integrator.jump_detection import JumpDetector
from .integrator.switches import Switches
from .kinks import has_kink, passes_over_kinks
from .points import Call, Growth, Point
from .stepper import Stepper, Usage, equations_of, is_reversed
from .traits import Findings, Traits

_MOST_KINKS_IN_AN_ARRAY = 16
"""Equal steps do not stop for the kinks of a larger array, such as a network's ReLUs."""
_LOOSEST = 1e-4
"""Under a looser `tol`, steps pass over large jumps in the field without noticing them."""


class FixedTime(Stepper):
    """A stepper that advances a differential equation by its field `dt`, in `substeps` if any."""

    @property
    def _traits(self) -> Traits:
        return Traits(
            is_map=False,
            is_flow=True,
            has_velocity=True,
            takes_time=True,
            substeps=self.substeps,  # type: ignore[attr-defined]
            is_reversed=is_reversed(equations_of(self)),
        )

    @property
    def _duration(self) -> Float[ArrayLike, ""]:
        return self.dt  # type: ignore[attr-defined]

    def _over(self, time: ArrayLike) -> Self:
        changes: Any = {"dt": time, "substeps": self._traits.substeps and 1}
        return dataclasses.replace(self, **changes)


def hybrid_of(
    traced: Any, triggers: Sequence[Trigger], x: Array, call: Call, most_kinks: float = math.inf
) -> Hybrid | None:
    """Return a field's switches and events, or None if it is smooth and has no events."""
    field = bind(plain(traced), call)

    def equations(t: Array, x: Array) -> tuple[Array, list[Array]]:
        return field(t, x), [event.level(t, x) for event in triggers]

    switches = Switches(equations, x, most_kinks, traced.has_narrow_jump)
    return Hybrid(switches, triggers, call) if switches.found.has_switches or triggers else None


class Flow(FixedTime):
    """This map advances an ODE by `dt`. Make one with `jaxlyap.flow`."""

    vector_field: Function
    dt: Float[ArrayLike, ""]
    t0: Float[ArrayLike, ""]
    substeps: int | None = eqx.field(static=True)
    _solver: diffrax_frame.Solver | None = eqx.field(static=True)
    events: tuple[Event, ...] = ()
    _max_steps: int = eqx.field(static=True, default=4096)
    _own_events: int = eqx.field(static=True, default=0)
    """How many of the last traced events are methods of the field, and share its parameters."""
    _dt_from: Traced | None = None
    """The trace of the function that was given as `dt`. The field `dt` then holds its value."""
    tol: Float[ArrayLike, ""] | None = None

    @property
    def _traits(self) -> Traits:
        is_rk4, is_adaptive = self._solver is None, self.substeps is None
        has_our_adaptive_steps = is_adaptive and not self._is_diffrax
        return super()._traits._replace(
            has_events=bool(self.events),
            reports_its_error=is_adaptive,
            drains_energy=is_rk4 or self.tol is not None,
            follows_switches=True,
            sees_any_jump=has_our_adaptive_steps,
            can_time_moves=not self._is_diffrax,
            factors_its_frame=has_our_adaptive_steps,
            is_one_formula=is_rk4 and self.substeps == 1 and not self.events,
            evaluations=4 * self.substeps if is_rk4 and self.substeps else Traits().evaluations,
        )

    def _describe(self) -> dict[str, Any]:
        """Leave out the events, which a store knows by the values of their functions."""
        return {
            "type": "Flow",
            "vector_field": self.vector_field,
            "dt": self.dt,
            "t0": self.t0,
            "substeps": self.substeps,
            "_solver": self._solver and self._solver.describe(),
        } | ({} if self.tol is None else {"tol": self.tol})

    @property
    def _is_diffrax(self) -> bool:
        return self._solver is not None and not self._solver.is_ours

    def _traced(self, usage: Usage) -> Self:
        own = (
            self.vector_field._catalogue_events()
            if hasattr(self.vector_field, "_catalogue_events")
            else ()
        )
        tracer = trace_field if self._is_diffrax else trace_switching_field
        return dataclasses.replace(
            self,
            vector_field=tracer(self.vector_field, usage),
            events=tuple(traced_event(event, usage) for event in (*self.events, *own)),
            _own_events=len(own),
            _dt_from=self._traced_dt(usage) if callable(self.dt) else None,
        )

    def _traced_dt(self, usage: Usage) -> Traced:
        def time(dt: Any, params: Any) -> Float[Array, ""]:
            try:
                value = jnp.asarray(dt(params), usage.layout.dtype)
            except (TypeError, AttributeError) as error:
                if usage.params:
                    raise
                raise TypeError(f"`dt` reads `params`, but none were given ({error}).") from error
            if value.shape:
                raise TypeError(f"`dt` must return one number, not the shape {value.shape}.")
            return value

        return trace("dt", self.dt, usage.params or (self.vector_field,), slice(0, 0), time)

    def _given(self, params: list[Array]) -> Self:
        if self._dt_from is None:
            return self
        dt = self._dt_from(params or self.vector_field.fields)  # type: ignore[union-attr]
        positive("dt", dt := xp.to_numpy(dt))
        return dataclasses.replace(self, dt=xp.where(dt > 0, dt, jnp.nan))

    def _triggers(self, call: Call) -> list[Trigger]:
        def shared(event: Any) -> Event:
            fields = self.vector_field.fields  # type: ignore[union-attr]
            when, reset = (part._replace(fields=fields) for part in (event.when, event.reset))
            return Event(when, reset, event.direction)

        given = len(self.events) - self._own_events
        return [trigger(e, call) for e in (*self.events[:given], *map(shared, self.events[given:]))]

    def _first_memory(self, x: PyTree) -> PyTree:
        return first_controller(x)

    def _refined(self) -> Self:
        if self.substeps is not None:
            return dataclasses.replace(self, substeps=3 * self.substeps)
        assert self._solver is not None
        return dataclasses.replace(self, _solver=self._solver.tightened(), tol=None)

    def _tightened_if(self, condition: Array) -> Self:
        return dataclasses.replace(self, tol=jnp.where(condition, 0, self.tol))  # type: ignore[arg-type]

    def _at_full_accuracy(self) -> Stepper:
        if self.substeps is None:
            return dataclasses.replace(self, tol=None)
        solver = diffrax_frame.configure(None, None, self._max_steps, None)
        return dataclasses.replace(self, substeps=None, _solver=solver)

    def _functions(self, t: Array, x: Float[Array, " n"], call: Call) -> list[PyTree]:
        events = [(e.level(t, x), e.reset and e.reset(t, x)) for e in self._triggers(call)]
        return [bind(self.vector_field, call)(t, x), *events]

    def _equations(self, x: Float[Array, " n"], call: Call) -> PyTree:
        functions = self._functions(jnp.sum(x), x, call)  # At a time as arbitrary as x.
        return functions if self._dt_from is None else [*functions, self.dt]

    def _equations_at(self, elapsed: Array, x: Float[Array, " n"], call: Call) -> PyTree:
        return self._functions(elapsed + self.t0, x, call)

    def _local_rule(self, x: Float[Array, " n"], call: Call) -> Float[Array, " n"]:
        return bind(self.vector_field, call)(self._time(call), x)

    def _time(self, call: Call) -> Float[Array, ""]:
        return jnp.asarray(self.t0 + call.clock * self.dt, call.layout.dtype)

    @property
    def _most_kinks(self) -> float:
        return _MOST_KINKS_IN_AN_ARRAY if self.substeps else math.inf

    def _hybrid(self, x: Float[Array, " n"], call: Call) -> Hybrid | None:
        return hybrid_of(self.vector_field, self._triggers(call), x, call, self._most_kinks)

    def _findings(self, x: Float[Array, " n"], call: Call) -> Findings:
        reads_time = is_forced(functools.partial(self._functions, call=call), x)
        field = functools.partial(self._local_rule, call=call)
        if self._is_diffrax:
            return Findings(reads_time, False, has_kink(field, x))
        passes_kinks = passes_over_kinks(field, x, self._most_kinks)
        return Findings(reads_time, self._hybrid(x, call) is not None, passes_kinks)

    def _advance(self, point: Point, growth: Growth, call: Call) -> tuple[Point, Growth]:
        if self._is_diffrax:
            after, growth = self._with_diffrax(point, growth, call)
        elif self.substeps is None or self._hybrid(call.space.state(point), call):
            return integrate(_ivp, (self, call), point, growth)[:2]
        else:
            after, growth = self._with_equal_steps(point._replace(memory=()), growth, call)
        return after._replace(memory=point.memory), growth

    def _with_diffrax(self, point: Point, growth: Growth, call: Call) -> tuple[Point, Growth]:
        assert self._solver is not None
        field, space = bind(self.vector_field, call), call.space
        point, growth = space.orthonormalise(point, growth)  # `every` may have skipped it.
        end = diffrax_frame.solve(
            self._solver,
            field,
            space.state(point),
            space.frame(point),
            self._time(call),
            jnp.asarray(self.dt, call.layout.dtype),
            self.substeps,
            keeps_R=growth.R is not None,
            unit=space.units(),
            is_watched=call.is_watched,
            timing=growth.timing,
        )
        return space.pack(end.x, end.Q), space.grown(growth, end.growth)

    def _with_equal_steps(self, point: Point, growth: Growth, call: Call) -> tuple[Point, Growth]:
        assert self.substeps is not None
        field, start, space = bind(self.vector_field, call), self._time(call), call.space
        h = jnp.asarray(self.dt, call.layout.dtype) / self.substeps
        detector = JumpDetector(field, space.state(point), call.is_watched)

        step = runge_kutta.compact_step if space.is_compact else runge_kutta.step

        def substep(index: ArrayLike, carry: equal_steps.Carry) -> equal_steps.Carry:
            def time(fraction: Any) -> Array:
                return start + (jnp.asarray(index, h.dtype) + fraction) * h

            def slope(fraction: float, y: Point) -> Point:
                return space.lift(functools.partial(field, time(fraction)), y)

            before, growth = carry
            after = step(runge_kutta.RK4, slope, before, h).end
            times = time(jnp.arange(2, dtype=h.dtype))
            return after, detector.over_step(growth, times, space.state(before), space.state(after))

        return equal_steps.repeat(substep, self.substeps, space, (point, growth))


def _ivp(point: Point, flow: Flow, call: Call) -> IVP:
    x, dtype, solver = call.space.state(point), call.layout.dtype, flow._solver
    # A field that does not read the time is spared its rounding.
    t = flow._time(call) * is_forced(functools.partial(flow._functions, call=call), x)
    return IVP(
        bind(flow.vector_field, call),
        flow._hybrid(x, call),
        call.space,
        t,
        jnp.asarray(flow.dt, dtype),
        flow.substeps,
        solver.max_steps if solver else flow._max_steps,
        tolerance_for(flow.tol, dtype, solver.tightening if solver else 1),
    )


def read_tol(tol: Any, solver: diffrax_frame.Solver | None) -> Float[ArrayLike, ""] | None:
    """Check the user's `tol`, which only our own adaptive steps can take."""
    if tol is None:
        return None
    if solver is None:
        raise ValueError("Give `substeps` for equal steps or `tol` for adaptive ones, not both.")
    if not solver.is_ours:
        raise ValueError(
            "`tol` is for our own integrator. With Diffrax, leave it out and give "
            "stepsize_controller=diffrax.PIDController(rtol=..., atol=...)."
        )
    positive("tol", tol)
    if np.ndim(tol):
        raise ValueError(f"`tol` must be one number for all coordinates, not {tol!r}.")
    if not is_traced(tol) and tol > _LOOSEST:
        raise ValueError(
            f"`tol` must be at most {_LOOSEST:g}, not {tol!r}, or the steps are too long for their "
            "error to be known. For a chart, use 1e-6."
        )
    return tol * 1.0


def _read_events(events: Any) -> tuple[Event, ...]:
    events = (events,) if isinstance(events, Event) else events
    if not isinstance(events, list | tuple) or not all(isinstance(e, Event) for e in events):
        raise TypeError(f"`events` must be a list of jaxlyap.Event(when, reset), not {events!r}.")
    return tuple(events)


@with_shared_arguments
def flow(
    vector_field: Callable[..., Any],
    dt: Float[ArrayLike, ""] | Callable[[Any], Float[ArrayLike, ""]],
    *,
    substeps: int | None = None,
    events: Sequence[Event] = (),
    solver: Any = None,
    stepsize_controller: Any = None,
    max_steps: int = 4096,
    t0: Float[ArrayLike, ""] = 0.0,
    tol: Float[ArrayLike, ""] | None = None,
) -> Flow:
    """Make a map of an ODE, for any analysis. One step advances `dt`; rates are per unit time.

    With `dt` equal to a forcing period it is the stroboscopic map. The frame is kept orthonormal
    within a step, so `dt` may be long. By default the steps are adaptive, and of order 8. Switches
    in the field (comparisons, sign, abs, floor, mod) are found and followed without being declared.

    A guard around a singularity, such as `x == 0`, `norm > 0`, or `abs(u) < c` with a plain number
    c up to 1e-3, is stepped over, unless the field really jumps there, which is tried with
    arbitrary values of the parameters. RK4 steps over the kinks of an array of over 16 entries,
    such as a network's ReLUs, and its error shows the cost.

    A jump is not followed under `solver=`, unless it is at a time in the controller's `jump_ts`.
    Nor is one inside a loop of over 32 steps, a custom derivative or a ranking of over 16 entries,
    or a smooth rise that is far narrower than a fixed step. These give the status
    `unfollowed_jump`.

    Args:
        dt: The time that one step advances; or a function `dt(params)`, such as one period of the
            drive. If there are no `params`, it gets the vector field, whose fields they then are.
        substeps: Take this many equal steps in `dt`, with classical RK4 unless `solver` is given.
        events: A list of `Event` objects: resets, impacts and kicks.
        max_steps: The most steps within one `dt`. Our own integrator then goes on for three times
            as many at a looser tolerance, which shows in the error.
        t0: The time at `x0`.

    Returns:
        A `Flow`, to give to an analysis as `f` or to call as `step(x, params)`.

    Example:
        >>> def oscillator(t, x, damping):
        ...     return x[1], -x[0] - damping * x[1]
        >>> result = jl.spectrum(jl.flow(oscillator, 0.1, substeps=10), [1, 0], 2.5, steps=1000)
        >>> print(result.exponents.round(4))  # The roots of s² + 2.5 s + 1.
        [-0.5 -2. ]
    """
    check_callable("vector_field", vector_field)
    if not callable(dt):
        positive("dt", dt)
    elif not accepts(dt, 1):
        raise TypeError("`dt` is called as dt(params), which it does not accept.")
    events, max_steps = _read_events(events), count("max_steps", max_steps, 1)
    if substeps is not None:
        substeps = count("substeps", substeps, 1)
        if stepsize_controller is not None:
            raise ValueError("Give `substeps` for equal steps or `stepsize_controller`, not both.")
    is_rk4 = substeps is not None and solver is None
    settings = (
        None
        if is_rk4
        else diffrax_frame.configure(solver, stepsize_controller, max_steps, substeps)
    )
    if (events or hasattr(vector_field, "_catalogue_events")) and settings and not settings.is_ours:
        raise ValueError(
            "`events` need our own integrator. Leave out `solver` and `stepsize_controller`."
        )
    time: Any = dt if callable(dt) else dt * 1.0
    tol = read_tol(tol, settings)
    return Flow(vector_field, time, t0 * 1.0, substeps, settings, events, max_steps, tol=tol)

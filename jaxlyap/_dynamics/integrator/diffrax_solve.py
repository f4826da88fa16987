"""One call to Diffrax that can be differentiated in both modes. Imported only when it is needed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, Float, Int

from ..._backend.batching import pinned
from ..._base.internals import nextafter
from ..._base.labels import Status

_SAMPLES = 512


class Settings(NamedTuple):
    method: Any
    controller: Any
    max_steps: int
    substeps: int | None


class Outcome(NamedTuple):
    y: Float[Array, " y"]
    elapsed: Float[Array, ""]
    failure: Int[Array, ""]
    steps: Int[Array, ""]


def settle(
    method: Any,
    controller: Any,
    max_steps: int,
    substeps: int | None,
    dtype: Any,
    tightening: float,
) -> Settings:
    """Fill in the defaults, which depend on the precision."""
    is_implicit = isinstance(method, diffrax.AbstractImplicitSolver)
    # Newton's method on a stiff field cannot reach the last digits.
    tolerance = max(1e-13 if dtype == jnp.float64 else 1e-5, 1e-7 * is_implicit) / tightening
    if tightening != 1 and isinstance(controller, diffrax.PIDController):
        tighter = (controller.rtol / tightening, controller.atol / tightening)
        controller = eqx.tree_at(lambda c: (c.rtol, c.atol), controller, tighter)
    controller = controller or diffrax.PIDController(tolerance, tolerance)
    if is_implicit and not isinstance(method.root_finder.rtol, float):
        # Unless the user chose one: Diffrax's default gives up so early on the frame's equations
        # that it takes a hundred times the steps, and the chord method can stall.
        rtol, atol = (getattr(controller, name, tolerance) for name in ("rtol", "atol"))
        method = eqx.tree_at(lambda m: m.root_finder, method, optimistix.Newton(rtol, atol))
    if substeps is None:
        return Settings(method, controller, max_steps, None)
    return Settings(method, diffrax.ConstantStepSize(), substeps + 1, substeps)


def samples(
    settings: Settings, field: Callable[[Array, Array], Array], x: Array, start: Array, span: Array
) -> tuple[Float[Array, " t"], Float[Array, "t n"]]:
    """The orbit alone, at close times. After a failure, it stays where it got to."""
    times = start + span * jnp.linspace(0, 1, _SAMPLES, dtype=x.dtype)
    found = diffrax.diffeqsolve(
        _term(settings, lambda t, y, _: field(t, y)),
        settings.method,
        start,
        times[-1],
        None if settings.substeps is None else span / settings.substeps,
        x,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=settings.controller,
        adjoint=diffrax.ForwardMode(),
        max_steps=settings.max_steps,
        throw=False,
    )
    last = jnp.sum(jnp.isfinite(found.ts)) - 1
    # One more step of Euler's shows a jump that the solver could not get past.
    beyond = found.ys[last] + 2 * span / _SAMPLES * field(times[last], found.ys[last])
    return times, jnp.where(jnp.isfinite(found.ts)[:, None], found.ys, beyond)


def _term(settings: Settings, rates: Callable[..., Array]) -> Any:
    term: Any = diffrax.ODETerm(rates)
    if getattr(settings.method.term_structure, "__origin__", None) is diffrax.MultiTerm:
        return diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: 0 * y), term)
    return term


def has_absolute_times(controller: Any) -> bool:
    return isinstance(controller, diffrax.ClipStepSizeController)


class _Replay(diffrax.AbstractStepSizeController):
    """Takes the steps that an earlier solve accepted.

    Reverse mode recomputes stretches of a solve, with other rounding. A controller near its
    tolerance then chooses other steps, the stretches no longer join, and the gradient is wrong.
    """

    times: Float[Array, " step"]
    may_jump: bool = eqx.field(static=True)

    def wrap(self, direction: Any) -> "_Replay":
        return self

    def init(self, *_: Any) -> tuple[Array, Array]:  # type: ignore[override]
        return self.times[0], jnp.zeros((), int)

    def adapt_step_size(self, t0: Any, t1: Any, *rest: Any) -> tuple[Any, ...]:  # type: ignore[override]
        index = rest[-1] + 1
        # A solve that ended on an event may now need one step more to see it.
        following = jnp.where(self.times[index] > t1, self.times[index], jnp.inf)
        following = jnp.where(jnp.isfinite(following), following, 2 * t1 - t0)
        if self.may_jump:
            t1 = nextafter(nextafter(t1))
        return True, t1, following, self.may_jump, index, diffrax.RESULTS.successful


def solve(
    settings: Settings,
    rates: Callable[[Any, Any, Array], Array],
    height: Callable[[Any, Array, Array], Array] | None,
    y0: Float[Array, " y"],
    start: Float[Array, ""],
    span: Float[Array, ""],
    values: Any,
) -> Outcome:
    """Solve y' = rates(values, t, y) for `span`, or until height(values, t, y) rises through 0."""
    term = _term(settings, lambda t, y, values: rates(values, t, y))
    event = None
    if height is not None:
        tolerance = 100 * float(jnp.finfo(y0.dtype).eps) ** 0.9
        finder: Any = optimistix.Bisection(rtol=tolerance, atol=tolerance, flip=False)  # type: ignore[call-arg]
        event = diffrax.Event(lambda t, y, args, **_: height(args, t, y), finder, direction=True)

    def run(y0: Array, start: Array, span: Array, values: Any, **changes: Any) -> Any:
        options = {"stepsize_controller": settings.controller, "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(
            term,
            settings.method,
            start,
            start + span,
            None if settings.substeps is None else span / settings.substeps,
            y0,
            values,
            event=event,
            max_steps=settings.max_steps,
            throw=False,
            **options | changes,
        )

    def outcome(*arguments: Any, **changes: Any) -> Outcome:
        solution = run(*arguments, **changes)
        finished = solution.result == diffrax.RESULTS.successful
        crossed = solution.result == diffrax.RESULTS.event_occurred
        status = Status._first(
            "solver_failed", ok=crossed if event else finished, no_crossing=finished
        )
        steps = solution.stats["num_accepted_steps"]
        found = Outcome(solution.ys[0], solution.ts[0] - arguments[1], status.code, steps)
        return pinned(found, arguments)

    def derivative(primals: Any, tangents: Any) -> tuple[Outcome, Outcome]:
        """The loop that differentiates both ways is slow, so it serves only here."""
        changes: dict[str, Any] = {"adjoint": diffrax.DirectAdjoint()}
        if settings.substeps is None:
            only_times = diffrax.SaveAt(steps=True, fn=lambda *_: None)
            times = run(*jax.lax.stop_gradient(primals), saveat=only_times).ts
            changes["stepsize_controller"] = _Replay(times, has_absolute_times(settings.controller))
        return jax.jvp(lambda *arguments: outcome(*arguments, **changes), primals, tangents)

    differentiable = jax.custom_jvp(lambda *arguments: outcome(*arguments))
    differentiable.defjvp(derivative)
    return differentiable(y0, start, span, values)

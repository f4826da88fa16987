"""One call to Diffrax that can be differentiated in both modes. Imported only when it is needed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, Float, Int

from .._backend.batching import pinned
from .._base.labels import Status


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
    method: Any, controller: Any, max_steps: int, substeps: int | None, dtype: Any
) -> Settings:
    """Fill in the defaults, which depend on the precision."""
    tolerance = 1e-13 if dtype == jnp.float64 else 1e-5
    controller = controller or diffrax.PIDController(tolerance, tolerance)
    is_implicit = isinstance(method, diffrax.AbstractImplicitSolver)
    if is_implicit and not isinstance(method.root_finder.rtol, float):
        # Unless the user chose one: Diffrax's default gives up so early on the frame's equations
        # that it takes a hundred times the steps.
        rtol, atol = (getattr(controller, name, tolerance) for name in ("rtol", "atol"))
        method = eqx.tree_at(lambda m: m.root_finder, method, optimistix.Chord(rtol, atol))
    if substeps is None:
        return Settings(method, controller, max_steps, None)
    return Settings(method, diffrax.ConstantStepSize(), substeps + 1, substeps)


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
            t1 = eqx.internal.nextafter(eqx.internal.nextafter(t1))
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
    term: Any = diffrax.ODETerm(lambda t, y, values: rates(values, t, y))
    if getattr(settings.method.term_structure, "__origin__", None) is diffrax.MultiTerm:
        term = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: 0 * y), term)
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

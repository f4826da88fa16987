"""A state and its frame through a Diffrax solver.

The frame follows Q' = JQ - QU, where J is the Jacobian of the field. Whatever the triangular U,
the true tangent vectors are Q R with R' = U R. The U chosen here keeps Q orthonormal, so one solve
can be of any length, the controller watches the tangents as it does the state, and a stiff
direction is a slow quadrature where it would have been a fast decay.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._base.checks import count
from .._base.labels import Status
from .._base.leaves import lifted
from .field import Field
from .stepper import Growth


@dataclasses.dataclass(frozen=True)
class Solver:
    method: Any
    controller: Any
    """None for the default, which depends on the precision."""
    max_steps: int


class Section(NamedTuple):
    """Stop where `level(x)` passes through zero."""

    level: Callable[[Float[Array, " n"]], Float[Array, ""]]
    direction: int


class Solved(NamedTuple):
    x: Float[Array, " n"]
    Q: Float[Array, "k n"]
    growth: Growth
    elapsed: Float[Array, ""]


def configure(method: Any, controller: Any, max_steps: int, substeps: int | None) -> Solver:
    import diffrax

    method = diffrax.Dopri8() if method is None else method
    if not isinstance(method, diffrax.AbstractSolver):
        raise TypeError(
            f"`solver` must be a Diffrax solver such as diffrax.Tsit5(), not {method!r}. For RK4, "
            "give `substeps` alone."
        )
    if isinstance(method.term_structure, tuple):
        raise TypeError(f"`solver` {type(method).__name__} needs a split field. Choose another.")
    if controller is not None and not isinstance(controller, diffrax.AbstractStepSizeController):
        raise TypeError(f"`stepsize_controller` must come from Diffrax, not be {controller!r}.")
    is_constant = isinstance(controller, diffrax.ConstantStepSize)
    if substeps is None and (is_constant or not isinstance(method, diffrax.AbstractAdaptiveSolver)):
        raise ValueError("This `solver` cannot choose its own steps. Give `substeps` alone.")
    return Solver(method, controller, count("max_steps", max_steps, 1))


def _tolerance(dtype: Any) -> float:
    return 1e-13 if dtype == jnp.float64 else 1e-5


def _triangle(half: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The upper triangular U with U + U.T = half + half.T."""
    return jnp.triu(half) + jnp.triu(half.T, 1)


def _rates(field: Field, t: Array, y: tuple[Any, ...]) -> tuple[Any, ...]:
    """The equations for x, Q, the logs of R's diagonal, and N = R with its rows scaled by that."""
    x, Q, logs, N = y
    if not len(Q):
        return field(t, x), Q, logs, N
    push = jax.vmap(lambda q: jax.jvp(lambda x: field(t, x), (x,), (q,)), out_axes=(None, 0))
    slope, P = push(Q)
    U = _triangle(Q @ P.T)
    # A small loss of orthonormality would grow as fast as vectors contract; make it decay so.
    defect = Q @ Q.T - jnp.eye(len(Q), dtype=Q.dtype)
    U = U - _triangle(defect @ U - defect * abs(jnp.diagonal(U)))
    if N is not None:
        N = (jnp.triu(U, 1) * jnp.exp(jnp.triu(logs - logs[:, None]))) @ N
    return slope, P - U.T @ Q, jnp.diagonal(U), N


def _with_both_modes(solve: Callable[..., Any]) -> Callable[..., Any]:
    """Diffrax's loop that differentiates both ways is slow, so use it only for derivatives."""
    import diffrax

    wrapped = jax.custom_jvp(lambda *arguments: solve(diffrax.ForwardMode(), *arguments))
    wrapped.defjvp(lambda *both: jax.jvp(lambda *a: solve(diffrax.DirectAdjoint(), *a), *both))
    return wrapped


def _method_and_controller(solver: Solver, substeps: int | None, dtype: Any) -> tuple[Any, Any]:
    import diffrax
    import optimistix

    method, tolerance = solver.method, _tolerance(dtype)
    controller = solver.controller or diffrax.PIDController(tolerance, tolerance)
    is_implicit = isinstance(method, diffrax.AbstractImplicitSolver)
    if is_implicit and not isinstance(method.root_finder.rtol, float):
        # Unless the user chose one: Diffrax's default gives up so early on the frame's equations
        # that it takes a hundred times the steps.
        limits = (getattr(controller, name, tolerance) for name in ("rtol", "atol"))
        method = eqx.tree_at(lambda m: m.root_finder, method, optimistix.Chord(*limits))
    return method, controller if substeps is None else diffrax.ConstantStepSize()


def solve(
    solver: Solver,
    field: Field,
    x: Float[Array, " n"],
    Q: Float[Array, "k n"],
    t: Float[Array, ""],
    span: Float[Array, ""],
    substeps: int | None = None,
    keeps_R: bool = False,
    section: Section | None = None,
) -> Solved:
    """Advance from time `t` by `span`, or until the section is met. Q must be orthonormal."""
    import diffrax
    import optimistix

    method, controller = _method_and_controller(solver, substeps, x.dtype)
    N = jnp.eye(len(Q), dtype=x.dtype) if keeps_R else None
    y0, unravel = ravel_pytree((x, Q, jnp.zeros(len(Q), x.dtype), N))
    # Counting time from zero keeps its digits, but jump times in a controller are absolute.
    origin = 0 * t if isinstance(controller, diffrax.ClipStepSizeController) else t
    rates, rate_values = lifted(
        lambda s, y: ravel_pytree(_rates(field, origin + s, unravel(y)))[0], t, y0
    )
    level, level_values = lifted(section.level if section else jnp.sum, x)

    def run(adjoint: Any, y0: Array, start: Array, span: Array, *values: Any) -> Any:
        term: Any = diffrax.ODETerm(lambda s, y, values: rates(values[0], s, y))
        if getattr(method.term_structure, "__origin__", None) is diffrax.MultiTerm:
            term = diffrax.MultiTerm(diffrax.ODETerm(lambda s, y, _: 0 * y), term)

        def height(t: Array, y: Array, args: Any, **_: Any) -> Array:
            assert section is not None
            # The start counts as just past the section, whatever the sign of its rounding.
            value = section.direction * level(args[1], y[: len(x)])
            return jnp.where((t == start) & is_on_section(args[1]), 1.0, value)

        def is_on_section(values: Any) -> Array:
            value, normal = jax.value_and_grad(lambda x: level(values, x))(y0[: len(x)])
            reach = jnp.linalg.norm(normal) * jnp.linalg.norm(y0[: len(x)])
            return abs(value) <= jnp.finfo(x.dtype).eps ** 0.5 * reach

        tolerance = 100 * float(jnp.finfo(x.dtype).eps) ** 0.9
        finder = optimistix.Newton(rtol=tolerance, atol=tolerance)
        solution = diffrax.diffeqsolve(
            term,
            method,
            start,
            start + span,
            None if substeps is None else span / substeps,
            y0,
            values,
            stepsize_controller=controller,
            adjoint=adjoint,
            event=diffrax.Event(height, finder, direction=True) if section else None,
            max_steps=solver.max_steps if substeps is None else substeps + 1,
            throw=False,
        )
        finished = solution.result == diffrax.RESULTS.successful
        crossed = solution.result == diffrax.RESULTS.event_occurred
        status = Status._first(
            "solver_failed", ok=crossed if section else finished, no_crossing=finished
        )
        taken = solution.stats["num_accepted_steps"]
        return solution.ys[0], solution.ts[0] - start, status.code, taken  # type: ignore[index]

    # A state that has already failed would use up `max_steps` at every later step.
    is_alive = jnp.all(jnp.isfinite(y0))
    y, elapsed, failure, taken = _with_both_modes(run)(
        jnp.where(is_alive, y0, 0), t - origin, span * is_alive, rate_values, level_values
    )
    x, Q, logs, N = unravel(jnp.where(is_alive & (failure == 0), y, jnp.nan))
    # Each step may err by the tolerance. Fixed steps have none, and are gauged by a finer twin.
    relative, absolute = (getattr(controller, name, 0.0) for name in ("rtol", "atol"))
    relative += jnp.finfo(x.dtype).eps
    noise = jax.lax.stop_gradient(taken * (absolute + relative * (1 + abs(logs))))
    R = None if N is None else jnp.exp(logs)[:, None] * N
    return Solved(x, Q, Growth(logs, noise.astype(x.dtype), R, failure), elapsed)

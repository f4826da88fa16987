"""A state and its frame through a Diffrax solver.

The frame follows Q' = JQ - QU, where J is the Jacobian of the field. Whatever the triangular U,
the true tangent vectors are Q R with R' = U R. The U chosen here keeps Q orthonormal, so one solve
can be of any length, the controller watches the tangents as it does the state, and a stiff
direction is a slow quadrature where it would have been a fast decay.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._backend.linalg import dot
from ..._base.checks import count
from ..._base.internals import lifted
from ..._base.labels import Status
from ..field import Field
from ..points import Growth
from ..timing import Timing, by_powers
from .jump_detection import JumpDetector
from .rest import unless_at_rest


@dataclasses.dataclass(frozen=True)
class Solver:
    method: Any
    controller: Any
    """The step-size controller, or None for the default, which depends on the precision."""
    max_steps: int
    is_ours: bool = False
    """Whether the user chose nothing, so that our own integrator runs the method."""
    tightening: float = 1.0
    """What the tolerances are divided by."""

    def describe(self) -> dict[str, Any]:
        """Return the settings by which a store knows this solver. The keys must never change."""
        return {
            "type": "Solver",
            "method": self.method,
            "controller": self.controller,
            "max_steps": self.max_steps,
        }

    def tightened(self) -> "Solver":
        return dataclasses.replace(self, tightening=10.0, max_steps=2 * self.max_steps)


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

    is_ours = method is None and controller is None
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
    return Solver(method, controller, count("max_steps", max_steps, 1), is_ours)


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
    U = _triangle(dot(Q, P.T))
    # A small loss of orthonormality would grow as fast as vectors contract; make it decay so.
    defect = dot(Q, Q.T) - jnp.eye(len(Q), dtype=Q.dtype)
    U = U - _triangle(dot(defect, U) - defect * abs(jnp.diagonal(U)))
    if N is not None:
        N = dot(jnp.triu(U, 1) * jnp.exp(jnp.triu(logs - logs[:, None])), N)
    return slope, P - dot(U.T, Q), jnp.diagonal(U), N


def _height(section: Section, x0: Float[Array, " n"], t: Array, x: Float[Array, " n"]) -> Array:
    """Rises through zero at a crossing. A start on the section counts as just past it."""
    level, normal = jax.lax.stop_gradient(jax.value_and_grad(section.level)(x0))
    steepness, size = jnp.linalg.norm(normal), jnp.linalg.norm(jax.lax.stop_gradient(x0))
    is_on_section = abs(level) <= jnp.finfo(x.dtype).eps ** 0.5 * steepness * size
    # The root finder's tolerance is absolute, so take out the units.
    height = section.direction * section.level(x) / (abs(level) + steepness * (1 + size))
    return jnp.where((t == 0) & is_on_section, 1.0, height).astype(float)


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
    unit: Any = 1.0,
    is_watched: bool = False,
    timing: Timing | None = None,
) -> Solved:
    """Advance from time `t` by `span`, or until the section is met. Q is orthonormal in `unit`s.

    Given a `timing` of the stretches, the growth has the moments of this span alone.
    """
    from . import diffrax_solve

    users_field, users_section = field, section
    field, x, Q = (lambda t, x: users_field(t, x * unit) / unit), x / unit, Q / unit
    section = users_section and users_section._replace(
        level=lambda x: users_section.level(x * unit)
    )

    settings = diffrax_solve.settle(
        solver.method, solver.controller, solver.max_steps, substeps, x.dtype, solver.tightening
    )
    controller, N = settings.controller, jnp.eye(len(Q), dtype=x.dtype) if keeps_R else None
    moments = timing and jnp.zeros_like(timing.moments)
    y0, unravel = ravel_pytree((x, Q, jnp.zeros(len(Q), x.dtype), N, moments))
    # Counting time from zero keeps its digits.
    origin = 0 * t if diffrax_solve.has_absolute_times(controller) else t

    def all_rates(s: Array, y: Array) -> Array:
        own = _rates(field, origin + s, unravel(y)[:-1])
        return ravel_pytree((own, timing and by_powers((s - (t - origin)) / span, own[2])))[0]

    rates, rate_values = lifted(all_rates, t, y0)
    height, height_values = lifted(
        lambda s, y: section and _height(section, x, s, unravel(y)[0]), t, y0
    )
    # A state that has already failed would use up `max_steps` at every later step.
    is_alive = jnp.all(jnp.isfinite(y0))
    y, elapsed, failure, taken = diffrax_solve.solve(
        settings,
        lambda values, s, y: rates(values[0], s, y),
        None if section is None else lambda values, s, y: height(values[1], s, y),
        jnp.where(is_alive, y0, 0),
        t - origin,
        span * is_alive,
        (rate_values, height_values),
    )
    if section is not None:
        end = jax.lax.stop_gradient(unravel(y)[0])
        size = jnp.maximum(abs(x), abs(end))
        found = unless_at_rest(Status(failure), lambda x: field(t, x), end, size, elapsed, span)
        failure = jnp.where(is_alive, found.code, failure)
    # The jumps at known times that a controller was told of do not concern the tangents.
    is_told = diffrax_solve.has_absolute_times(controller)
    detector = JumpDetector(lambda s, x: field(t if is_told else origin + s, x), x, is_watched)
    if detector.is_needed:
        reach = jnp.where(failure == 0, elapsed, span) * is_alive
        frozen, values = lifted(lambda s, x: field(origin + s, x), t, x)
        values, *start = jax.lax.stop_gradient(
            (values, jnp.where(is_alive, x, 0), t - origin, reach)
        )
        jump = detector.failure(
            *diffrax_solve.samples(settings, lambda *at: frozen(values, *at), *start),
            are_fixed=False,
        )
        failure = jnp.where(jump != 0, jump, failure)
    x, Q, logs, N, moments = unravel(jnp.where(is_alive & (failure == 0), y, jnp.nan))
    # Each step may err by the tolerance. Fixed steps have none, and are gauged by a finer twin.
    relative, absolute = (getattr(controller, name, 0.0) for name in ("rtol", "atol"))
    relative += jnp.finfo(x.dtype).eps
    noise = jax.lax.stop_gradient(taken * (absolute + relative * (1 + abs(logs))))
    R = None if N is None else jnp.exp(logs)[:, None] * N
    growth = Growth(logs, noise.astype(x.dtype), R, failure, timing and Timing(moments, None))
    return Solved(x * unit, Q * unit, growth, elapsed)

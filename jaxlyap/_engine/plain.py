"""The parts of `jaxlyap.core` that would distract from its algorithm.

Vectors are columns here, as they are for users. Nothing in this file is tuned for a device.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._backend.linalg import dot, matmul
from .._backend.quarantine import without_derivative_where
from .._base.labels import Status
from .._dynamics.points import Call, Growth, Point
from .._dynamics.problem import Problem
from .._dynamics.timing import NODE_SHARES, NODES, Timing
from ..weights import Weight
from . import health, qr
from .basis import envelope
from .form import Form
from .spaces import ArraySpace, generic_frame, space_for
from .tangent import first_point
from .window import reciprocal_powers

_MOST_LOST = 0.01
"""An exponent is unresolved if its vector is lost in a larger share of the steps than this."""


def _space(problem: Problem) -> ArraySpace:
    return space_for(problem, Form(is_compact=problem.traits.reports_its_error, keeps_R=True))


def start(problem: Problem) -> tuple[PyTree, Float[Array, "n k"], PyTree]:
    """Return the state, the orthonormal frame and the stepper's memory that any run begins with."""
    x, Q, memory = first_point(problem, _space(problem))
    return problem.layout.unflatten(x), Q.T, memory


def push_forward(
    problem: Problem,
    x: PyTree,
    Q: Float[Array, "n k"],
    clock: Int[Array, ""],
    memory: PyTree,
    inputs: list[Array],
) -> tuple[PyTree, Float[Array, "n k"], PyTree, Growth]:
    """Return f(x), Df(x) Q and the stepper's memory; and what it has factored out on the way."""
    space, layout = _space(problem), problem.layout
    point, call = (
        Point(layout.flatten(x), Q.T, memory),
        Call(space, layout, problem.params, inputs, clock),
    )
    point, within = problem.stepper._advance(point, space.no_growth(), call)
    return layout.unflatten(point.x), point.Q.T, point.memory, within


class Stretching(NamedTuple):
    """How a whole step has stretched the frame."""

    R: Float[Array, "k k"]
    log_r: Float[Array, " k"]
    """The logarithms of the diagonal of R, with -inf for a vector that has vanished."""
    noise: Float[Array, " k"]


def gram_schmidt(P: Float[Array, "n k"], within: Growth) -> tuple[Array, Stretching]:
    """Factor P = Q R, and put into R what an integrator had already taken out of the frame."""
    assert within.R is not None
    Q, factors = qr.array_gram_schmidt(P.T, generic_frame(*P.shape).astype(P.dtype))
    log_r, noise = qr.grade(factors)
    log_r, noise = log_r + within.logs, noise + within.noise
    log_r = jnp.where(qr.has_vanished(noise), -jnp.inf, log_r)
    return Q.T, Stretching(matmul(factors.R, within.R), log_r, noise)


def outcome(
    problem: Problem, before: PyTree, after: PyTree, within: Growth, found: Stretching
) -> tuple[Bool[Array, " k"], Status]:
    """Say which vectors rounding has swamped in one step, and what became of the step."""
    before, after = map(problem.layout.flatten, (before, after))
    status = health.status(health.update(health.initial(before), after, within.failure))
    is_lost = jnp.isneginf(found.log_r) | qr.is_lost(found.noise, found.log_r)
    return is_lost, status._or(
        bad_jacobian=~jnp.all(found.log_r < jnp.inf),
        ill_conditioned=jnp.any(is_lost & ~qr.is_singular(found.noise)),
    )


def _normalised(
    weight: Weight, t: Float[Array, " t"], shares: Array, middles: Array, steps: int, age: int
) -> Float[Array, " t"]:
    """Return the weight at the times `t`, scaled so that its sum against `shares` is 1."""
    length = jnp.asarray(steps, t.dtype)
    g = envelope(weight, t, length)
    if not weight._order:
        return g / jnp.sum(g * shares)
    # The shear weight is g times the polynomial that cancels the first powers of 1/t.
    count, limit = weight._order + 1, -4 * (age + steps / 2) / steps
    rows = jnp.stack([g * (2 * t / length - 1) ** power for power in range(count)], axis=1)
    probes = jnp.stack(reciprocal_powers(middles, length, age, count)) * shares[None]
    limits = (limit ** np.arange(count)).astype(t.dtype)
    return dot(rows, jnp.linalg.solve(matmul(probes, rows), limits))


def weighted_average(
    weight: Weight | tuple[Weight, ...],
    stretches: Float[Array, "t k"],
    is_lost: Bool[Array, "t k"],
    timing: Timing | None,
    transient: int,
) -> Float[Array, "*weight k"]:
    """Return the sum of w(t) times the stretches after the transient, for each weight.

    If the steps were timed, each one's stretch is first shared out over a few times within it. An
    exponent is -inf if its vector ever vanished, or was often lost.
    """
    if isinstance(weight, tuple):
        series = stretches, is_lost, timing, transient
        return jnp.stack([weighted_average(one, *series) for one in weight])
    stretches, is_lost, dtype = stretches[transient:], is_lost[transient:], stretches.dtype
    steps, has_vanished = len(stretches), jnp.isneginf(stretches)
    nodes, shares = (np.zeros(1), np.ones(1)) if timing is None else (NODES, NODE_SHARES)
    parts = shares.astype(dtype)[None, :, None] * jnp.where(has_vanished, 0, stretches)[:, None]
    if timing is not None:
        parts += jax.vmap(lambda one: one.unevenness(1))(timing)[transient:]
    t = (jnp.arange(steps, dtype=dtype)[:, None] + nodes.astype(dtype)[None]).ravel()
    middles = t + 0.5 if timing is None else t
    w = _normalised(weight, t, jnp.tile(shares.astype(dtype), steps), middles, steps, transient)
    counts = jnp.any(w.reshape(steps, -1) != 0, axis=1, keepdims=True)
    is_unresolved = jnp.any(has_vanished & counts, axis=0)
    is_unresolved |= jnp.sum(is_lost & counts, axis=0) > _MOST_LOST * steps
    return jnp.where(is_unresolved, -jnp.inf, dot(w, parts.reshape(len(w), -1)))


def nan_if(has_failed: Bool[ArrayLike, ""], values: Array) -> Array:
    """Return `values`; or for a failed orbit NaN, whose derivative is NaN too."""
    return without_derivative_where(has_failed, values + jnp.where(has_failed, jnp.nan, 0))

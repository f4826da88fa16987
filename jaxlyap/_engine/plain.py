"""This module holds the parts of `jaxlyap.core` that would distract from its algorithm.

Vectors are columns here, as they are for users. Nothing in this file is tuned for a device. The
*noise* of a stretch is its rounding error, and qr.py says when that makes a vector *lost*.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._backend.linalg import dot, matmul
from .._backend.quarantine import without_derivative_where
from .._base import xp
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

_SHORT_WINDOW = 4096
"""NumPy computes the weights of a run of up to this many steps, which saves compiling them."""


class Record(NamedTuple):
    """A record is what one step leaves behind. Its logarithms are taken later, many at once."""

    factors: qr.Factors
    """These come from the factorisation that ended the step."""
    within: Growth | None
    """This holds what an integrator had already factored out of the frame, and any failure of its
    own."""


def _space(problem: Problem, keeps_R: bool = False) -> ArraySpace:
    return space_for(problem, Form(is_compact=problem.traits.reports_its_error, keeps_R=keeps_R))


def start(problem: Problem) -> tuple[PyTree, Float[Array, "n k"], PyTree]:
    """Return the state, the orthonormal frame and the stepper's memory that any run begins with."""
    x, Q, memory = first_point(problem, _space(problem))
    return problem.layout.unflatten(x), Q.T, memory


def push_forward(
    problem: Problem, state: tuple[Any, ...], inputs: list[Array], keeps_R: bool
) -> tuple[PyTree, Float[Array, "n k"], PyTree, Growth | None]:
    """Return f(x), Df(x) Q and the stepper's memory; and what it has factored out on the way.

    If the step fails, Df(x) Q is NaN, and so is every frame and every stretch from then on.
    """
    (x, Q, clock, memory), space, layout = state, _space(problem, keeps_R), problem.layout
    point = Point(layout.flatten(x), Q.T, memory)
    call = Call(space, layout, problem.params, inputs, clock)
    point, within = problem.stepper._advance(point, space.no_growth(), call)
    own = None if problem.traits.only_multiplies else within
    # Zero times a state that is not finite is NaN, which hands the failure on to the frame.
    zero_or_nan = 0 * jax.lax.stop_gradient(within.unless_failed(point.x) if own else point.x)
    return layout.unflatten(point.x), (point.Q + zero_or_nan[None]).T, point.memory, own


def gram_schmidt(P: Float[Array, "n k"], keeps_R: bool) -> tuple[Float[Array, "n k"], qr.Factors]:
    """Factor P as Q R. A spare vector takes the place of any that has no direction left."""
    spare: Any = generic_frame(*P.shape).astype(P.dtype)
    Q, factors = qr.array_gram_schmidt(P.T, spare, keeps_R)
    return Q.T, factors


def log_r(record: Record) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """Return ln R_jj of a whole step, and its noise. A lost vector gets a finite guess."""
    logs, noise = qr.grade(record.factors)
    within = record.within
    return (logs, noise) if within is None else (logs + within.logs, noise + within.noise)


def outcome(record: Record, before: PyTree, after: PyTree) -> tuple[Array, Array, Status]:
    """Return the stretches of one step, its R and its status, given the states at its ends."""
    (logs, noise), within = log_r(record), record.within
    condition = health.update(health.initial(before), after, within.failure if within else 0)
    status = health.status(condition)._or(
        bad_jacobian=~jnp.all(jnp.isfinite(logs)),
        ill_conditioned=jnp.any(qr.is_lost(noise, logs) & ~qr.is_singular(noise)),
    )
    logs = jnp.where(qr.has_vanished(noise), -jnp.inf, logs)
    R: Any = record.factors.R
    R = matmul(R, within.R) if within else R  # type: ignore[arg-type]
    return _nan_if(status._failed, logs), _nan_if(status._failed, R), status


def _normalised(
    weight: Weight, t: Float[Array, " t"], shares: ArrayLike, middles: Array, steps: int, age: int
) -> Float[Array, " t"]:
    """Return the weight at the times `t`, scaled so that its sum against `shares` is 1."""
    length = xp.asarray(steps, t.dtype)
    g = envelope(weight, t, length)
    if not weight._order:
        return g / xp.sum(g * shares)
    # Under shear, stretches approach their mean as a series in 1 / (age + t). The "shear" weight of
    # docs/method.md is g times the polynomial that averages the first terms of that series to zero.
    count, limit = weight._order + 1, -4 * (age + steps / 2) / steps
    rows = xp.stack([g * (2 * t / length - 1) ** power for power in range(count)], axis=1)
    probes = (
        xp.stack(reciprocal_powers(middles, length, age, count))
        * xp.broadcast_to(shares, t.shape)[None]
    )
    limits = (limit ** np.arange(count)).astype(t.dtype)
    return dot(rows, xp.solve(matmul(probes, rows), limits))


def weighted_average(
    weight: Weight | tuple[Weight, ...], records: Record, transient: int
) -> Float[Array, "*weight k"]:
    """Return the sum of w(t) ln R_jj over the steps after the transient, for each weight.

    If a flow has noted when within each step the frame grew, the step's stretch is first shared
    out over a few such times. An exponent is -inf if its vector ever vanished, or was often lost.
    """
    if isinstance(weight, tuple):
        return jnp.stack([weighted_average(one, records, transient) for one in weight])
    records = jax.tree.map(lambda series: series[transient:], records)
    (stretches, noise), timing = (
        jax.vmap(log_r)(records),
        records.within.timing if records.within else None,
    )
    (steps, k), dtype = stretches.shape, stretches.dtype
    t: Any = (np if steps <= _SHORT_WINDOW else jnp).arange(steps, dtype=dtype)
    if timing is None:
        w = _normalised(weight, t, np.ones((), dtype), t + 0.5, steps, transient)
        mean, counts = dot(w, stretches), w != 0
    else:
        nodes, shares = NODES.astype(dtype)[None], NODE_SHARES.astype(dtype)
        parts = shares[None, :, None] * stretches[:, None] + jax.vmap(_unevenness)(timing)
        t = (t[:, None] + nodes).ravel()
        w = _normalised(weight, t, jnp.tile(shares, steps), t, steps, transient)
        mean, counts = dot(w, parts.reshape(-1, k)), jnp.any(w.reshape(steps, -1) != 0, axis=1)
    total_noise = dot(counts.astype(dtype), noise)
    return jnp.where(qr.is_unresolved(total_noise, steps, mean), -jnp.inf, mean)


def _unevenness(timing: Timing) -> Float[Array, "node k"]:
    return timing.unevenness(1)


def descending(values: Float[Array, "*weight k"]) -> Float[Array, "*weight k"]:
    """Sort along the last axis. The derivative of `jnp.sort` takes longer to compile."""
    order = jnp.argsort(-jax.lax.stop_gradient(values))
    is_picked = jax.nn.one_hot(order, values.shape[-1], dtype=bool)
    return jnp.sum(jnp.where(is_picked, values[..., None, :], 0), axis=-1)


def all_or_nothing(exponents: Array) -> Array:
    """Make all of the exponents NaN if any is, since the orbit has then failed."""
    return _nan_if(jnp.any(jnp.isnan(exponents)), exponents)


def _nan_if(has_failed: Any, values: Array) -> Array:
    """Make `values` NaN for a failed orbit, and their derivative too."""
    return without_derivative_where(has_failed, values + jnp.where(has_failed, jnp.nan, 0))

"""A delay equation as a map on its history."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._base import xp
from .._base.checks import count, positive
from .._base.help import with_shared_arguments
from .._base.labels import Status
from .._base.leaves import scattered
from .._tracing.traced import Function
from .field import bind, check_callable, is_forced, trace_field
from .integrator import runge_kutta
from .integrator.jump_detection import JumpDetector
from .kinks import has_kink
from .points import Call, Growth, Point, VectorMap
from .state import Layout, gather
from .stepper import Stepper, Usage, is_reversed
from .traits import Findings, Traits

_STABLE = 2.78
"""RK4 is unstable once its step times a rate of decay exceeds this."""


def _stencils(
    positions: Any, last: Any, order: int
) -> tuple[Int[Array, "*time node"], Float[Array, "*time node"]]:
    """Lagrange interpolation to `positions` on a grid from 0 to `last`, never reaching past it."""
    first = xp.clip(xp.floor(positions).astype(int) - order // 2 + 1, 0, last + 1 - order)
    nodes = first[..., None] + np.arange(order)
    weights = [
        math.prod((positions - nodes[..., j]) / (i - j) for j in range(order) if j != i)
        for i in range(order)
    ]
    return nodes, xp.stack(weights, axis=-1)


def _interpolated(history: Float[Array, "grid n"], stencil: Any) -> Float[Array, "*time n"]:
    nodes, weights = stencil
    return jnp.sum(history[nodes] * weights[..., None].astype(history.dtype), axis=-2)


def _fastest_rate(field: VectorMap, x: Float[Array, " n"]) -> Float[Array, ""]:
    """The size of the Jacobian's largest eigenvalue, by a few steps of the power method."""

    def push(v: Array, _: None) -> tuple[Array, Array]:
        v = jax.jvp(field, (x,), (v,))[1]
        size = jnp.max(abs(v))
        return v / jnp.where(size > 0, size, 1), size

    first = jnp.asarray(scattered(len(x)), x.dtype)
    return jnp.prod(jax.lax.scan(push, first, length=10)[1][4:] ** (1 / 6))


def _instant(layout: Layout) -> Layout:
    """Return the layout of the state at one time, given that of the history."""
    return dataclasses.replace(layout, shapes=tuple(shape[1:] for shape in layout.shapes))


class DelayMap(Stepper):
    """This map advances a history by its longest delay. Make one with `jaxlyap.delay`."""

    vector_field: Function
    _tau: Float[ArrayLike, "*delay"] | None
    """The delays. It is None if they are the field's own `tau`, which is then their one place."""
    intervals: int = eqx.field(static=True)
    _is_refined: bool = eqx.field(static=True, default=False)
    _place_of_tau: int | None = eqx.field(static=True, default=None)
    """Where the field's own `tau` is among its arrays, once the field is traced."""

    @property
    def _traits(self) -> Traits:
        return Traits(
            is_map=False,
            has_history=True,
            takes_time=True,
            default_k=min(8, self.intervals // 4),  # The grid cannot resolve the fast modes anyway.
            is_reversed=is_reversed(self.vector_field),
        )

    def _describe(self) -> dict[str, Any]:
        return {
            "type": "DelayMap",
            "vector_field": self.vector_field,
            "_tau": self._tau,
            "intervals": self.intervals,
            "_is_refined": False,
        }

    @property
    def tau(self) -> Float[ArrayLike, "*delay"]:
        if self._place_of_tau is not None:
            return self.vector_field.fields[self._place_of_tau]  # type: ignore[union-attr]
        return self.vector_field.tau if self._tau is None else self._tau  # type: ignore[union-attr]

    @property
    def _duration(self) -> Float[ArrayLike, ""]:
        return xp.max(self.tau) if jnp.ndim(self.tau) else self.tau

    def _refined(self) -> Self:
        return dataclasses.replace(self, _is_refined=True)

    def _whole_state(self, x0: PyTree) -> PyTree:
        x0, length = gather(x0), self.intervals + 1
        if all(np.shape(leaf)[:1] == (length,) for leaf in jax.tree.leaves(x0)):
            return x0
        return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (length, *np.shape(leaf))), x0)

    def _traced(self, usage: Usage) -> Self:
        usage = usage._replace(layout=_instant(usage.layout))
        delayed = jax.tree.map(
            lambda leaf: leaf.update(shape=(*np.shape(self.tau), *leaf.shape)),
            usage.layout.example(),
        )
        field = trace_field(self.vector_field, usage, (delayed,))
        place = next((i for i, leaf in enumerate(field.fields) if leaf is self.tau), None)
        tau = self.tau if place is None else None
        return dataclasses.replace(self, vector_field=field, _tau=tau, _place_of_tau=place)

    def _findings(self, x: Float[Array, " n"], call: Call) -> Findings:
        field, n = self._field(self.vector_field, call), _instant(call.layout).size
        both = jnp.zeros(n * (1 + np.size(self.tau)), x.dtype)

        def slope(t: Any, both: Array) -> Array:
            return field(t, both[:n], both[n:].reshape(*np.shape(self.tau), n))

        kinked = has_kink(functools.partial(slope, 0.0), both)
        return Findings(is_forced(slope, both), False, kinked)

    def _local_rule(self, x: Float[Array, " n"], call: Call) -> Float[Array, " n"]:
        return self._solve(x, call)[0]

    def _field(self, traced: Any, call: Call) -> Callable[[Array, Array, Array], Array]:
        return bind(traced, call._replace(layout=_instant(call.layout)))

    def _solve(self, x: Float[Array, " n"], call: Call) -> tuple[Float[Array, " n"], Any]:
        """The next history by the method of steps; and the times, states and delayed states."""
        field, instant = self._field(self.vector_field, call), _instant(call.layout)
        history = jax.vmap(instant.flatten)(call.layout.unflatten(x))
        split, order = (2, 6) if self._is_refined else (1, 4)
        steps = self.intervals * split
        if split > 1:
            finer = _stencils(np.arange(steps + 1) / split, self.intervals, order)
            history = _interpolated(history, finer)
        h = jnp.asarray(self._duration / steps, x.dtype)
        times = (call.clock * steps + jnp.arange(steps)).astype(x.dtype) * h
        # Where each stage reads the past, on a grid that goes on from the history to the new part.
        stages = np.arange(steps)[:, None] + np.array([0, 0.5, 1])
        past: Any
        has_one_delay = not jnp.ndim(self.tau)
        if has_one_delay:
            past = _interpolated(history, _stencils(stages, steps, order))
            known = None
        else:
            places = stages[..., None].astype(x.dtype) + (steps - jnp.asarray(self.tau) / h)
            # The solution may have a kink where the history ends.
            last = jnp.where(places <= steps, steps, steps + np.arange(steps)[:, None, None])
            past = _stencils(places, last, order)
            known = jnp.concatenate([history, jnp.zeros_like(history[1:])])

        def substep(carry: Any, item: Any) -> tuple[Any, Any]:
            (now, known), (index, t, past) = carry, item
            delayed = past if has_one_delay else _interpolated(known, past)

            def slope(part: float, y: Array) -> Array:
                return field(t + part * h, y, delayed[int(2 * part)])

            new = runge_kutta.step(runge_kutta.RK4, slope, now, h).end
            known = None if has_one_delay else known.at[steps + index + 1].set(new)
            return (new, known), (new, delayed[-1])

        _, (new, delayed) = jax.lax.scan(
            substep, (history[-1], known), (np.arange(steps), times, past)
        )
        grid = jnp.concatenate([history[-1:], new[split - 1 :: split]])
        return call.layout.flatten(instant.unflatten(grid)), (times + h, new, delayed)

    def _failure(self, x: Float[Array, " n"], call: Call) -> Int[Array, ""]:
        field, instant = self._field(self.vector_field, call), _instant(call.layout)
        history = jax.vmap(instant.flatten)(call.layout.unflatten(x))
        h, n = self._duration / self.intervals, history.shape[1]
        oldest = jnp.broadcast_to(history[0], (*jnp.shape(self.tau), n))
        t = jnp.asarray(call.clock * self._duration, x.dtype)
        rate = _fastest_rate(lambda y: field(t, y, oldest), history[-1])
        is_coarse = ((rate * h > _STABLE) & (rate < jnp.inf)) | (jnp.min(self.tau) < h * (1 - 1e-6))
        status = Status._first("ok", too_coarse=is_coarse)
        detector = JumpDetector(
            lambda t, y: field(t, y[:n], y[n:].reshape(oldest.shape)),
            jnp.append(history[-1], oldest),
            call.is_watched,
        )
        if not detector.is_needed:
            return status.code
        times, new, delayed = self._solve(x, call)[1]
        states = jnp.concatenate([new, delayed.reshape(len(new), -1)], axis=1)
        return jnp.where(is_coarse, status.code, detector.failure(times, states))

    def _advance(self, point: Point, growth: Growth, call: Call) -> tuple[Point, Growth]:
        growth = growth.failing(self._failure(call.space.state(point), call))
        point = call.space.lift(lambda x: self._local_rule(x, call), point)
        return point._replace(x=growth.unless_failed(point.x)), growth


@with_shared_arguments
def delay(
    vector_field: Callable[..., Any],
    tau: Float[ArrayLike, "*delay"] | Sequence[float],
    *,
    intervals: int = 64,
) -> DelayMap:
    """Make a map of x'(t) = vector_field(t, x(t), x(t - tau), params), for any analysis.

    One step advances the longest delay, by RK4 with cubic interpolation, and rates are per unit
    time. The state is the history over that delay, oldest first, along a leading axis of
    `intervals + 1`. An `x0` without that axis stands for a constant history. `k` defaults to 8.

    Args:
        vector_field: `vector_field(t, x, x_delayed, params)`; `params` may be left out if there are
            none.
        tau: One delay, or a list. With a list, `x_delayed` has a leading axis, one entry for each.
        intervals: The steps in the longest delay. Each must be no longer than the shortest delay
            and the fastest decay, or the status is `too_coarse`.

    Returns:
        A `DelayMap`, to give to an analysis as `f`.

    Example:
        >>> growth = jl.delay(lambda t, x, old: old, 1.0)
        >>> print(jl.spectrum(growth, 0.0, steps=100, k=1).exponents.round(4))  # s = exp(-s)
        [0.5671]
    """
    check_callable("vector_field", vector_field)
    is_own = tau is getattr(vector_field, "tau", None)
    if isinstance(tau, list | tuple):
        tau, is_own = xp.asarray(tau), False
    positive("tau", tau)
    if np.ndim(tau) > 1 or not np.size(tau):
        raise ValueError(f"`tau` must be one delay or a list of them, not {tau!r}.")
    return DelayMap(vector_field, None if is_own else tau * 1.0, count("intervals", intervals, 8))  # type: ignore[operator]

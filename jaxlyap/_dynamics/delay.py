"""A delay equation as a map on its history."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._base.checks import count, positive
from .._base.leaves import UNDESCRIBED
from .._tracing.traced import Function
from .field import bind, check_callable, trace_field
from .runge_kutta import rk4
from .state import Layout, gather
from .stepper import Call, Growth, Point, Stepper, Usage


@functools.cache
def _stencils(
    intervals: int, cuts: int, order: int
) -> tuple[Int[np.ndarray, "time node"], Float[np.ndarray, "time node"]]:
    """Lagrange interpolation to `cuts` times in each interval, never reaching past the ends,
    where the solution may have a kink."""
    times = np.arange(intervals * cuts + 1) / cuts
    first = np.clip(np.floor(times).astype(int) - order // 2 + 1, 0, intervals + 1 - order)
    nodes = first[:, None] + np.arange(order)
    weights = np.ones(nodes.shape)
    for i, j in np.argwhere(~np.eye(order, dtype=bool)):
        weights[:, i] *= (times - nodes[:, j]) / (i - j)
    return nodes, weights


def _instant(layout: Layout) -> Layout:
    """Of the state at one time, given that of the history."""
    return dataclasses.replace(layout, shapes=tuple(shape[1:] for shape in layout.shapes))


class DelayMap(Stepper):
    """The map that advances a history by one delay. Make one with `jaxlyap.delay`."""

    vector_field: Function
    _tau: Float[ArrayLike, ""] | None
    """None if it is the field's own `tau`, so that a sweep or a gradient finds it only once."""
    intervals: int = eqx.field(static=True)
    _is_refined: bool = eqx.field(static=True, default=False)
    _place_of_tau: int | None = eqx.field(static=True, default=None, metadata=UNDESCRIBED)
    """Among the arrays of the field, once that is traced."""

    @property
    def x0(self) -> Any:
        return getattr(self.vector_field, "x0", None)

    @property
    def tau(self) -> Float[ArrayLike, ""]:
        if self._place_of_tau is not None:
            return self.vector_field.fields[self._place_of_tau]  # type: ignore[attr-defined]
        return self.vector_field.tau if self._tau is None else self._tau  # type: ignore[attr-defined]

    @property
    def _duration(self) -> Float[ArrayLike, ""]:
        return self.tau

    def _refined(self) -> Self:
        return dataclasses.replace(self, _is_refined=True)

    def _default_k(self, size: int) -> int:
        return min(8, self.intervals // 4)  # The grid cannot resolve the fast modes anyway.

    def _whole_state(self, x0: PyTree) -> PyTree:
        x0, length = gather(x0), self.intervals + 1
        if all(np.shape(leaf)[:1] == (length,) for leaf in jax.tree.leaves(x0)):
            return x0
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (length, *np.shape(leaf))), x0)

    def _clock(self, *_: Any) -> str:
        return "autonomous"

    def _traced(self, usage: Usage) -> Self:
        usage = usage._replace(layout=_instant(usage.layout))
        field = trace_field(self.vector_field, usage, ("x", "x_delayed"))
        place = next((i for i, leaf in enumerate(field.fields) if leaf is self.tau), None)
        tau = self.tau if place is None else None
        return dataclasses.replace(self, vector_field=field, _tau=tau, _place_of_tau=place)

    def _equations(self, x: Float[Array, " n"], call: Call) -> PyTree:
        return self._next_history(x, call)

    def _next_history(self, x: Float[Array, " n"], call: Call) -> Float[Array, " n"]:
        instant = call._replace(layout=_instant(call.layout))
        field = bind(self.vector_field, instant)
        history = jax.vmap(instant.layout.flatten)(call.layout.unflatten(x))
        split, order = (2, 6) if self._is_refined else (1, 4)
        nodes, weights = _stencils(self.intervals, 2 * split, order)
        past = jnp.sum(history[nodes] * weights[..., None].astype(x.dtype), axis=1)
        steps = self.intervals * split
        h = jnp.asarray(self.tau / steps, x.dtype)
        times = (call.clock * steps + jnp.arange(steps)).astype(x.dtype) * h

        def substep(now: Array, item: Any) -> tuple[Array, Array]:
            t, *delayed = item
            now = rk4(lambda part, y: field(t + part * h, y, delayed[int(2 * part)]), now, h)
            return now, now

        _, new = jax.lax.scan(substep, history[-1], (times, past[:-1:2], past[1::2], past[2::2]))
        new = jnp.concatenate([history[-1:], new[split - 1 :: split]])
        return call.layout.flatten(instant.layout.unflatten(new))

    def _advance(self, point: Point, growth: Growth, call: Call) -> tuple[Point, Growth]:
        return call.space.lift(lambda x: self._next_history(x, call), point), growth


def delay(
    vector_field: Callable[..., Any], tau: Float[ArrayLike, ""], *, intervals: int = 64
) -> DelayMap:
    """Make a map of x'(t) = vector_field(t, x(t), x(t - tau), params), for any analysis.

    One step advances `tau`, by RK4 with cubic interpolation, and rates are per unit time. The
    state is the history over one delay, oldest first, along a leading axis of `intervals + 1`. An
    `x0` without that axis stands for a constant history. `k` defaults to 8.
    """
    check_callable("vector_field", vector_field)
    positive("tau", tau)
    is_own = tau is getattr(vector_field, "tau", None)
    return DelayMap(vector_field, None if is_own else tau * 1.0, count("intervals", intervals, 8))

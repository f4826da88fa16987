"""The energy that fixed steps take from a conservative system, or give to it.

Each step of RK4 loses a little energy, and nothing restores it, so a long run ends on another orbit
than it began on. The conserved quantity is unknown, but phase volume is lost along with it, and
that can be measured against finer steps. It is measured at the start, before the orbit has cooled.

Symplectic steps keep the energy only while they are short beside the fastest motion. There the
energy is known, so it is simply compared at the two ends of the run.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base import xp
from .._base.internals import unvmap_any
from .._dynamics.points import Point
from .._dynamics.problem import Problem
from .._dynamics.state import Vector
from .._engine import loop
from .._engine.sink import Sum
from .._tracing.staged import call_compiled, call_light, is_staging, numpy_or_jit

_MOST_DRAIN = 0.1
"""Beyond this no error bar is honest."""
_GAIN = 4
"""An exponent may change by this many times the drain, in proportion."""
_MOST_COORDINATES = 16
_FAR_MORE = 1000
_HARMLESS, _LONG_LOOK = 1e-4, 4000
_BOUNDED = 3
"""In coordinates that are not canonical, volume swells and shrinks by up to this logarithm."""


class Drain(NamedTuple):
    lost: Float[Array, ""]
    """The logarithm of the volume that was lost, or the share by which the energy has changed."""

    @property
    def is_too_much(self) -> Any:
        return self.lost > _MOST_DRAIN

    def error(self, value: Array, gain: float = _GAIN) -> Array:
        return gain * self.lost * abs(xp.finite(xp.stop_gradient(value)))


@numpy_or_jit
def _may_keep_volume(stretches: Array, bias: ArrayLike, steps: Any) -> Any:
    """False if the mean `stretches` of a whole frame shrink a volume far more than RK4 could."""
    loss = -xp.max(xp.sum(xp.stop_gradient(stretches), axis=-1))
    return ~((loss > _FAR_MORE * xp.sum(bias)) & (loss * steps > 10 * _BOUNDED))


def drain(
    problem: Problem,
    last: Vector,
    taken: Any,
    stretches: Array | None = None,
    bias: ArrayLike = 0.0,
) -> Drain:
    """Measure the energy or volume that a conservative flow lost in `taken` steps up to `last`.

    The run's mean `stretches` and their `bias` may show that it does not, which saves measuring.
    """
    traits, n, nothing = problem.traits, problem.layout.size, xp.zeros((), problem.layout.dtype)
    if traits.has_energy and not problem.inputs:
        ends = xp.stop_gradient((problem.equations_only(), xp.stack([problem.x0, last])))
        return xp.to_numpy(call_light(_change_of_energy, *ends))
    is_measurable = not problem.inputs and 1 < n <= _MOST_COORDINATES
    if not (traits.drains_energy and is_measurable) or problem.findings.follows_jumps:
        return Drain(nothing)
    is_possible = stretches is None or problem.k != n or _may_keep_volume(stretches, bias, taken)
    plain = dataclasses.replace(problem.without_tangents(), every=1)
    length = taken * problem.every
    length = length if is_staging() else xp.asarray(length)

    def measured() -> Drain:
        return xp.to_numpy(call_compiled(_measured, plain.without_gradient(), length, is_possible))

    return xp.if_any_orbit(is_possible, measured, Drain(nothing))


def _change_of_energy(problem: Problem, ends: Float[Array, "2 n"]) -> Drain:
    """Return the change as a share of the energy in play, which depends on no origin or unit."""
    energy = functools.partial(problem.stepper._energy, call=problem.call())
    is_position = np.arange(problem.layout.size) < problem.layout.size // 2

    def in_play(x: Vector) -> Array:
        """Gauge the energy in play, as slope² / curvature of H, in positions and in momenta."""
        slope, total = jax.grad(energy)(x), jnp.zeros((), x.dtype)
        for part in (slope * is_position, slope * ~is_position):
            bend = jnp.sum(part * jax.jvp(jax.grad(energy), (x,), (part,))[1])
            total += jnp.where(jnp.any(part != 0), jnp.sum(part**2) ** 2 / abs(bend), 0)
        return total

    values, slopes = jax.vmap(jax.value_and_grad(energy))(ends)
    rounding = jnp.finfo(ends.dtype).eps ** 0.6 * jnp.sum(abs(slopes * ends))
    rounding += jnp.finfo(ends.dtype).eps ** 0.7 * jnp.max(abs(values))
    change = jnp.maximum(abs(values[1] - values[0]) - rounding, 0)
    return Drain(xp.finite(change / jnp.max(jax.vmap(in_play)(ends))))


def _measured(problem: Problem, taken: Any, is_possible: Any) -> Drain:
    substeps, call = problem.traits.substeps, problem.call()
    assert substeps is not None
    # With one substep for a step, determinants stay near 1 and keep their digits.
    first, length = problem.start * substeps, taken * substeps
    pilot = dataclasses.replace(problem.over(problem.duration / substeps), start=first)
    single = pilot.stepper
    steps = xp.minimum(length // 400 + 50, 20_000)

    def volumes(step: loop.Step) -> Array:
        def log_volume(stepper: Any) -> Array:
            def image(x: Array) -> Array:
                here = call._replace(clock=first + step.t)
                return stepper._advance(Point(x, ()), here.space.no_growth(), here)[0].x

            return jnp.log(abs(jnp.linalg.det(jax.jacfwd(image)(step.space.state(step.before)))))

        coarse, fine = log_volume(single), log_volume(single._refined())
        return jnp.stack([coarse - fine, fine, abs(fine)])

    def measure(carry: Any) -> Any:
        count, steps, _ = carry
        dtype = problem.layout.dtype
        rounding, span = 4 * problem.layout.size * jnp.finfo(dtype).eps, steps.astype(dtype)
        lost, own, swing = abs(loop.run(pilot, volumes, Sum(), steps, is_check=True).total) / span
        keeps_volume = (own * span < _BOUNDED) & (own < swing / 4 + lost + rounding)
        lost = jnp.maximum(lost - rounding / span**0.5, 0) * jnp.asarray(first + length, dtype)
        lost = jnp.where(keeps_volume, lost, 0)
        return count + 1, _LONG_LOOK + 0 * steps, jnp.where(carry[2] > _HARMLESS, lost, carry[2])

    def is_unsure(carry: Any) -> Array:
        """A dissipative flow may keep its volume for a while, so a drain gets a longer look."""
        return (carry[0] < 1 + (steps < _LONG_LOOK)) & unvmap_any(carry[2] > _HARMLESS)

    unknown = jnp.where(is_possible, jnp.inf, jnp.zeros((), problem.layout.dtype))
    return Drain(jax.lax.while_loop(is_unsure, measure, (0, jnp.asarray(steps, int), unknown))[2])

"""This module measures the *drain*: the energy that inexact steps take from a system, or add.

Each step of RK4 loses a little energy, and nothing restores it, so a long run ends on another orbit
than it began on. The conserved quantity is unknown, but phase volume is lost along with it, and
that can be measured against finer steps. It is measured at the start, before the orbit has cooled.
Adaptive steps with a loose `tol` also lose energy, and are compared with tighter steps.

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
from .._engine.form import choose_form
from .._engine.sink import Sum
from .._engine.spaces import space_for
from .._engine.tangent import first_point, tangent_step
from .._tracing.staged import call_compiled, call_light, is_staging, numpy_or_jit

_MOST_DRAIN = 0.1
"""If a larger share than this has drained away, no error bar is honest, and the status is
`too_coarse`."""
_GAIN = 4
"""The error of an exponent grows by this many times the share that has drained, times the
exponent."""
_MOST_COORDINATES = 16
"""The volume of a larger state is not measured, since that takes its whole Jacobian."""
_FAR_MORE = 1000
"""A flow that loses volume this many times as fast as its integrator errs is dissipative."""
_HARMLESS, _LONG_LOOK = 1e-4, 4000
"""A drain of over `_HARMLESS` is measured again, over `_LONG_LOOK` substeps."""
_BOUNDED = 3
"""In coordinates that are not canonical, volume swells and shrinks by up to this logarithm."""
_FEWEST_STEPS = 32
"""The drain under a `tol` is measured over this many steps plus a hundredth of the run."""


class Drain(NamedTuple):
    lost: Float[Array, ""]
    """This is how far the logarithm of the volume has drifted, or the share by which the energy
    has."""

    @property
    def is_too_much(self) -> Any:
        return self.lost > _MOST_DRAIN

    def error(self, value: Array, gain: float = _GAIN) -> Array:
        return gain * self.lost * abs(xp.finite(xp.stop_gradient(value)))


@numpy_or_jit
def _may_keep_volume(stretches: Array, bias: ArrayLike, steps: Any) -> Any:
    """Return False if the mean `stretches` shrink a volume far more than an integrator could."""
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

    The run's mean `stretches` and their `bias` may show that it is dissipative, and save that.
    """
    traits, n, nothing = problem.traits, problem.layout.size, xp.zeros((), problem.layout.dtype)
    if traits.has_energy and not problem.inputs:
        ends = xp.stop_gradient((problem.equations_only(), xp.stack([problem.x0, last])))
        return xp.to_numpy(call_light(_change_of_energy, *ends))
    if not traits.drains_energy or problem.inputs or not 1 < n <= _MOST_COORDINATES:
        return Drain(nothing)
    is_whole = stretches is not None and problem.k == problem.dimension
    is_possible = not is_whole or _may_keep_volume(stretches, bias, taken)  # type: ignore[arg-type]
    if traits.reports_its_error:
        return _by_adaptive_steps(problem, last, taken, is_possible if is_whole else None)
    if problem.findings.follows_jumps:
        return Drain(nothing)
    plain = dataclasses.replace(problem.without_tangents(), every=1)
    length = taken * problem.every
    length = length if is_staging() else xp.asarray(length)

    def measured() -> Drain:
        return xp.to_numpy(call_compiled(_measured, plain.without_gradient(), length, is_possible))

    return xp.if_any_orbit(is_possible, measured, Drain(nothing))


def _has_no_divergence(problem: Problem, states: Float[Array, "state n"]) -> Array:
    """Return whether the divergence of the field is zero, to rounding, at all the `states`."""
    rates = jax.vmap(lambda x: jnp.diagonal(jax.jacfwd(problem.local_rule)(x)))(states)
    rounding = jnp.finfo(rates.dtype).eps ** 0.5 * jnp.sum(abs(rates), axis=1)
    return jnp.all(abs(jnp.sum(rates, axis=1)) <= rounding)


def _by_adaptive_steps(problem: Problem, last: Vector, taken: Any, may_keep: Any) -> Drain:
    """Measure the drain under a loose `tol`, if the flow may keep its volume.

    `may_keep` says whether the sum of all the exponents allows that. It is None if the run had too
    few tangent vectors to tell, and then only a field with no divergence is measured.
    """
    pilot = dataclasses.replace(problem.without_tangents(), k=problem.dimension, every=1)
    pilot = pilot.without_gradient().equations_only()
    ends = xp.stop_gradient(xp.stack([problem.x0, last]))
    if may_keep is None:
        may_keep = xp.to_numpy(call_light(_has_no_divergence, pilot, ends))

    def measured() -> Drain:
        length = xp.asarray(taken * problem.every)
        return xp.to_numpy(call_compiled(_beside_a_twin, pilot, ends[0], length, may_keep))

    return xp.if_any_orbit(may_keep, measured, Drain(xp.zeros((), problem.layout.dtype)))


def _beside_a_twin(problem: Problem, start: Vector, length: Array, is_wanted: Array) -> Drain:
    """Measure the volume that a run of `length` steps loses because of its `tol`.

    Each of the first steps is taken twice from the same state, at the default tolerance and then
    at `tol`. The loop alternates between the two, so that the step is compiled once.
    """
    space = space_for(problem, choose_form(problem, is_brief=True))

    def turn(index: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
        (point, volumes), is_fine = carry, index % 2 == 0
        either = dataclasses.replace(problem, stepper=problem.stepper._tightened_if(is_fine))
        after, *taken = tangent_step(either, space, point, index // 2, [])
        volume = jnp.sum(jnp.asarray(space.with_factors(*taken).logs))  # type: ignore[arg-type]
        return xp.choose(is_fine, point, after), volumes.at[index % 2].add(volume)

    steps = jnp.minimum(length, length // 100 + _FEWEST_STEPS)
    first = first_point(dataclasses.replace(problem, x0=start), space), jnp.zeros(2, space.dtype)
    fine, loose = jax.lax.fori_loop(0, 2 * steps * is_wanted, turn, first)[1]
    lost = abs(loose - fine) * length.astype(fine.dtype) / steps.astype(fine.dtype)
    return Drain(jnp.where(abs(fine) < _BOUNDED, xp.finite(lost), 0))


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
    """Measure the volume that equal steps have lost since the clock was 0.

    The run's first substeps are compared with finer ones, and their loss is scaled up.
    """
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
        """Ask for a longer look at a drain, since a dissipative flow may keep volume at first."""
        return (carry[0] < 1 + (steps < _LONG_LOOK)) & unvmap_any(carry[2] > _HARMLESS)

    unknown = jnp.where(is_possible, jnp.inf, jnp.zeros((), problem.layout.dtype))
    return Drain(jax.lax.while_loop(is_unsure, measure, (0, jnp.asarray(steps, int), unknown))[2])

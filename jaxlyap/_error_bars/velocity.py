"""This module detects chaos that the integrator made, without knowing what the flow conserves.

The tangent map of an autonomous flow carries its velocity at one time exactly onto its velocity at
any later time. So the velocity is a tangent vector whose true future is known. It is carried along
for one *Lyapunov time*, in which the top exponent stretches a vector by e. In true chaos it then
misses by about the integrator's error. If the chaos comes from that error, it is lost altogether.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base import xp
from .._dynamics.problem import Problem
from .._dynamics.state import Vector
from .._engine.form import choose_form
from .._engine.spaces import space_for
from .._engine.tangent import tangent_step
from .._tracing.staged import call_compiled, numpy_or_jit
from .sources import CHAOTIC_GROWTH
from .witness.suspects import suspicion

_LEAST_GROWTH = 5
"""An exponent that is two errors above zero is checked once it has stretched a vector by e to this
power."""
_GLANCE = 0.005
"""The first look takes at most this share of the run's time, at each of its ends."""
_HARMLESS = 1e-3
"""If the first look loses less of the velocity than this in a Lyapunov time, no second is taken."""
_WINDOWS = 12
"""The velocity is carried for at most this many Lyapunov times in one look, at each end of the
run."""
_LOST = 0.1
"""If more than this share of the velocity is lost in a Lyapunov time, the chaos is the
integrator's, and the status is `too_coarse`."""


class _Look(NamedTuple):
    """A look is a few windows from each of two states. Each starts with the true velocity."""

    starts: Float[Array, "2 n"]
    windows: Int[Array, ""]
    steps: Int[Array, ""]
    """Each window has this many steps."""
    dt: Float[Array, ""]


def _loss_per_window(problem: Problem, look: _Look) -> Float[Array, ""]:
    """Average ln(1 + miss), where the miss is the relative error of the carried velocity."""
    problem = problem.over(look.dt)
    space = space_for(problem, choose_form(problem, is_brief=True))

    def length(v: Vector) -> Array:
        return jnp.linalg.norm(v / space.units())

    def step(_: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        point, *taken = tangent_step(problem, space, carry[0], 0, [])
        return point, carry[1] + space.with_factors(*taken).logs[0]  # type: ignore[arg-type]

    def window(index: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        x = jnp.where(index % look.windows == 0, look.starts[index // look.windows], carry[0])
        first = problem.local_rule(x)
        point = space.pack(x, first[None] / length(first))
        point = point._replace(memory=problem.stepper._first_memory(point.x))
        point, growth = lax.fori_loop(0, look.steps, step, (point, jnp.zeros((), x.dtype)))
        carried = space.frame(point)[0] * jnp.exp(growth) * length(first)
        last = problem.local_rule(x := space.state(point))
        # A factorisation may have changed the vector's sign.
        miss = jnp.minimum(length(carried - last), length(carried + last))
        return x, carry[1] + xp.finite(jnp.log1p(miss / jnp.maximum(length(first), length(last))))

    count, first = 2 * look.windows, (look.starts[0], jnp.zeros((), look.dt.dtype))
    return lax.fori_loop(0, count, window, first)[1] / count.astype(look.dt.dtype)


def _planned(
    problem: Problem, starts: Array, time: Array, windows: Array, is_wanted: Array
) -> _Look:
    """Plan windows that last `time`. Equal steps keep their length; others are at most `dt`."""
    substeps = problem.traits.substeps
    longest = problem.duration / (substeps or 1)
    steps = jnp.clip(jnp.ceil(xp.finite(time / longest)), 1, 2**30)
    dt = longest if substeps else jnp.where(is_wanted, time / steps, longest)
    windows = jnp.where(is_wanted, jnp.maximum(windows, 1), 1).astype(int)
    return _Look(starts, windows, (steps * is_wanted).astype(int), dt.astype(starts.dtype))


def _loses_its_velocity(
    problem: Problem, starts: Array, lyapunov_time: Array, whole: Array, is_in_doubt: Array
) -> Bool[Array, ""]:
    """Return whether the tangent map fails to carry the velocity along the orbit.

    The velocity is first carried from the `starts` for a small share of the run's time `whole`.
    If that loses more than a harmless share of it, a longer look decides.
    """

    def look_again(now: tuple[Array, Array]) -> tuple[Array, Array]:
        is_first, is_open = now[0] == 0, now[1]
        budget = whole * jnp.where(is_first, _GLANCE, 0.5).astype(whole.dtype)
        time = jnp.minimum(lyapunov_time, budget)
        look = _planned(problem, starts, time, jnp.minimum(budget // time, _WINDOWS), is_open)
        # The loss in a window that is shorter than a Lyapunov time is scaled quadratically.
        share = jnp.maximum(look.steps, 1).astype(time.dtype) * look.dt / lyapunov_time
        loss = _loss_per_window(problem, look) / jnp.minimum(share, 1) ** 2
        return now[0] + 1, is_open & (loss > jnp.where(is_first, _HARMLESS, _LOST))

    def goes_on(now: tuple[Array, Array]) -> Array:
        return (now[0] < 2) & xp.in_any_orbit(now[1])

    return lax.while_loop(goes_on, look_again, (jnp.asarray(0), is_in_doubt))[1]


@numpy_or_jit
def _is_in_doubt(rates: Array, error: Array, time: Array) -> tuple[Array, Array]:
    """Return whether the flow looks chaotic and may be conservative, and its top exponent."""
    rates, error = (
        xp.stop_gradient(part).reshape(-1, part.shape[-1])[-1] for part in (rates, error)
    )
    top = rates[0]
    is_chaotic = top * time > xp.where(top > 2 * error[0], _LEAST_GROWTH, 2 * CHAOTIC_GROWTH)
    return is_chaotic & (xp.sum(rates) > -top / 2), xp.where(is_chaotic, top, 1)


def _applies(problem: Problem) -> bool:
    if not problem.traits.is_ode or problem.inputs:
        return False
    # Steps over kinks scatter the velocity even in true chaos, and sliding changes its formula.
    if problem.layout.size == 1 or not problem.findings.is_smooth_and_autonomous:
        return False
    # A Jacobian that was changed on purpose need not carry the velocity.
    return not suspicion(problem).stops_gradients


def is_made_chaos(
    problem: Problem, last: Vector, taken: Any, stretches: Array, error: Array
) -> Bool[Array, ""]:
    """Judge a run of `taken` steps that ended at `last`, with these mean `stretches` per step."""
    no = xp.asarray(False)
    if not _applies(problem):
        return no
    problem, last = xp.stop_gradient((problem, last))
    duration = problem.duration
    is_in_doubt, top = _is_in_doubt(stretches, error, xp.asarray(taken, duration.dtype))
    lyapunov_time, whole = duration / top, duration * xp.asarray(taken, duration.dtype)
    bare = dataclasses.replace(
        problem.equations_only(), k=1, every=1, timing=None, is_dithered=False
    )

    def checked() -> Array:
        run = xp.stack([problem.x0, last]), lyapunov_time, whole, is_in_doubt
        return xp.to_numpy(call_compiled(_loses_its_velocity, bare, *run))

    return xp.if_any_orbit(is_in_doubt, checked, no)

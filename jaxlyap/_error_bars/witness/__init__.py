"""The *witness* checks whether nearby orbits really do what the tangent vectors say.

It goes by what the user's function does, and not by how that is written. `differences.py` compares
the Jacobian with finite differences, `motion.py` looks for a jump in a map that is really a stepped
flow, and `suspects.py` excuses functions that are plainly smooth. A flow whose integrator cannot
see a jump is watched for one by `_dynamics/integrator/jump_detection.py`.

A mismatch is accepted as deliberate if it comes from the function's own `stop_gradient` or custom
derivative, or from a jump at a fixed time.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._base import xp
from ..._dynamics.problem import Problem
from ..._dynamics.state import Vector
from ..._engine import loop
from ..._engine.sink import Sum
from .differences import Seen, compare, plain_rule
from .motion import misses_a_jump
from .suspects import suspicion

Lies = dict[str, Bool[Array, ""]]
"""This maps the name of a status to whether it applies. It is empty if none can."""

_MAP_STEPS, _FLOW_SUBSTEPS = 4096, 1024
"""A hundredth of the run is watched for a jump, but at least this many steps of a map or substeps
of a flow. A run that is shorter than that is watched whole."""


def _watched(problem: Problem, last: Vector, taken: Any, least: int) -> tuple[Problem, Any]:
    """Return the problem to watch for a jump, and its number of steps.

    It goes on from the end of a long run, and repeats the whole of a short one.
    """
    steps = xp.asarray(xp.minimum(taken, xp.clip(taken // 100, least, 2**20)))
    later = problem.onward(last, None, taken, steps)
    x0, start = xp.choose(steps == taken, (problem.x0, problem.start), (later.x0, later.start))
    watched = dataclasses.replace(later.without_tangents(), x0=x0, start=start)
    return watched.without_gradient(), steps


def _nothing(step: loop.Step) -> Array:
    return jnp.zeros((), step.space.dtype)


def _meets_a_jump(problem: Problem, last: Vector, taken: Any) -> Bool[Array, ""]:
    substeps = problem.every * (problem.traits.substeps or 32)
    watched, steps = _watched(problem, last, taken, max(_FLOW_SUBSTEPS // substeps, 32))
    watched = dataclasses.replace(watched, is_watched=True)
    return loop.run(watched, _nothing, Sum(), steps, is_check=True).status == "unfollowed_jump"


def _disagrees(problem: Problem, last: Vector, taken: Any, has_rules: bool) -> Seen:
    later = problem.onward(last, None, taken, 1)
    states = xp.asarray(xp.clip(taken // 800, 8, 32))
    if problem.traits.tangents == "by hand":
        states = xp.asarray(xp.clip(taken // 2, 8, xp.clip(taken // 64, 256, 2**16)))
    arguments = later.equations_only(), later.x0, xp.stop_gradient(problem.x0), states

    first = compare(*arguments)
    if not has_rules:
        return first
    # A lie that goes away with the user's own derivative rules is one that they meant.
    again = xp.if_any_orbit(first.disagrees, lambda: compare(*arguments, rule=plain_rule), first)
    return first._replace(disagrees=first.disagrees & again.disagrees)


def witness(problem: Problem, last: Vector, taken: Any) -> Lies:
    """Check the Jacobian after a run of `taken` steps that ended at `last`."""
    if not problem.checks_jacobian:
        return {}
    suspect, found = suspicion(problem), []
    if suspect.may_lie:
        seen = _disagrees(problem, last, taken, suspect.has_rules)
        found.append(seen.disagrees)
    if not problem.traits.is_map:
        if suspect.may_be_steep and not problem.traits.sees_any_jump:
            found.append(_meets_a_jump(problem, last, taken))
        return {"unfollowed_jump": xp.any(xp.stack(found))} if found else {}
    if not suspect.may_lie:
        return {}

    def motion() -> Array:
        watched, steps = _watched(problem, last, taken, _MAP_STEPS // problem.every + 1)
        return misses_a_jump(watched.equations_only(), watched.x0, steps * problem.every)

    misses = xp.if_any_orbit(seen.barely_moves, motion, xp.asarray(False))
    return {"misleading_jacobian": seen.disagrees | (seen.barely_moves & misses)}

"""Parameters by which quadrature has no slope, because they open a jump in the map."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._backend.modes import default_promotion
from ..._backend.quarantine import nan_if_asked
from ..._backend.rules import moving
from ..._base import xp
from ..._base.leaves import uneven
from ..._dynamics.problem import Problem
from ..._tracing.staged import call_compiled, is_staging
from .pilot import Pilot
from .quadrature import aliasing

_BUDGET = 200_000
"""The search for such a jump takes this many evaluations of the map."""
_SMOOTH, _ROUGH = 1e-12, 1e-7
"""The even and the odd points of a segment agree on a smooth value to within `_SMOOTH`. A parameter
opens a jump if they differ on its derivative by over `_ROUGH`."""


def _open_a_jump(problem: Problem, pilot: Pilot, places: tuple[int, ...]) -> Bool[Array, " place"]:
    """Whether moving each of these leaves spoils segments that are smooth as they are."""
    leaves, structure = jax.tree.flatten(problem)

    def when_moved(shares: Array) -> tuple[Array, Array]:
        moved = list(leaves)
        for share, place in zip(shares, places, strict=True):
            way = uneven(leaves[place].size).reshape(leaves[place].shape)
            moved[place] += share * way * jnp.where(leaves[place] == 0, 1, leaves[place])
        return (aliasing(jax.tree.unflatten(structure, moved), pilot, _BUDGET),) * 2

    slopes, values = jax.jacfwd(when_moved, has_aux=True)(jnp.zeros(len(places)))
    is_smooth = lax.cummax(abs(values), axis=1) < _SMOOTH
    return jnp.any(is_smooth[..., None] & (abs(slopes) > _ROUGH), axis=(0, 1))


def without_slope_at_a_jump(problem: Problem, pilot: Pilot) -> Problem:
    """a x mod 1 is smooth on the circle at a = 3 and at no a nearby, so it has no slope by a."""
    if not is_staging():  # Then nothing is being differentiated.
        return problem
    arrays, rest = eqx.partition((problem, pilot), eqx.is_array)
    same = jax.custom_jvp(lambda arrays: arrays[0])

    @default_promotion()
    def rule(primals: Any, tangents: Any) -> tuple[Problem, Problem]:
        both, (dots, structure) = eqx.combine(primals[0], rest), jax.tree.flatten(tangents[0][0])
        among = [i for i, leaf in enumerate(jax.tree.leaves(both[0])) if eqx.is_array(leaf)]
        moves = moving(dots)
        if moves:
            opens = call_compiled(
                _open_a_jump, *xp.stop_gradient(both), tuple(among[i] for i in moves)
            )
            for i, has_no_slope in zip(moves, opens, strict=True):
                dots[i] = nan_if_asked(has_no_slope, dots[i])
        return primals[0][0], jax.tree.unflatten(structure, dots)

    same.defjvp(rule, symbolic_zeros=True)
    return eqx.combine(same(arrays), rest[0])

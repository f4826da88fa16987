"""A survey looks at the first steps, for very unequal units and for a symmetry to preserve."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array

from .._backend.snapshot import snapshot
from .._base import xp
from .._base.checks import is_traced
from .._dynamics.problem import Problem
from .._tracing.staged import numpy_or_jit
from . import symmetry, units


@numpy_or_jit
def _guards(x0: Array, unit: Array, later: Array, *, seeks_partners: bool) -> list[tuple]:
    """Return the units and the partners, each with whether any orbit needs it.

    Partners are applied only along with units, so they keep even units of 1.
    """
    partner = symmetry.partners(x0, later) if seeks_partners else None
    has_partner = seeks_partners and xp.in_any_orbit(xp.any(partner != np.arange(len(x0))))
    return [(unit, xp.in_any_orbit(xp.any(unit != 1)) | has_partner), (partner, has_partner)]


def surveyed(problem: Problem) -> Problem:
    """Return the problem with its units and partners, less any that are known to be needless."""
    if problem.layout.size == 1 or not problem.k:
        return problem
    bare = dataclasses.replace(problem.equations_only(), k=0, every=1).without_gradient()
    x0 = xp.stop_gradient(problem.x0)
    found, later = units.balance(*jax.tree.map(snapshot, (bare, x0)))
    guards = _guards(x0, found, later, seeks_partners=symmetry.may_have_partners(x0))
    unit, partner = (guard if is_traced(matters) or matters else None for guard, matters in guards)
    return dataclasses.replace(problem, unit=unit, partner=partner)

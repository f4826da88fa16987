"""Where autodiff converges, or seems to, on a wrong derivative of the exponents."""

import numpy as np
from jaxtyping import Array, Bool

from ..._base import xp
from ..._dynamics.integrator.flattening import holds_a_switch
from ..._dynamics.integrator.switches import Switches
from ..._dynamics.problem import Problem
from ..._error_bars.exponents import Exponents
from ..._error_bars.sources import CHAOTIC_GROWTH
from ..._tracing.staged import numpy_or_jit
from .family import Family


def is_still_settling(found: Exponents) -> Bool[Array, ""]:
    """An exponent that is merely small has no error to speak of."""
    return found.is_unsettled & xp.any(found.error > 0.01 * found.reciprocal_age)


def has_switches(family: Family) -> bool:
    """Say whether any switch on the state or the parameters is left that no integrator follows."""
    at, theta, first = family.at, family.theta, family.problem
    if first.traits.follows_switches:
        return False

    def equations(_: Array, both: Array) -> tuple[Array, list[Array]]:
        return at(both[: len(theta)]).local_rule(both[len(theta) :]), []

    switches = Switches(equations, xp.zeros(len(theta) + first.layout.size, theta.dtype))
    return switches.found.has_switches or any(map(holds_a_switch, switches.found.rest))


@numpy_or_jit
def may_cross_a_kink(problem: Problem, found: Exponents) -> Bool[Array, ""]:
    """Say whether the orbit may have states right beside a jump of its system's Jacobian.

    A map's orbit keeps clear if its average has converged to rounding, as that of a cycle does.
    Steps in time put a state beside every kink that they pass over, however well they converge.
    """
    if not problem.traits.is_map or problem.traits.wraps_a_stepper:
        return xp.asarray(True)
    eps = np.finfo(found.value.dtype).eps
    scatter = xp.finite(found.error - 3 * found.floor) * problem.duration
    return xp.any(scatter > eps**0.6)


def may_cross_a_jump(found: Exponents, time: Array) -> Bool[Array, ""]:
    """Whether a change of parameter may carry points of the orbit across a jump of the Jacobian.

    Autodiff does not see that. The orbit then comes arbitrarily near the jump, and so the average
    converges no faster than 1 / steps. A wrapped angle or a periodic orbit converges far faster.
    """
    eps = np.finfo(time.dtype).eps
    scatter = (found.error - 3 * found.floor - 10 * eps * abs(found.value)) * time
    is_rough = scatter > 0.3 * xp.sqrt(found.diffusion) + eps**0.5
    return xp.any(is_rough & (abs(found.value) * time > CHAOTIC_GROWTH))

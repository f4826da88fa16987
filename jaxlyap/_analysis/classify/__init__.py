"""The kind of an orbit."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._base import xp
from ..._base.checks import count
from ..._base.help import with_shared_arguments
from ..._base.labels import Label, unless_failed
from ..._dynamics.posing import pose, run_length
from ..._dynamics.problem import Problem
from ..._engine.compiled import answer, one_program
from ..._error_bars.sources import RESOLVED
from ..._tracing.staged import numpy_or_jit
from ..result import Result
from ..weighting import read_weights
from .evidence import Evidence, gather_evidence

_LESS_THAN_SHEAR = 0.2
"""A flow's top exponent counts as the zero of its own motion if it is under this share of what
shear would give, once its error is taken off."""


class Regime(Label):
    """The kind of an orbit. Compares with its name: `regime == "chaotic"`."""

    meanings: ClassVar[dict[str, str]] = {
        "undecided": "the evidence is not clear; run more steps or a longer transient.",
        "periodic": "a fixed point or a periodic orbit.",
        "quasiperiodic": "an invariant circle or torus, without shear.",
        "quasiperiodic_shear": "an invariant circle or torus whose neighbours drift from it.",
        "strange_nonchaotic": "no positive exponent, yet no smooth invariant set.",
        "chaotic": "",
        "escaped": "",
        "unbounded": "a coordinate grows throughout the run, though not exponentially.",
        "changing": "the run has two natures, as when a chaotic transient ends; raise `transient`.",
        "collapsed": "a chaotic orbit landed exactly on a short unstable cycle, by rounding.",
    }


class Classification(Result):
    """The kind of an orbit, with the evidence for it."""

    regime: Regime
    exponents: Float[Array, " k"]
    """Under the `wba` weight, or the `shear` weight where the regime has shear."""
    error: Float[Array, " k"]
    digits: Float[Array, ""]
    """Decimal places of the least converged phase-space average."""
    state: PyTree
    """The last state."""

    _shown: ClassVar = {"regime": None, "exponents": "error", "digits": None}


def _decide(problem: Problem, seen: Evidence, steps: int) -> Regime:
    """The rules of docs/method.md. Exponents are in units of the one that shear would give."""
    found, motion, unit = seen.exponents, seen.motion, seen.exponents.reciprocal_age[0]
    (value, sheared), (error, sheared_error) = (part / unit for part in (found.value, found.error))
    rounding = 100 * np.finfo(value.dtype).eps
    is_smooth = xp.all(seen.phase_error < 0.03 * seen.phase_spread / steps + rounding)
    is_rough = xp.any(seen.phase_error > 0.3 * seen.phase_spread / steps + rounding)
    is_negative = (value + 10 * error < -1e-3) | xp.isneginf(value)
    # An integrator's own map has the exact zeros of the flow, whatever its bias in the rest.
    bias = found.bias / unit
    is_zero = abs(value) + error - bias < 1e-3
    is_shear = (value > 0.3) & (abs(sheared) + sheared_error - bias < 0.05)
    # An orbit that is on its way to infinity has a positive exponent too.
    swell = xp.log((1 + xp.max(abs(found.end.x))) / (1 + xp.max(abs(problem.x0))))
    growth = found.value[0, 0] * problem.duration * steps
    is_rounded = found.cycle.is_of_rounding
    is_positive = ((value[0] > 5 * error[0]) & (value[0] > 10)) | (value[0] > 100)
    is_chaotic = is_positive & (is_rough | is_rounded) & (swell < growth / 4)
    is_strange = (
        (abs(value[0]) + error[0] < 0.2)
        & xp.any(is_negative)
        & is_rough
        & xp.all(xp.diff(seen.excursions) > 1)
    )
    is_periodic, is_torus = is_negative[0], is_smooth & is_zero[0]
    has_shear = is_smooth & is_shear[0]
    clock = problem.clock
    if clock == "forced":  # The forcing itself may be anything, so only a return is proof.
        is_periodic, is_strange = xp.array(False), is_strange & (not problem.is_driven)
    elif clock == "autonomous":  # One zero exponent belongs to the motion along the orbit.
        second = min(1, problem.k - 1)
        # In a plane a bounded regular orbit is closed, unless the plane is a torus of two angles.
        is_planar = (problem.layout.size == 2) & (motion.turning < 2)
        is_cycle = (is_zero[0] & is_negative[second]) | ((is_zero[0] | has_shear) & is_planar)
        # Only a cycle contracts in all directions but its own, however rough its averages are.
        is_neutral = (abs(value) - 3 * error - bias)[0] < _LESS_THAN_SHEAR
        attracts = is_negative[second] & (value[second] < -RESOLVED)
        is_periodic |= (is_smooth & is_cycle) | (is_neutral & attracts)
        is_torus &= is_zero[second] & (problem.k > 1)
    # Only an orbit that was on an unstable cycle all along may be periodic and yet grow.
    has_grown = (value[0] > 3) & ~is_smooth
    return Regime._first(
        "undecided",
        escaped=found.status == "escaped",
        collapsed=found.cycle.has_collapsed,
        undecided=found.status._failed | (found.status == "misleading_jacobian"),
        changing=(found.status == "not_stationary") | (motion.returns & has_grown & ~is_rounded),
        unbounded=motion.runs_off & (value[0] < 10) & (~is_negative[0] | (clock == "forced")),
        periodic=is_periodic | (motion.returns & ~is_rounded),
        chaotic=is_chaotic,
        quasiperiodic=is_torus,
        quasiperiodic_shear=has_shear,
        strange_nonchaotic=is_strange,
    )


@numpy_or_jit
def _read(problem: Problem, seen: Evidence, steps: int) -> Classification:
    regime, found = _decide(problem, seen, steps), seen.exponents
    weight = (regime == "quasiperiodic_shear").astype(int)
    digits = unless_failed(found.status, -xp.log10(xp.max(seen.phase_error)))
    state = problem.layout.unflatten(unless_failed(found.status, found.end.x))
    status = found.status._or(not_stationary=regime == "changing")
    return Classification(
        regime, found.value[weight], found.error[weight], digits, state, status=status
    )


@one_program
def _classify(problem: Problem, weights: Any, steps: int, transient: int) -> Classification:
    return _read(problem, gather_evidence(problem, weights, steps, transient), steps)


@with_shared_arguments
def classify(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    steps: float = 100_000,
    transient: float = 1000,
    k: int | None = None,
    inputs: PyTree = None,
    check_jacobian: bool = True,
    progress: bool | None = None,
) -> Classification:
    """Name the kind of an orbit, or say `undecided` where the evidence is not clear.

    The evidence comes from one run: the exponents under the `wba` and `shear` weights, their
    errors, and how well smooth functions of the state average. It describes the steps that were
    run: a chaotic orbit that sticks to an island for all of them looks regular.

    Returns:
        A `Classification`. Its `.regime` compares with a name from `Regime.meanings`, such as
        "periodic", "quasiperiodic" or "chaotic". It also has `.exponents`, `.error`, `.digits`, the
        last `.state`, `.ok` and `.status`.

    Example:
        >>> jl.classify(jl.systems.Logistic(r=3.5)).regime.name
        'periodic'
    """
    length, skipped = run_length(count("steps", steps, 100), transient)
    problem = pose(
        f, x0, params, length=length + skipped, inputs=inputs, k=k, check_jacobian=check_jacobian
    )
    return answer(
        _classify,
        problem,
        read_weights(["wba", "shear"], length, problem),
        length,
        skipped,
        progress=progress,
        averages_stretches=True,
    )

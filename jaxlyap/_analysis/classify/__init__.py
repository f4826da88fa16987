"""The kind of an orbit."""

import textwrap
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._base import xp
from ..._base.checks import count
from ..._base.help import Documented, with_shared_arguments
from ..._base.labels import Label, unless_failed
from ..._dynamics.posing import pose, run_length
from ..._dynamics.problem import Problem
from ..._engine.compiled import answer, one_program
from ..._error_bars.sources import RESOLVED
from ..._tracing.staged import numpy_or_jit
from ..result import Result
from ..weighting import read_weights
from .evidence import Evidence, gather_evidence
from .motion import FEWEST_STEPS
from .searches import Searched, search
from .signs import Signs, read_signs

_SMALL_CHANGE = 10
"""A change within a run is small if the top exponent is in doubt by under so many times 1/t."""


class Regime(Label):
    """A regime names the kind of an orbit, and compares with its name: `regime == "chaotic"`."""

    meanings: ClassVar[dict[str, str]] = {
        "undecided": "the evidence is not clear; run more steps or a longer transient.",
        "periodic": "the orbit repeats itself, or has come to rest.",
        "quasiperiodic": "the orbit fills a smooth circle or torus, and its neighbours stay near.",
        "quasiperiodic_shear": "the orbit fills a smooth circle or torus, and its neighbours drift "
        "away in proportion to the time, as is usual in a conservative system.",
        "strange_nonchaotic": "no exponent is positive, yet the attractor is not smooth: it has "
        "slopes of over 1e10, where a wrinkled torus would have a steepest one.",
        "chaotic": "the orbit stays bounded, and its neighbours part from it exponentially.",
        "escaped": "the orbit went off to infinity.",
        "unbounded": "a coordinate grows throughout the run, though not exponentially.",
        "changing": "the behaviour changed during the run, as when a chaotic transient ends; raise "
        "`transient`.",
        "collapsed": "a chaotic orbit landed exactly on a short unstable cycle, by rounding.",
    }


class Classification(Result):
    """This is the kind of an orbit, with the evidence for it."""

    regime: Regime
    """The regime compares with its name, as in `regime == "chaotic"`."""
    exponents: Float[Array, " k"]
    """The exponents are under the `wba` weight, or the `shear` weight where the regime has
    shear."""
    error: Float[Array, " k"]
    """This is one standard error of each exponent."""
    digits: Float[Array, ""]
    """The least converged average of the state has this many decimal places."""
    state: PyTree
    """This is the last state."""
    period: Float[Array, ""] = np.nan  # type: ignore[assignment]
    """This is the period of a `periodic` orbit: in steps for a map, and in time for a flow, where a
    point of rest has 0. It is NaN for any other regime, and if the orbit was not seen to return."""
    peaks: PyTree = np.nan
    """This counts the local maxima of each coordinate in one period, and is shaped like the state.
    It is NaN where the period is. For a complex coordinate it counts those of the real part."""

    _shown: ClassVar = {
        "regime": None,
        "exponents": "error",
        "digits": None,
        "period": None,
        "peaks": None,
    }

    def _entries(self) -> list[tuple[str, Any, Any]]:
        """Leave out the period and the peaks if no orbit has any."""
        has_none = bool(np.isnan(self.period).all())
        entries = super()._entries()
        return [one for one in entries if not (has_none and one[0].startswith(("period", "peaks")))]


def _decide(
    problem: Problem, seen: Evidence, signs: Signs, searched: Searched, steps: int
) -> Regime:
    """Return the first regime whose evidence holds.

    The exponents are in units of the mean of 1/t.
    """
    found, motion, clock = seen.exponents, seen.motion, problem.clock
    value, error, is_negative, is_zero = signs.value, signs.error, signs.is_negative, signs.is_zero
    # An orbit that is on its way to infinity has a positive exponent too.
    swell = xp.log((1 + xp.max(abs(found.end.x))) / (1 + xp.max(abs(problem.x0))))
    growth = found.value[0, 0] * problem.duration * steps
    is_rounded = found.cycle.is_of_rounding
    is_chaotic = signs.is_positive & (~signs.is_smooth | is_rounded) & (swell < growth / 4)
    is_periodic, is_torus = is_negative[0], signs.is_smooth & is_zero[0]
    has_shear = signs.is_smooth & signs.is_shear[0]
    if clock == "forced":  # The forcing itself may be anything, so only a return is proof.
        is_periodic = xp.array(False)
    elif clock == "autonomous":  # One zero exponent belongs to the motion along the orbit.
        second = min(1, problem.k - 1)
        # In a plane a bounded regular orbit is closed, unless the plane is a torus of two angles.
        is_planar = (problem.layout.size == 2) & (motion.turning < 2)
        is_cycle = (is_zero[0] & is_negative[second]) | ((is_zero[0] | has_shear) & is_planar)
        # Only a cycle contracts in all directions but its own, however rough its averages are.
        is_neutral = abs(value[0]) + 3 * error[0] < 1
        attracts = is_negative[second] & (value[second] < -RESOLVED)
        is_periodic |= (signs.is_smooth & is_cycle) | (is_neutral & attracts)
        is_torus &= is_zero[second] & (problem.k > 1)
    else:  # Under a drive that never repeats, an orbit whose neighbours stay near is on a torus.
        is_torus |= (motion.drives > 0) & signs.stays_bounded
    # Only an orbit that was on an unstable cycle all along may be periodic and yet grow.
    has_grown = (value[0] > 3) & ~signs.is_smooth
    # Late convergence to a cycle does not count as `changing`, unless it spoils the exponents.
    has_settled = searched.lap.is_found & (error[0] < _SMALL_CHANGE)
    has_changed = (found.status == "not_stationary") & ~has_settled
    return Regime._first(
        "undecided",
        escaped=found.status == "escaped",
        collapsed=found.cycle.has_collapsed,
        undecided=found.status._failed | (found.status == "misleading_jacobian"),
        changing=has_changed | (motion.returns & has_grown & ~is_rounded),
        unbounded=motion.runs_off & (value[0] < 10) & (~is_negative[0] | (clock == "forced")),
        periodic=is_periodic | ((motion.returns | searched.lap.is_found) & ~is_rounded),
        chaotic=is_chaotic,
        quasiperiodic=is_torus,
        quasiperiodic_shear=has_shear,
        strange_nonchaotic=searched.is_strange,
    )


@numpy_or_jit
def _read(
    problem: Problem, seen: Evidence, signs: Signs, searched: Searched, steps: int
) -> Classification:
    regime, found = _decide(problem, seen, signs, searched, steps), seen.exponents
    weight = (regime == "quasiperiodic_shear").astype(int)
    digits = unless_failed(found.status, -xp.log10(xp.max(seen.phase_error)))
    state = problem.layout.unflatten(unless_failed(found.status, found.end.x))
    status = found.status._or(not_stationary=regime == "changing")
    period, peaks = searched.lap.only_if(regime == "periodic")
    parts = regime, found.value[weight], found.error[weight], digits, state
    peaks = jax.tree.map(xp.real, problem.layout.unflatten(peaks))
    return Classification(*parts, period, peaks, status=status)


@one_program
def _classify(problem: Problem, weights: Any, steps: int, transient: int) -> Classification:
    seen = gather_evidence(problem, weights, steps, transient)
    signs = read_signs(problem, seen, steps)
    return _read(problem, seen, signs, search(problem, seen, signs, steps, transient), steps)


def classify_from(
    start: int,
    f: Callable[..., Any],
    x0: PyTree,
    params: PyTree,
    steps: float,
    transient: float,
    progress: bool | None,
    **posing: Any,
) -> Classification:
    """Classify an orbit whose clock has already taken `start` steps."""
    length, skipped = run_length(count("steps", steps, FEWEST_STEPS), transient)
    problem = pose(f, x0, params, length=length + skipped, start=start, **posing)
    weights = read_weights(["wba", "shear"], length, problem)
    settings = weights, length, skipped
    with jax.debug_nans(False):  # Most sound orbits have NaN for a period.
        return answer(_classify, problem, *settings, progress=progress, averages_stretches=True)


def _with_regimes(function: Documented) -> Documented:
    """List the regimes in a docstring, so that each is explained in one place."""
    if function.__doc__ is not None:
        items = (f"- `{name}`: {meaning}" for name, meaning in Regime.meanings.items())
        lines = "\n".join(textwrap.fill(item, 92, subsequent_indent="  ") for item in items)
        function.__doc__ = function.__doc__.replace("{regimes}", lines)
    return function


@_with_regimes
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

    The evidence is the exponents with their errors, how fast averages of the state converge, and
    whether the orbit returns to its last state. It describes the steps that were run: a chaotic
    orbit that sticks to an island for all of them looks regular. These are the regimes:

    {regimes}

    A period is found only if the orbit is seen to return. A map must return within 1000 steps. A
    flow's period must be under `steps * dt / 4`, and hold at most some 150 oscillations. The cycles
    of a delay equation get no period.

    An orbit that starts exactly on an unstable cycle is `periodic` too. An angle must have the
    period 1 or 2π, or a regular orbit stays `undecided`. The regime `strange_nonchaotic` needs
    float64, an angle that turns by the same amount at every step, and for a flow a `dt` of about
    one period of the forcing.

    Returns:
        A `Classification`. Its `.regime` compares with those names. A periodic orbit has its
        `.period`, and in `.peaks` the number of maxima of each coordinate in one period, such as
        the spikes of a burst. Neither depends on a flow's `dt`. The result also has `.exponents`,
        `.error`, `.digits`, the last `.state`, `.ok` and `.status`.

    Example:
        >>> result = jl.classify(jl.systems.Logistic(r=3.5))
        >>> print(result.regime.name, result.period, result.peaks)
        periodic 4.0 2.0
    """
    settings: Any = {"k": k, "inputs": inputs, "check_jacobian": check_jacobian}
    return classify_from(0, f, x0, params, steps, transient, progress, **settings)

"""Derivatives of the exponents with error bars, on regular and on chaotic orbits."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from ..._backend.modes import default_promotion
from ..._backend.tiles import map_in_tiles
from ..._base import xp
from ..._base.checks import count, positive, unknown
from ..._base.help import with_shared_arguments
from ..._base.labels import Label, unless_failed
from ..._dynamics.parameters import select, split, users_parameters
from ..._dynamics.posing import pose, run_length
from ..._dynamics.problem import Problem
from ..._engine import driver, footprint, loop
from ..._engine.accumulator import Accumulator, Sums, accumulator_for
from ..._engine.blocks import Blocks
from ..._engine.compiled import answer, one_program
from ..._engine.form import widest_tile
from ..._engine.window import Window
from ..._error_bars.exponents import Exponents, by_exponent, read_exponents
from ..._error_bars.solution import solve
from ..._tracing.staged import call_compiled, is_staging, numpy_or_jit
from ..averages import average_stretches, observe_stretches
from ..drift import may_resonate, timed, timed_if_it_jumps
from ..result import Result
from ..weighting import WeightLike, read_weights
from . import response
from .blind_spots import has_switches, is_still_settling, may_cross_a_jump, may_cross_a_kink
from .family import Carry, Differentiated, Family


class Method(Label):
    meanings: ClassVar[dict[str, str]] = {"autodiff": "", "ensemble": ""}


class Sensitivity(Result):
    """These are the derivatives of the exponents, with their errors and how they were found."""

    gradient: PyTree
    """The gradient is shaped like the parameters, with a leading axis of exponents."""
    error: PyTree
    """This is one standard error of each entry of the gradient."""
    method: Method
    """The method compares with "autodiff" or "ensemble"."""
    radius: PyTree
    """The ensemble spread this far along each parameter. It is 0 for autodiff."""
    ensemble: Int[Array, ""]
    """The ensemble had this many orbits for each parameter. It is 0 for autodiff."""
    failed_members: Float[Array, ""]
    """This is the largest share of any ensemble that escaped or failed."""
    exponents: Float[Array, " k"]
    """These are the exponents at the given parameters."""
    exponents_error: Float[Array, " k"]
    """This is one standard error of each exponent."""

    _shown: ClassVar = {
        "exponents": "exponents_error",
        "gradient": "error",
        "method": None,
        "radius": None,
        "ensemble": None,
    }


_GROUP = 256
"""This many members of an ensemble advance together, so that one program serves for any number."""
_FEW = 64
"""An ensemble has this many members by default if Python has to take each step."""


@numpy_or_jit
def _slopes(family: Family, accumulator: Accumulator, carry: Carry) -> tuple[Array, Array]:
    """Of the exponents, with their errors; the axes are (parameter, exponent)."""
    total = carry.own.total
    moved = total.sums.packings[0].unpack(carry.slopes[2].T)[0][0]
    moved = xp.stack(moved, axis=1) if isinstance(moved, tuple) else xp.moveaxis(moved, -1, 1)
    # A delay is a parameter and also the time of one step.
    duration, longer = xp.to_numpy(
        call_compiled(_duration, family._replace(problem=family.problem.equations_only()))
    )

    def read(window: Window, sums: Sums, _: Blocks) -> tuple[Array, Array]:
        solution, signal = solve(window, sums.probes), by_exponent(sums.signal)
        slopes = (moved[:, :, 0] - signal * longer[:, None, None] / duration) / duration
        return solution.average(slopes[:, xp.argsort(-solution.value(signal))])

    return tuple(part[0] for part in accumulator.finish(total, read))  # type: ignore[return-value]


def _duration(family: Family) -> tuple[Array, Float[Array, " p"]]:
    return jax.value_and_grad(lambda theta: family.at(theta).duration)(family.theta)


def _differentiate(
    family: Family, weight: Any, steps: int, transient: int
) -> tuple[Exponents, Float[Array, "p k"], Float[Array, "p k"]]:
    problem = family.problem
    problem = timed(problem) if may_resonate(problem, steps) else timed_if_it_jumps(problem, steps)
    accumulator = accumulator_for([weight], steps, transient, problem.layout.dtype)
    run = loop.plan(problem, observe_stretches, accumulator, steps, transient)
    if footprint.is_wanted():
        footprint.note_work(run.workspace() * (1 + len(family.theta)))
    carry = driver.follow(Differentiated(run, family.selected), run.form.tile, counts_as=1)
    found = read_exponents(
        problem, accumulator, loop.end_of(run, carry.own), transient + steps, is_one=True
    )
    return found, *_slopes(family, accumulator, carry)


@numpy_or_jit
def _member(
    family: Family, x0: Array, index: Array, shift: Array, number: Array, taken: int
) -> Problem:
    theta = family.theta
    moved = family.at(xp.put(theta, index, xp.take(theta, index) + shift))
    stepper = moved.stepper._reseeded(number)
    start = moved.start + taken
    return dataclasses.replace(moved, x0=x0, start=start, stepper=stepper, checks_jacobian=False)


def _respond(
    family: Family,
    x: Array,
    radii: Array,
    members: int,
    key: Array,
    weight: Any,
    steps: int,
    transient: int,
) -> response.Response:
    """An ensemble along each parameter, started around the state `x`."""
    problem, dtype, size = family.problem, x.dtype, min(members, _GROUP)
    groups, offsets = -(-members // size), response.offsets(members).astype(dtype)

    def of_group(index: Array, radius: Array, group: Array) -> tuple[Array, Array]:
        def member(item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            own = _member(family, item[0], index, *item[1:], transient + steps)
            found = average_stretches(own, weight, steps, steps, transient)
            return found.value, found.error

        numbers = group * size + np.arange(size)
        items = (
            x * (1 + xp.to_numpy(call_compiled(_jitter, key, numbers, x))),
            radius * xp.take(offsets, numbers),
            numbers,
        )
        if not is_staging():
            return driver.vmap(member, items)
        with footprint.measured(members=min(size, tile := widest_tile(len(x), problem.k))):
            return map_in_tiles(member, items, tile)

    def respond(index: Array, radius: Array) -> response.Response:
        like = (np.zeros((size, problem.k), dtype),) * 2
        found = driver.each(functools.partial(of_group, index, radius), groups, like)
        value, error = (part.reshape(-1, problem.k)[:members] for part in found)
        shares_noise = bool(problem.inputs) or problem.is_forced_map
        return response.regress(value, error, radius, shares_noise=shares_noise)

    def along(index: Array) -> response.Response:
        return response.widest_smooth(
            functools.partial(respond, index), xp.take(radii, index), problem.k
        )

    return driver.each(along, len(radii), response.nothing(problem.k, dtype))


def _jitter(key: Array, numbers: Array, x: Float[Array, " n"]) -> Float[Array, "member n"]:
    draws = jax.vmap(lambda i: jax.random.normal(jax.random.fold_in(key, i), x.shape, x.dtype))
    return draws(numbers) * np.finfo(x.dtype).eps ** 0.5


@numpy_or_jit
def _by_autodiff(
    found: Exponents,
    slope: Array,
    error: Array,
    scale: Array,
    time: Array,
    *,
    may_jump: bool,
    is_driven: bool,
) -> tuple[response.Response, Array]:
    """The response, and whether it has converged."""
    is_finite = xp.isfinite(found.value)
    # The scatter of noise is already in the slope's own error, and excuses nothing.
    error = error + xp.where(is_finite, found.floor if is_driven else found.error, 0) / scale
    # In chaos the derivative of a piecewise linear map converges too, to the wrong value.
    is_regular = found.value[0] <= 3 * found.error[0]
    largest = xp.max(xp.where(is_finite, abs(slope), 0), axis=1, keepdims=True)
    allowed = 0.05 * largest + (1e-6 + (0 if is_driven else 10 * found.error)) / scale
    converged = is_regular & xp.all((error <= allowed) | ~is_finite) & ~is_still_settling(found)
    converged &= ~may_cross_a_jump(found, time) if may_jump else True
    zeros = xp.zeros(len(slope), slope.dtype)
    return response.Response(slope, error, zeros, zeros, zeros == 0), converged


@numpy_or_jit
def _read(
    found: Exponents,
    best: response.Response,
    converged: Array,
    uses_ensemble: Array,
    members: int,
    packing: xp.Packing,
) -> Sensitivity:
    status = found.status._or(
        not_converged=~(converged | uses_ensemble), not_smooth=~xp.all(best.is_smooth)
    )
    is_answer = xp.isfinite(found.value) & (converged | uses_ensemble)
    slope, error = unless_failed(status, xp.choose(is_answer, best[:2], (np.nan, np.nan)))
    return Sensitivity(
        packing.unpack(slope.T),
        packing.unpack(error.T),
        Method._first("autodiff", ensemble=uses_ensemble),
        packing.unpack(best.radius),
        uses_ensemble * members,
        xp.max(best.failed),
        found.value,
        found.error,
        status=status,
    )


@one_program
def _of_arrays(
    problem: Problem,
    selected: tuple[bool, ...],
    method: str,
    radius: Array | None,
    members: int,
    key: PRNGKeyArray,
    *run: Any,
) -> Sensitivity:
    """`run` is the weight, the steps and the transient."""
    family = Family(problem, selected)
    theta, packing = family.packed
    scale = xp.where(theta == 0, 1, abs(theta))[:, None]
    if problem.traits.has_forward_mode:
        found, slope, error = _differentiate(family, *run)
        time, may_jump = run[1] * problem.duration, has_switches(family)
        best, converged = _by_autodiff(
            found, slope, error, scale, time, may_jump=may_jump, is_driven=problem.is_driven
        )
        if problem.findings.hides_crossings:
            converged &= ~may_cross_a_kink(problem.equations_only(), found)
    else:
        found, converged = average_stretches(problem, run[0], run[1], *run[1:]), xp.asarray(False)
        one = response.nothing(problem.k, theta.dtype)
        best = jax.tree.map(lambda leaf: xp.stack([leaf] * len(theta)), one)
    uses_ensemble = (method == "ensemble") | ((method == "auto") & ~converged)
    if method != "autodiff":
        radii = scale * np.array(response.RADII, theta.dtype) if radius is None else radius[:, None]
        respond = functools.partial(_respond, family, found.end.x, radii, members, key, *run)
        ensemble = xp.if_any_orbit(uses_ensemble & ~found.status._failed, respond, best)
        best = xp.choose(uses_ensemble, ensemble, best)
    return _read(found, best, converged, uses_ensemble, members, packing)


def _sensitivity(problem: Problem, structure: Any, *settings: Any) -> Sensitivity:
    """`structure` is that of the user's parameters."""
    found = _of_arrays(problem, *settings)
    names = ("gradient", "error", "radius")
    shaped = {name: structure.unflatten(jax.tree.leaves(getattr(found, name))) for name in names}
    return dataclasses.replace(found, **shaped)


@default_promotion()
def _read_radius(radius: Any, moving: PyTree) -> Float[Array, " p"]:
    theta = ravel_pytree(moving)[0]
    for leaf in jax.tree.leaves(radius):
        positive("radius", leaf)
    flat = xp.ravel(ravel_pytree(radius)[0]).astype(theta.dtype)
    if flat.size not in (1, theta.size):
        raise ValueError(
            f"`radius` must be one number, or one for each of {theta.size} parameters."
        )
    return xp.broadcast_to(flat, theta.shape)


@with_shared_arguments
def sensitivity(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    steps: float,
    transient: float = 0,
    key: PRNGKeyArray | None = None,
    k: int | None = None,
    weight: WeightLike = "wba",
    wrt: str | Sequence[str] | None = None,
    method: str = "auto",
    radius: PyTree[ArrayLike] = None,
    ensemble: int | None = None,
    inputs: PyTree = None,
    check_jacobian: bool = True,
    progress: bool | None = None,
) -> Sensitivity:
    """The derivative of each exponent by `params`, or by the fields of `f` if there are none.

    It uses weighted autodiff where that converges, and otherwise the slope across an ensemble of
    orbits, which is a mean over `radius`. Both cost time in proportion to the number of
    parameters; for many, see `truncate` in `spectrum`.

    Autodiff is accepted only if the top exponent is not positive, and the derivative's own error is
    under 5 % of the largest slope, or on a regular orbit no wider than the exponent's allows. It is
    refused while the orbit still nears a bifurcation point, and wherever the orbit may cross a jump
    or a kink that autodiff does not see.

    Args:
        key: Seeds the ensemble. The default is fixed, so a call repeats exactly.
        wrt: Names of the parameters to differentiate by. The others get None.
        method: "auto", "autodiff" (NaN where that does not converge) or "ensemble".
        radius: How far to spread the ensemble: one number, or shaped like the parameters. By
            default the widest of 5 %, 1.25 % and 0.3 % of each at which the exponents are smooth.
        ensemble: Orbits for each parameter. By default about 1e7 steps in all, in 256 to 4096;
            on the host, 64.
        weight: A name, a `jaxlyap.weights` object or a function g(tau); not a list.
        inputs: A drive with one entry for each of `transient + steps`. An ensemble shares it.

    Returns:
        A `Sensitivity`. Its `.gradient` and `.error` are shaped like the parameters, with a leading
        axis of exponents. `.method`, `.radius`, `.ensemble` and `.failed_members` say how they were
        found, and `.exponents` come with `.exponents_error`. If `.status` is `not_smooth`, the
        gradient is only a trend.

    Example:
        >>> found = jl.sensitivity(jl.systems.Logistic(r=3.2), steps=2000, transient=200)
        >>> print(found.gradient.r.round(4), found.method.name)  # Of ln(4 + 2 r - r²) / 2.
        [-13.75] autodiff
    """
    if method not in ("auto", *Method.meanings):
        raise unknown("method", method, ("auto", *Method.meanings))
    if isinstance(weight, list | tuple):
        raise TypeError("`weight` must be a single weight here, not a list.")
    length, skipped = run_length(steps, transient)
    problem = pose(
        f, x0, params, length=length + skipped, inputs=inputs, k=k, check_jacobian=check_jacobian
    )
    if method == "autodiff" and not problem.traits.has_forward_mode:
        raise ValueError(
            '`method` "autodiff" needs forward mode, which this map lacks. Use "ensemble".'
        )
    parameters = users_parameters(f, params, problem.layout.dtype)
    selected = select(parameters, wrt)
    moving, _ = split(parameters, selected)
    are_arrays = map(eqx.is_array, jax.tree.leaves(parameters))
    if radius is not None:
        radius = _read_radius(radius, moving)
    default = _GROUP * min(max(round(1e7 / _GROUP / length), 1), 16)
    default = _FEW if problem.traits.is_on_host else default
    return answer(
        _sensitivity,
        problem,
        jax.tree.structure(moving),
        tuple(itertools.compress(selected, are_arrays)),
        method,
        radius,
        default if ensemble is None else count("ensemble", ensemble, 16),
        jax.random.key(0) if key is None else key,
        read_weights(weight, length, problem),
        length,
        skipped,
        progress=progress,
        breadth="one orbit" if method == "autodiff" else "ensembles",
        averages_stretches=True,
    )

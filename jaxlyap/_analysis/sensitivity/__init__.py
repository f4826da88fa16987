"""Derivatives of the exponents with error bars, on regular and on chaotic orbits."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from ..._backend import tuning
from ..._backend.modes import default_promotion
from ..._backend.tiles import map_in_tiles
from ..._base.checks import count, positive, unknown
from ..._base.help import with_shared_arguments
from ..._base.labels import Label, unless_failed
from ..._dynamics.parameters import parameters_of, select, split, users_parameters, with_parameters
from ..._dynamics.problem import Problem, pose, run_length
from ..._dynamics.stepper import choose
from ..._engine import loop
from ..._engine.accumulator import Accumulator, Sums
from ..._engine.blocks import Blocks
from ..._engine.compiled import compiled
from ..._engine.survey import surveyed
from ..._engine.window import Window
from ..._error_bars.exponents import Exponents, by_exponent, read_exponents
from ..._error_bars.solution import solve
from ..averages import average_stretches, observe_stretches
from ..result import Result
from ..weighting import WeightLike, read_weights
from . import response
from .blind_spots import is_still_settling, may_cross_a_jump


class Method(Label):
    meanings: ClassVar[dict[str, str]] = {"autodiff": "", "ensemble": ""}


class Sensitivity(Result):
    """`gradient` and `error` are shaped like the parameters, with a leading exponent axis."""

    gradient: PyTree
    error: PyTree
    """One standard error."""
    method: Method
    """Compares with "autodiff" or "ensemble"."""
    radius: PyTree
    """How far the ensemble spread along each parameter; 0 for autodiff."""
    ensemble: Int[Array, ""]
    """Its number of orbits for each parameter; 0 for autodiff."""
    failed_members: Float[Array, ""]
    """The largest fraction of an ensemble that escaped or failed."""
    exponents: Float[Array, " k"]
    exponents_error: Float[Array, " k"]

    _shown: ClassVar = {
        "exponents": "exponents_error",
        "gradient": "error",
        "method": None,
        "radius": None,
        "ensemble": None,
    }


class _Run(NamedTuple):
    """The problem as a function of one vector of parameters."""

    at: Callable[[Float[Array, " p"]], Problem]
    theta: Float[Array, " p"]
    weight: Any
    steps: int
    transient: int


def _differentiate(run: _Run) -> tuple[Exponents, Float[Array, "p k"], Float[Array, "p k"]]:
    """Forward mode on the accumulator's sums, so that the contrasts judge the derivative too."""
    problem = run.at(run.theta)
    accumulator = Accumulator([run.weight], run.steps, run.transient, problem.layout.dtype)

    def signal(theta: Array) -> tuple[Array, loop.End]:
        moved = run.at(theta)
        end = loop.run(moved, observe_stretches, accumulator, run.steps, run.transient)
        # A delay is a parameter and also the time of one step.
        return by_exponent(accumulator.sums(end.total)[0].signal)[:, 0] / moved.duration, end

    slopes, end = jax.jacfwd(signal, has_aux=True)(run.theta)

    def read(window: Window, sums: Sums, _: Blocks) -> tuple[Array, Array]:
        solution = solve(window, sums.probes)
        order = jnp.argsort(-jax.vmap(solution.value)(by_exponent(sums.signal)))
        return jax.vmap(jax.vmap(solution.average), 2)(slopes[order])

    slope, error = (part[0] for part in accumulator.finish(end.total, read))
    found = read_exponents(problem, accumulator, end, run.transient + run.steps)
    return found.of_windows(lambda parts: [part[0] for part in parts]), slope, error


def _respond(run: _Run, end: loop.End, radii: Array, members: int, key: Array) -> response.Response:
    """An ensemble along each parameter, started around the end of the orbit."""
    problem, dtype = run.at(run.theta), run.theta.dtype
    jitter = jax.random.normal(key, (members, len(end.x)), dtype) * jnp.finfo(dtype).eps ** 0.5
    starts, offsets = end.x * (1 + jitter), jnp.asarray(response.offsets(members), dtype)

    def along(item: tuple[Array, Array]) -> response.Response:
        index, radii = item

        def member(x0: Array, shift: Array, number: Array) -> tuple[Array, Array]:
            moved = run.at(run.theta.at[index].add(shift))
            start = moved.start + run.transient + run.steps
            moved = dataclasses.replace(
                moved, x0=x0, start=start, stepper=moved.stepper._reseeded(number)
            )
            found = average_stretches(moved, run.weight, run.steps, run.steps, run.transient)
            return found.value, found.error

        def respond(radius: Array) -> response.Response:
            pairs, tile = (
                (starts, radius * offsets, jnp.arange(members)),
                tuning.tile(len(end.x), problem.k),
            )
            value, error = map_in_tiles(lambda pair: member(*pair), pairs, tile)
            return response.regress(value, error, radius, shares_noise=bool(problem.inputs))

        return response.widest_smooth(respond, radii, problem.k)

    return jax.lax.map(along, (jnp.arange(len(radii)), radii))


@compiled
def _sensitivity(
    problem: Problem,
    selected: tuple[bool, ...],
    weight: Any,
    steps: int,
    transient: int,
    method: str,
    radius: Array | None,
    members: int,
    key: PRNGKeyArray,
) -> Sensitivity:
    moving, fixed = split(parameters_of(problem), selected)
    theta, unravel = ravel_pytree(moving)
    run = _Run(
        lambda theta: with_parameters(problem, eqx.combine(unravel(theta), fixed)),
        theta, weight, steps, transient,
    )  # fmt: skip
    scale = jnp.where(theta == 0, 1, abs(theta))[:, None]
    found, slope, error = _differentiate(run)
    is_finite = jnp.isfinite(found.value)
    error = error + jnp.where(is_finite, found.error, 0) / scale
    # In chaos the derivative of a piecewise linear map converges too, to the wrong value.
    is_regular = found.value[0] <= 3 * found.error[0]
    largest = jnp.max(jnp.where(is_finite, abs(slope), 0), axis=1, keepdims=True)
    allowed = 0.05 * largest + (1e-6 + 10 * found.error) / scale
    converged = is_regular & jnp.all((error <= allowed) | ~is_finite)
    converged &= ~is_still_settling(found) & ~may_cross_a_jump(run.at, theta, found, steps)
    zeros = jnp.zeros_like(theta)
    best = response.Response(slope, error, zeros, zeros, jnp.ones(len(theta), bool))
    uses_ensemble = jnp.array(method == "ensemble") | (jnp.array(method == "auto") & ~converged)
    if method != "autodiff":
        radii = (
            scale * jnp.asarray(response.RADII, theta.dtype) if radius is None else radius[:, None]
        )
        ensemble = jax.lax.cond(
            unvmap_any(uses_ensemble & ~found.status._failed),
            lambda: _respond(run, found.end, radii, members, key),
            lambda: best,
        )
        best = choose(uses_ensemble, ensemble, best)
    status = found.status._or(
        not_converged=~(converged | uses_ensemble), not_smooth=~jnp.all(best.is_smooth)
    )
    is_answer = is_finite & (converged | uses_ensemble)
    slope, error = unless_failed(status, choose(is_answer, best[:2], (jnp.nan, jnp.nan)))
    return Sensitivity(
        jax.vmap(unravel)(slope.T),
        jax.vmap(unravel)(error.T),
        Method._first("autodiff", ensemble=uses_ensemble),
        unravel(best.radius),
        uses_ensemble * members,
        jnp.max(best.failed),
        found.value,
        found.error,
        status=status,
    )


@default_promotion()
def _read_radius(radius: Any, moving: PyTree) -> Float[Array, " p"]:
    theta = ravel_pytree(moving)[0]
    for leaf in jax.tree.leaves(radius):
        positive("radius", leaf)
    flat = jnp.ravel(ravel_pytree(radius)[0]).astype(theta.dtype)
    if flat.size not in (1, theta.size):
        raise ValueError(
            f"`radius` must be one number, or one for each of {theta.size} parameters."
        )
    return jnp.broadcast_to(flat, theta.shape)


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
    progress: bool | None = None,
) -> Sensitivity:
    """The derivative of each exponent by `params`, or by the fields of `f` if there are none.

    It uses weighted autodiff where that converges, and otherwise the slope across an ensemble of
    orbits, which is a mean over `radius`. Both cost time in proportion to the number of
    parameters; for many, see `truncate` in `spectrum`.

    Args:
        key: Seeds the ensemble. The default is fixed, so a call repeats exactly.
        wrt: Names of the parameters to differentiate by. The others get None.
        method: "auto", "autodiff" (NaN where that does not converge) or "ensemble".
        radius: How far to spread the ensemble: one number, or shaped like the parameters. By
            default the widest of 5 %, 1.25 % and 0.3 % of each at which the exponents are smooth.
        ensemble: Orbits for each parameter. By default about 1e7 steps in all, in 256 to 4096.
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
    problem = pose(f, x0, params, length=length + skipped, inputs=inputs, k=k)
    parameters = users_parameters(f, params, problem.layout.dtype)
    selected = select(parameters, wrt)
    moving, _ = split(parameters, selected)
    are_arrays = map(eqx.is_array, jax.tree.leaves(parameters))
    if radius is not None:
        radius = _read_radius(radius, moving)
    default = 64 * min(max(round(1e7 / 64 / length), 4), 64)
    found = _sensitivity(
        surveyed(problem),
        tuple(itertools.compress(selected, are_arrays)),
        read_weights(weight, length, problem),
        length,
        skipped,
        method,
        radius,
        default if ensemble is None else count("ensemble", ensemble, 16),
        jax.random.key(0) if key is None else key,
        progress=progress,
    )
    shaped = {
        name: jax.tree.unflatten(jax.tree.structure(moving), jax.tree.leaves(getattr(found, name)))
        for name in ("gradient", "error", "radius")
    }
    return dataclasses.replace(found, **shaped)

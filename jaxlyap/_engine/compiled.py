"""How an analysis is run: by a driver if its arguments are known, and else as one program."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .._backend import device, limits, meshes, tuning, xla
from .._backend.callback import heeding_ctrl_c
from .._backend.caution import may_be_differentiated, warning_if_differentiated
from .._backend.modes import default_promotion
from .._backend.quarantine import quarantined
from .._backend.tiles import flat_function, tiled
from .._base import internals, xp
from .._base.checks import is_traced
from .._base.progress import check_progress, progress_bar
from .._dynamics.problem import Problem
from .._tracing.staged import SMALL, staged
from .driver import Driver, driven_by, is_driven
from .survey import surveyed

Output = TypeVar("Output")

DEFERRED: Any = object()
"""As an analysis's `progress`, it makes that check its arguments and give back its `Call`."""
_QUIET = 1.0
"""Seconds of running before a bar appears."""
_KINKS_ARE_UNSEEN = (
    "The Jacobian of `f` may jump at a kink or a switch, such as that of a ReLU. A change of a "
    "parameter carries some of the orbit's states across it, and autodiff does not see that. So "
    "unless the orbit is a short cycle, this derivative of the exponents is wrong, and may be "
    "zero. Use jaxlyap.sensitivity; or round the kink off, as in softplus(x / width) * width for "
    "relu(x); or give an ODE to jaxlyap.flow directly, with neither `substeps` nor `solver`."
)


class Call(NamedTuple):
    """An analysis whose arguments are checked, and whose user's functions are traced."""

    function: Callable[..., Any]
    problem: Problem
    settings: tuple[Any, ...]

    def run(self, driver: Driver | None) -> PyTree:
        call = self if driver is None else xp.to_numpy(self, SMALL)
        with driven_by(driver), default_promotion():
            return call.function(call.problem, *call.settings)


def guarded(compute: Callable[[], Any], tile: int) -> Any:
    """Under `vmap` it runs in tiles, and a failed orbit spoils no other's derivative."""

    def with_failure() -> tuple[Any, Array]:
        result = compute()
        return result, result.status._failed

    plain, values, structure = flat_function(with_failure)
    return jax.tree.unflatten(structure, quarantined(tiled(plain, tile), plain)(*values))[0]


def one_program(function: Callable[..., Output]) -> Callable[..., Output]:
    """Unless it is driven, compile a function of a `Problem` whose result has a `.status`."""

    @staged
    @functools.wraps(function)
    def whole(problem: Problem, *settings: Any) -> Output:
        tile = tuning.tile(problem.layout.size, problem.k)
        return guarded(lambda: function(problem, *settings), tile)

    return functools.wraps(function)(lambda *all_: (function if is_driven() else whole)(*all_))


def _must_be_whole(problem: Problem, sizes: tuple[int, ...], arrays: list[Any]) -> bool:
    """A driver would trip the checks on values that are never used, and knows nothing of meshes."""
    modes = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
    if any(getattr(jax.config, m) for m in modes) or not jax.sharding.get_abstract_mesh().empty:
        return True
    if is_traced(arrays) or any(meshes.is_spread(array) for array in arrays):
        return True
    carry = tuning.carry_bytes(problem.layout.size, problem.k)
    return bool(sizes) and tuning.prefers_one_program(math.prod(sizes), problem.work, carry)


@contextlib.contextmanager
def _showing(progress: bool | None) -> Iterator[Driver]:
    forecast = limits.Forecast("steps")
    bars: list[Any] = []

    def report(driver: Driver) -> None:
        forecast.check(driver.taken, driver.planned, driver.seconds)
        is_due = progress or (progress is None and driver.seconds > _QUIET)
        if is_due and driver.planned and not bars:
            bar = progress_bar(driver.planned, "step", progress, driver.taken, bool(progress), 0)
            bars.append(stack.enter_context(bar))
        for bar in bars:
            bar.total = driver.planned
            bar.update(driver.taken - bar.n)

    with contextlib.ExitStack() as stack:
        yield Driver(report)


def answer(call: Call, progress: bool | None) -> Any:
    if progress is DEFERRED:
        return call
    check_progress(progress)
    xla.warn_once()
    sizes, leaves = internals.batch_sizes(), jax.tree.leaves(call)
    arrays = [array for array in map(internals.unmapped, leaves) if isinstance(array, jax.Array)]
    if sizes is None or _must_be_whole(call.problem, sizes, arrays):
        if sizes:
            limits.check_batch(math.prod(sizes), jax.eval_shape(lambda: call.run(None)))
        return call.run(None)
    place = device.chosen(arrays)
    with (
        contextlib.nullcontext() if is_traced(leaves) else internals.eval_context(),
        contextlib.nullcontext() if place is None else jax.default_device(place),
        heeding_ctrl_c() if call.problem.stepper._is_on_host else contextlib.nullcontext(),
        _showing(progress) as driver,
    ):
        arrays, rest = eqx.partition(call.run(driver), lambda leaf: not is_traced(leaf))
        return eqx.combine(jax.device_put(jax.tree.map(xp.asarray, arrays), place), rest)


def analysis(function: Callable[..., Output]) -> Callable[..., Output]:
    """For a function of a `Problem`, and of more. It gains the argument `progress`."""

    def call(problem: Problem, *settings: Any, progress: bool | None) -> Output:
        return answer(Call(function, problem, settings), progress)

    return call


def in_any_units(function: Callable[..., Output]) -> Callable[..., Output]:
    """For an analysis that averages the stretches, so that the units of length do not matter."""

    def call(problem: Problem, *rest: Any) -> Output:
        result = function(dataclasses.replace(surveyed(problem), may_skew=True), *rest)
        if problem.k and may_be_differentiated(result) and problem.traits.hides_crossings:
            return warning_if_differentiated(result, _KINKS_ARE_UNSEEN)
        return result

    return functools.wraps(function)(call)

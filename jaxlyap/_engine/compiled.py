"""This module decides how an analysis is run.

If its arguments are known, a `Driver` runs it from Python in segments, with a progress bar. Under
the user's `jit` or `grad` it is traced as one program instead.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .._backend import device, limits, meshes, tuning, xla
from .._backend.callback import heeding_ctrl_c
from .._backend.modes import default_promotion
from .._backend.quarantine import quarantined
from .._backend.tiles import flat_function, in_tiles, tiled
from .._base import internals, xp
from .._base.checks import is_traced
from .._base.progress import check_progress, progress_bar
from .._dynamics.problem import Problem
from .._tracing.staged import SMALL, call_compiled, staged
from . import footprint
from .blind_spots import warning_of_kinks
from .driver import Driver, driven_by, is_driven
from .form import bytes_per_orbit, widest_tile
from .survey import surveyed

Output = TypeVar("Output")
Breadth = Literal["one orbit", "ensembles", "serial"]
"""An analysis says what it runs side by side. One like `floquet` is serial even in a batch."""

_DEFERRED: Any = object()
"""Given as `progress`, this makes an analysis check its arguments and give back its `Call`."""
_QUIET = 1.0
"""The progress bar appears after this many seconds of running."""


class Call(NamedTuple):
    """A call is an analysis that is ready to run: its arguments are checked and traced."""

    function: Callable[..., Any]
    problem: Problem
    settings: tuple[Any, ...]
    averages_stretches: bool
    """This is true if the analysis needs only long averages of the stretches. Those do not depend
    on units, so the run may rescale coordinates and keep a frame that is only nearly
    orthonormal."""

    def compute(self) -> PyTree:
        if not self.averages_stretches:
            return self.function(self.problem, *self.settings)
        problem = dataclasses.replace(surveyed(self.problem), may_skew=True)
        return warning_of_kinks(self.function(problem, *self.settings), self.problem)

    def run(self, driver: Driver | None) -> PyTree:
        call = self if driver is None else xp.to_numpy(self, SMALL)
        with driven_by(driver), default_promotion():
            return call.compute()


def guarded(compute: Callable[[], Any], tile: int) -> Any:
    """Return `compute()`, in a form that is safe to put under `vmap` and `grad`.

    A batch runs `tile` orbits at a time, or fewer if those would fill over half of the memory. The
    NaNs of a failed orbit stay out of the gradient of the others.
    """

    def with_failure() -> tuple[Any, Array]:
        result = compute()
        return result, result.status._failed

    with footprint.measured() as held:
        plain, values, structure = flat_function(with_failure)
    tile = max(1, min(tile, int(device.memory() / 2) // max(held.total, 1)))
    return jax.tree.unflatten(structure, quarantined(tiled(plain, tile), plain)(*values))[0]


def _in_turn(search: Callable[..., Output], *arguments: Any, **facts: Any) -> Output:
    compute = functools.partial(search, *arguments, **facts)
    return in_tiles(compute, 1) if device.is_cpu() else compute()


def one_at_a_time(search: Callable[..., Output], *arguments: Any, **facts: Any) -> Output:
    """Compile and call a `search` that takes much longer for some orbits than for others.

    Under `vmap` a CPU takes the orbits in turn, so that none waits for the slowest. The `facts` are
    static arguments.
    """
    return xp.to_numpy(call_compiled(_in_turn, search, *arguments, **facts))


def one_program(function: Callable[..., Output]) -> Callable[..., Output]:
    """Make an analysis compile as one program whenever no `Driver` is running it.

    The `function` takes a `Problem` first, and its result must have a `.status`.
    """

    @staged
    @functools.wraps(function)
    def whole(problem: Problem, *settings: Any) -> Output:
        tile = widest_tile(problem.layout.size, problem.k)
        return guarded(lambda: function(problem, *settings), tile)

    return functools.wraps(function)(lambda *all_: (function if is_driven() else whole)(*all_))


def _bytes_per_point(call: Call) -> int:
    """Measure one point's memory. On a CPU that would slow a short call, and so it is guessed."""
    if device.is_cpu():
        return bytes_per_orbit(call.problem.layout.size, call.problem.k)
    with footprint.measured() as held:
        jax.eval_shape(lambda: call.run(Driver()))
    return held.total


def _must_be_whole(call: Call, sizes: tuple[int, ...], arrays: list[Any]) -> bool:
    """Say whether the call has to be compiled as one program, and not driven from Python.

    A driver cannot take traced arguments or arrays on a mesh. It would also trip JAX's checks for
    NaN, on values that are never used. A large batch of brief orbits is just faster whole.
    """
    modes = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
    if any(getattr(jax.config, m) for m in modes) or not jax.sharding.get_abstract_mesh().empty:
        return True
    if is_traced(arrays) or any(meshes.is_spread(array) for array in arrays):
        return True
    orbits, work = math.prod(sizes), call.problem.work
    return bool(sizes) and tuning.prefers_one_program(orbits, work, _bytes_per_point(call))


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


def _suits_a_cpu(problem: Problem, orbits: int, breadth: Breadth) -> bool:
    """Say whether the work is so small that a GPU would spend its time in launching kernels."""
    evaluations = problem.traits.evaluations * problem.every * int(problem.length)
    is_small = problem.work < tuning.SMALL_STEP * evaluations
    return breadth == "serial" or (breadth == "one orbit" and orbits == 1 and is_small)


def _carry_out(call: Call, progress: bool | None, breadth: Breadth) -> Any:
    check_progress(progress)
    xla.warn_once()
    sizes, leaves = internals.batch_sizes(), jax.tree.leaves(call)
    arrays = [array for array in map(internals.unmapped, leaves) if isinstance(array, jax.Array)]
    if sizes is None or _must_be_whole(call, sizes, arrays):
        if sizes:
            limits.check_batch(math.prod(sizes), jax.eval_shape(lambda: call.run(None)))
        return call.run(None)
    worker = place = device.chosen(arrays)
    if place is None and (cpu := device.spare_cpu()):
        worker = cpu if _suits_a_cpu(call.problem, math.prod(sizes), breadth) else None
    with (
        contextlib.nullcontext() if is_traced(leaves) else internals.eval_context(),
        contextlib.nullcontext() if worker is None else jax.default_device(worker),
        heeding_ctrl_c() if call.problem.traits.is_on_host else contextlib.nullcontext(),
        _showing(progress) as driver,
    ):
        arrays, rest = eqx.partition(call.run(driver), lambda leaf: not is_traced(leaf))
        # Unless the user has placed them, the results stay free to move to the default device.
        return eqx.combine(jax.device_put(jax.tree.map(xp.asarray, arrays), place), rest)


def answer(
    function: Callable[..., Output],
    problem: Problem,
    *settings: Any,
    progress: bool | None,
    averages_stretches: bool = False,
    breadth: Breadth = "one orbit",
) -> Output:
    """Return `function(problem, *settings)`, driven from Python if it can be, or else traced."""
    call: Any = Call(function, problem, settings, averages_stretches)
    return call if progress is _DEFERRED else _carry_out(call, progress, breadth)


def call_of(analysis: Callable[..., Any], *arguments: Any, **settings: Any) -> Call:
    """Check the arguments of one of our public analyses, and return what it would then run."""
    return analysis(*arguments, **settings, progress=_DEFERRED)

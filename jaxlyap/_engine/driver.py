"""The driver carries a run from its beginning to its end.

Outside `jit`, Python calls `advance` in *segments* of a fraction of a second. Between two of them
it can show progress, obey Ctrl-C, or pause the run. The carry of each loop is all that is needed to
resume, and the numbers do not depend on where the segments end.
"""

import contextlib
import contextvars
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .._backend import tuning
from .._backend.tiles import renewed_in_tiles
from .._base import internals, xp
from .._tracing.staged import (
    SMALL,
    call_compiled,
    call_donating,
    call_light,
    is_staging,
    numpy_or_jit,
    shapes_of,
)
from . import footprint

SEGMENT = 0.3
"""A segment aims to last this many seconds. Much shorter ones cost time, because after each stop
XLA may go on from a core with a cold cache."""


class Advancing(Protocol):
    """This is what the driver needs of a run, which must also be a pytree.

    A run counts *turns* of its loop up to `stop`. Its carry has the count so far as the field `t`.
    """

    @property
    def stop(self) -> Any: ...

    def begin(self) -> PyTree: ...

    def advance(self, carry: Any, until: Any) -> PyTree: ...

    def segment(self, t: int, chunks: int) -> tuple[Self, int]:
        """Return the run cut down to the inputs that `chunks` chunks from `t` will read.

        The second value is the number of turns in that segment.
        """


class Saved(NamedTuple):
    """This is one array of a carry that the driver keeps."""

    value: Any
    is_mapped: tuple[bool, ...] = ()
    """For each `vmap` that the array has been handed out of, from the innermost, this says whether
    the array has that batch axis."""


class Paused(Exception):
    """A driver's `report` raises this to pause the analysis."""


class Driver:
    """A driver runs one analysis from Python, and keeps the carry of each of its loops.

    Given the `carries` that another driver left, the same analysis resumes from there.
    """

    def __init__(
        self,
        report: Callable[["Driver"], None] = lambda driver: None,
        carries: Sequence[list[Saved]] = (),
        segment: float = SEGMENT,
    ):
        self.report, self.carries, self.segment = report, list(carries), segment
        self.entered = 0
        """This counts the loops that were entered. It is the place in `carries` of the next."""
        self.taken = self.planned = 0
        """These count the steps that were taken and planned, in the runs that have begun."""
        self.seconds = 0.0
        """This is the time that was spent in running, without that spent in compiling."""


_driver: contextvars.ContextVar[Driver | None] = contextvars.ContextVar("driver", default=None)


@contextlib.contextmanager
def driven_by(driver: Driver | None) -> Iterator[None]:
    token = _driver.set(driver)
    try:
        with np.errstate(all="ignore"):  # What is not finite shows in the status.
            yield
    finally:
        _driver.reset(token)


def is_driven() -> bool:
    return _driver.get() is not None


def _running() -> Driver | None:
    """Return the present driver, or None if there is none or JAX is only tracing."""
    return None if internals.batch_sizes() is None else _driver.get()


def loop(goes_on: Callable[[Any], Any], turn: Callable[[Any], PyTree], carry: PyTree) -> PyTree:
    """Repeat `turn` like `lax.while_loop`, for as long as any orbit of a batch `goes_on`.

    Under a driver this is a Python loop that can be paused, so `turn` may itself contain runs.
    """
    if (driver := _running()) is None:
        footprint.note_carry(carry)
        return jax.lax.while_loop(lambda now: xp.in_any_orbit(goes_on(now)), turn, carry)
    place, structure = driver.entered, jax.tree.structure(carry)
    if place < len(driver.carries):
        carry = jax.tree.unflatten(structure, (saved.value for saved in driver.carries[place]))
    else:
        driver.carries.append(list(map(Saved, jax.tree.leaves(carry))))
    while xp.in_any_orbit(goes_on(carry)):
        driver.entered = place + 1
        carry = turn(carry)
        driver.carries[place:] = [list(map(Saved, jax.tree.leaves(carry)))]
        driver.report(driver)
    driver.entered = place + 1
    return carry


def each(function: Callable[[Any], PyTree], count: int, like: PyTree) -> PyTree:
    """Call `function(index)` for each index below `count`, and stack the results.

    Each result must be shaped as `like` is. The function may contain runs.
    """

    def turn(now: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        index, results = now
        return index + 1, filled(results, index, function(index))

    empty = jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape), leaf.dtype), like)
    return loop(lambda now: now[0] < count, turn, (np.asarray(0), empty))[1]


@numpy_or_jit
def filled(results: PyTree, index: Int[Array, ""], new: PyTree) -> PyTree:
    return jax.tree.map(lambda all_, one: xp.put(all_, index, one), results, new)


def vmap(function: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
    """Return `jax.vmap(function)(items)`, for a function that contains runs.

    The carries of those runs are handed in and out of the `vmap`, so that they can be saved.
    """
    if (driver := _running()) is None:
        with footprint.measured(members=len(jax.tree.leaves(items)[0])):
            return jax.vmap(function)(items)
    first, pauses = driver.entered, []

    def mapped_arrays() -> list[Any]:
        return [s.value for carry in driver.carries[first:] for s in carry if s.is_mapped[-1]]

    def renew(change: Callable[[Saved], Saved]) -> None:
        driver.carries[first:] = [list(map(change, carry)) for carry in driver.carries[first:]]

    def one(item: PyTree, mapped: list[Any]) -> PyTree:
        inside, result = iter(mapped), None
        renew(lambda s: Saved(next(inside) if s.is_mapped[-1] else s.value, s.is_mapped[:-1]))
        try:
            result = function(item)
        except Paused as pause:
            pauses.append(pause)
        renew(lambda s: Saved(s.value, (*s.is_mapped, internals.is_mapped(s.value))))
        return result, mapped_arrays()

    result, mapped = jax.vmap(one)(items, mapped_arrays())
    outside = iter(mapped)
    renew(lambda s: s._replace(value=next(outside)) if s.is_mapped[-1] else s)
    if pauses:
        raise pauses.pop()
    return xp.to_numpy(result)


def paced(count: int, seconds: float, wanted: float, most_growth: int = 8) -> int:
    """Return how much work should take `wanted` seconds, given that `count` took `seconds`.

    The growth is limited, because the timing of a little work is unreliable.
    """
    return max(1, min(int(count * wanted / max(seconds, 1e-9)), most_growth * count))


def _begin(run: Advancing) -> PyTree:
    return run.begin()


def _copy(carry: PyTree) -> PyTree:
    return jax.tree.map(jnp.copy, carry)


def _advance(carry: Any, run: Advancing, until: Array, *, tile: int, depth: int) -> PyTree:
    """Advance the carry to `until`. A batch of `depth` nested `vmap`s goes in tiles."""
    if not depth:
        return run.advance(carry, until)
    onward = renewed_in_tiles(lambda carry: run.advance(carry, until), carry, tile, depth)
    return onward._replace(t=xp.maximum(carry.t, until))


def _to_start_from(run: Advancing, given: PyTree, driver: Driver) -> PyTree:
    """Return a carry for a driven run. If it is to be donated, nobody else may hold its arrays."""
    if not tuning.donates():
        return numpy_or_jit(_begin)(run) if given is None else given
    if driver.entered < len(driver.carries):  # `loop` will fill this with the saved carry.
        return shapes_of(_begin, run) if given is None else given
    return call_compiled(_begin, run) if given is None else call_compiled(_copy, given)


def follow(
    run: Advancing,
    tile: int,
    counts_as: int,
    carry: PyTree = None,
    later: int = 0,
    is_light: bool = False,
) -> PyTree:
    """Advance a run to its end, and return the last carry.

    A batch goes `tile` orbits at a time. For the progress bar, each turn counts as `counts_as`
    steps, and the caller plans `later` more turns. A run that `is_light` skips LLVM's optimiser.
    """
    if is_staging() or (driver := _running()) is None:
        footprint.note_carry(carry := numpy_or_jit(_begin)(run) if carry is None else carry)
        # Outside our compiled functions only the shapes are wanted, which a run does not change.
        return run.advance(carry, run.stop) if is_staging() else carry
    first, carry = 0 if carry is None else int(carry.t), _to_start_from(run, carry, driver)
    call = call_donating if tuning.donates() else call_light if is_light else call_compiled
    sizes, stop = internals.batch_sizes() or (), xp.most_of_any_orbit(run.stop)
    tiles = {"tile": tile, "depth": len(sizes) * (math.prod(sizes) > tile)}
    stop, before, chunks, is_compiled = int(stop), driver.taken - first * counts_as, 1, False
    driver.planned, copying = before + (stop + later) * counts_as, 0.0

    def timed(part: Advancing, carry: Any, until: int) -> tuple[Any, float]:
        started = time.perf_counter()
        carry = call(_advance, carry, part, np.asarray(until), **tiles)
        driver.taken = before + int(carry.t) * counts_as  # This waits for the result.
        return carry, time.perf_counter() - started

    def one_segment(carry: Any) -> Any:
        nonlocal chunks, copying, is_compiled
        part, turns = run.segment(t := int(carry.t), chunks)
        carry, seconds = timed(part, carry, min(t + turns, stop))
        if is_compiled and chunks == 1 and seconds > SEGMENT / 8 and not copying:
            # Copying a carry that is not donated can outlast a segment, for a batch of series.
            carry, copying = timed(part, carry, 0)
        driver.seconds += seconds * is_compiled
        wanted = max(driver.segment, 4 * copying)
        chunks, is_compiled = min(paced(chunks, seconds - copying, wanted, 64), stop), True
        return carry

    carry = loop(lambda carry: int(carry.t) < stop, one_segment, carry)
    driver.taken = before + stop * counts_as
    return xp.to_numpy(carry, math.inf if not sizes else SMALL)

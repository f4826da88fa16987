"""This module reads the memory that one point needs from its arrays, while it is traced."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator

import equinox as eqx
import jax
from jaxtyping import PyTree

from .._backend import limits, tuning
from .._tracing.staged import is_staging
from .sink import Shared


@dataclasses.dataclass
class Footprint:
    """A footprint counts the bytes that one point needs, with all the members of its ensembles."""

    carried: int = 0
    """The carries of all its loops are added up, since a driver keeps each one to resume from."""
    working: int = 0
    """This is the most that a chunk, or the reading of a result, needs on top of the carries."""

    @property
    def total(self) -> int:
        return tuning.copies_of_a_carry() * self.carried + self.working


_open: contextvars.ContextVar[tuple[Footprint, bool] | None]
_open = contextvars.ContextVar("footprint", default=None)
"""This holds the footprint that is being measured, and whether that began in a compiled
function."""


def is_wanted() -> bool:
    """Say whether the caller is being measured.

    A compiled function within the measured code is left out. Its trace may be cached, and then its
    Python does not run, so it would be counted only sometimes.
    """
    return (opened := _open.get()) is not None and opened[1] == is_staging()


def _add(carried: int, working: int) -> None:
    if is_wanted() and (opened := _open.get()):
        opened[0].carried += carried
        opened[0].working = max(opened[0].working, working)


def note_carry(carry: PyTree) -> None:
    """Count the carry of a loop, apart from what the orbits of a batch share."""
    if is_wanted():
        leaves = jax.tree.leaves(carry, is_leaf=lambda node: isinstance(node, Shared))
        _add(limits.bytes_in(list(filter(eqx.is_array, leaves))), 0)


def note_work(size: int) -> None:
    """Count so many bytes, which are needed only for a while."""
    _add(0, size)


@contextlib.contextmanager
def measured(members: int = 1) -> Iterator[Footprint]:
    """Measure what is traced inside. Its bytes count `members` times in any enclosing measure."""
    token = _open.set((found := Footprint(), is_staging()))
    try:
        yield found
    finally:
        _open.reset(token)
    _add(members * found.carried, members * found.working)

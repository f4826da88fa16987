"""Refusing a function that is not the same from one call to the next."""

import contextlib
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from .._base.checks import CHANGES_ITSELF
from .._base.internals import Tracer, arguments_read
from .._base.leaves import as_pytree
from .._base.sketch import are_close
from .program import Captured, Program
from .signature import bytes_of

Recording = tuple[Program, Captured]

_SMALL, _REMEMBERED = 4096, 256
_checked: dict[str, list[Any]] = {}
"""The codes of programs that have passed, with a mark for each constant that they had."""


def _mark(constant: Any) -> Any:
    """Equal for the same array, without reading a large one or keeping it alive."""
    if isinstance(constant, Tracer):
        return None
    if isinstance(constant, jax.Array):
        return id(constant), weakref.ref(constant)
    if constant.nbytes <= _SMALL:
        return constant.tobytes()
    owner = constant
    while isinstance(owner.base, np.ndarray):  # JAX takes a new view of it for each trace.
        owner = owner.base
    return (constant.ctypes.data, constant.strides), weakref.ref(owner)


def _is_same(old: Any, new: Any) -> bool:
    if isinstance(old, tuple) and isinstance(new, tuple):
        return old[0] == new[0] and old[1]() is new[1]()
    return old == new


def _is_repeated(first: Any, second: Any) -> bool:
    if _is_same(_mark(first), _mark(second)) or isinstance(first, Tracer):
        return True
    return bytes_of(first) == bytes_of(second) or are_close(first, second)


def _agree(first: Recording, second: Recording) -> bool:
    """Up to rounding, which threads or an iterative solver in the user's set-up may move."""
    a, b = first[0].signature, second[0].signature
    if a.code != b.code:
        return False
    literals = (np.frombuffer(signature.literals) for signature in (a, b))
    return _is_repeated(*literals) and all(map(_is_repeated, first[1].arrays, second[1].arrays))


def check_repeatable(name: str, first: Recording, again: Callable[[], Recording]) -> None:
    """Trace once more, unless this program with these very constants has passed before."""
    signature = first[0].signature
    marks = [signature.literals, *map(_mark, first[1].arrays)]
    known = _checked.get(signature.code)
    if known is not None and all(map(_is_same, known, marks)):
        return
    if not _agree(first, again()):
        raise ValueError(
            f"`{name}` is a different function each time it is called: it draws NumPy or Python "
            "random numbers, or reads a counter or a clock. JAX runs its Python only once, so one "
            "draw would be used at every step. For noise use jaxlyap.random_map or jaxlyap.sde, or "
            "pass it through `inputs`, as in inputs=rng.normal(size=transient + steps) with "
            "f(x, noise). Draw what should stay fixed outside the function."
        )
    if len(_checked) >= _REMEMBERED:
        with contextlib.suppress(KeyError, RuntimeError):  # Another thread may be here too.
            del _checked[next(iter(_checked))]
    _checked[signature.code] = marks


@contextlib.contextmanager
def noting_changes(given: Any, arrays: Sequence[Any], changed: set[int]) -> Iterator[None]:
    """Add the place of each of `arrays` in `given` that another array has replaced."""
    before, places = jax.tree.leaves(as_pytree(given)), {id(a): i for i, a in enumerate(arrays)}
    yield
    if len(after := jax.tree.leaves(as_pytree(given))) == len(before):
        changed.update(
            places[id(a)]
            for a, b in zip(before, after, strict=True)
            if a is not b and id(a) in places
        )


def check_unchanged(
    name: str, changed: set[int], function: Callable[..., Any], examples: Sequence[Any]
) -> None:
    """A change matters only if the function reads what it has changed."""
    are_read = arguments_read(jax.make_jaxpr(function)(*examples)) if changed else []
    if any(are_read[place] for place in changed):
        raise ValueError(f"`{name}` {CHANGES_ITSELF}")

"""Taking over the points that an earlier store of the same system holds, on whatever grid."""

import dataclasses
import itertools
import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Int

from .._base.checks import warn
from .._base.paths import Target
from . import identity
from .analyses import Variable
from .fingerprint import record_of
from .grid import Grid, System, read_axes
from .ledger import Ledger
from .store import Contents, Store, Versions
from .task import CARRIED, Plan, Task, plan

_SENTINEL = 7_654_321
"""This number is unlike any parameter, and is exact in float32."""


def read_paths(reuse: Any) -> list[str | os.PathLike[str]]:
    paths = list(reuse) if isinstance(reuse, list | tuple) else [] if reuse is None else [reuse]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise TypeError(f"`reuse` must be a store's path or a list of them, not {type(reuse)}.")
    return paths


def _numbers(described: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[Any, float]]:
    if isinstance(described, dict | list):
        for key, entry in (
            described.items() if isinstance(described, dict) else enumerate(described)
        ):
            yield from _numbers(entry, (*path, key))
    elif isinstance(described, float):
        yield path, described


def _with_stored_base(task: Task, grid: Grid, target: Target | None, stored: Any) -> Task:
    """The value that an axis replaces need not agree, so take the store's, where it lists that."""
    base = task.system.base(target)
    marks = _SENTINEL + np.arange(base.size).reshape(base.shape)
    marked = dataclasses.replace(task, system=task.system.with_base(target, marks))
    places = {number: path for path, number in _numbers(identity.identity(marked, grid))}
    listed = dict(_numbers(stored))
    found = [listed.get(places.get(mark)) for mark in marks.ravel().tolist()]
    if None in found:
        return task
    system = task.system.with_base(target, np.reshape(np.array(found), base.shape))
    return dataclasses.replace(task, system=system)


def _spacing(values: np.ndarray) -> np.ndarray:
    """From each value to the nearest other."""
    distinct, places = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    return np.minimum(gaps[:-1], gaps[1:])[places]


def _matches(new: np.ndarray, old: np.ndarray, dtype: Any) -> Int[np.ndarray, " new"]:
    """For each new value of an axis its place among the old, up to rounding, or -1."""
    if math.prod(new.shape[1:]) > 1 or not {new.dtype.kind, old.dtype.kind} <= set("f"):
        kind = np.result_type(new, old)
        places = {row.tobytes(): i for i, row in enumerate(old.astype(kind))}
        return np.array([places.get(row.tobytes(), -1) for row in new.astype(kind)])
    eps, new, old = np.finfo(dtype).eps, new.ravel().astype(float), old.ravel().astype(float)
    order = np.argsort(old)
    right = np.clip(np.searchsorted(old[order], new), 0, len(old) - 1)
    pair = order[[np.maximum(right - 1, 0), right]]
    with np.errstate(invalid="ignore"):
        nearest = np.choose(abs(old[pair[1]] - new) <= abs(old[pair[0]] - new), pair)
        # An entry of a range is a sum, and keeps the rounding of its largest term.
        largest, has_both_signs = np.max(abs(new)), new.min() < 0 < new.max()
        reach = largest if has_both_signs else np.minimum(largest, 100 * abs(new))
        spacing = np.minimum(_spacing(new), _spacing(old)[nearest])
        tolerance = np.minimum(4 * eps * reach, spacing / 20)
        return np.where((old[nearest] == new) | (abs(old[nearest] - new) <= tolerance), nearest, -1)


def _overlap(system: System, a: Target | None, b: Target | None) -> bool:
    if a is None or b is None:
        return system.is_in_x0(a or b)
    return a.leaf == b.leaf and all(i == j for i, j in zip(a.element, b.element, strict=False))


def _along(system: System, grid: Grid, axis: str | None) -> list[Target | None]:
    return [target for target, own in zip(system.targets, grid.along, strict=True) if own == axis]


def _continued(system: System, grid: Grid) -> set[Target | None]:
    return set() if grid.continued is None else {*_along(system, grid, grid.axes[grid.continued])}


def _places(new: System, grid: Grid, held: dict[Target | None, np.ndarray]) -> np.ndarray:
    """For each point its place along an earlier axis, or -1. It broadcasts to the grid."""
    theirs, ours = [], []
    for target, values in held.items():
        i = new.targets.index(target) if target in new.targets else None
        wanted = new.base(target)[None] if i is None else grid.values[i]
        shape = [-1 if i is not None and axis == grid.along[i] else 1 for axis in grid.axes]
        # Each value goes by one place, though the axis may repeat it.
        theirs.append(kinds := _matches(values, values, new.layout.dtype))
        ours.append(np.append(kinds, -2)[_matches(wanted, values, new.layout.dtype)].reshape(shape))
    rows, points = np.stack(theirs, axis=-1), np.stack(np.broadcast_arrays(*ours), axis=-1)
    both = np.concatenate([rows, points.reshape(-1, len(held))])
    _, first, kind = np.unique(both, axis=0, return_index=True, return_inverse=True)
    places = first[kind.ravel()[len(rows) :]].reshape(points.shape[:-1])
    return np.where(places < len(rows), places, -1)


def _sources(new: System, grid: Grid, old: System, earlier: Grid) -> Int[np.ndarray, "*axis"]:
    """For each point its place in the earlier grid, in C order, or a negative number."""
    sources, missing = np.zeros(grid.shape, int), -math.prod(earlier.shape)
    values = dict(zip(old.targets, earlier.values, strict=True))
    for number, axis in enumerate(earlier.axes):
        places = _places(new, grid, {t: values[t] for t in _along(old, earlier, axis)})
        is_found = places >= 0
        if number == earlier.continued:  # A point depends on all before it.
            is_found &= np.array_equal(places.ravel(), np.arange(places.size))
        sources += np.where(is_found, places * math.prod(earlier.shape[number + 1 :]), missing)
    for target in set(new.targets) - set(old.targets):
        sources += np.where(_places(new, grid, {target: old.base(target)[None]}) < 0, missing, 0)
    return sources


def _as_it_was(store: Store, task: Task, grid: Grid, contents: Contents) -> tuple[Task, Grid]:
    """Our own system, on the store's grid."""
    new, stored = task.system, contents.record["identity"]
    over: dict[str, Any] = {}
    for name, axis in zip(stored["axes"], stored.get("along", stored["axes"]), strict=True):
        values: Any = contents.values[name]
        if name == "x0":
            values = [new.layout.unflatten(state.ravel()) for state in values]
        over.setdefault(axis, {})[name] = values
    try:
        old, earlier = read_axes(new.tree, new.layout, over, stored["continuation"])
    except ValueError as error:
        raise store.refusal(f"has axes that this system lacks ({error})") from error
    targets = list(dict.fromkeys([*new.targets, *old.targets]))
    pairs = itertools.combinations(targets, 2)
    if new.targets != old.targets and any(_overlap(new, *pair) for pair in pairs):
        raise store.refusal(
            "sweeps an array whole that this sweep takes by entries, or the reverse"
        )
    if _continued(new, grid) != _continued(old, earlier):
        raise store.refusal(f"has another `continuation`, {stored['continuation']!r}")
    if None in new.targets and None in old.targets:  # By default x0 is the first of its axis.
        first, former = (
            g.values[s.targets.index(None)][0] for s, g in ((new, grid), (old, earlier))
        )
        old = old.with_base(None, former) if np.array_equal(new.base(None), first) else old
    task = dataclasses.replace(task, system=old)
    for target in targets:
        task = _with_stored_base(task, earlier, target, stored)
    return task, earlier


def _stored(store: Store, dataset: Any, name: str, variable: Variable) -> np.ndarray:
    """Return a variable of a finished store, or NaN if it was added since the store's release."""
    if name in dataset.data_vars:
        return dataset[name].values
    if not variable.is_added:
        raise store.refusal(f"has no variable {name!r}")
    return np.broadcast_to(np.nan, (*dataset["ok"].shape, *variable.value.shape))


def take_over(
    path: str | os.PathLike[str], task: Task, planned: Plan, ledger: Ledger
) -> Versions | None:
    """Fill in the points of `ledger` that the store at `path` holds, and say what computed them."""
    store, grid = Store(path, "Leave it out of `reuse`."), ledger.grid
    record, _, versions, dataset = contents = store.contents()
    former, earlier = _as_it_was(store, task, grid, contents)
    store.check(record, record_of(former, plan(former, *earlier.example(former.system)), earlier))
    if "arrays" not in record["fingerprint"]:
        warn(f"{store.path} is from the first release. Its points keep that release's error bars.")
    names = [name for name in planned.variables if name != CARRIED]
    if dataset is None:
        parts = Ledger(earlier, planned.variables)
        parts.fill(store)
        held, found = (
            earlier.arrange(parts.done),
            {n: earlier.arrange(parts.results[n]) for n in names},
        )
    else:
        held = np.ones(earlier.shape, bool)
        found = {name: _stored(store, dataset, name, planned.variables[name]) for name in names}
    sources = _sources(task.system, grid, former.system, earlier)
    is_held = (sources >= 0) & held.ravel()[np.maximum(sources, 0)]
    if grid.continued is not None:
        is_held &= is_held.all(axis=grid.continued, keepdims=True)
    if not is_held.any():
        warn(f"{store.path} in `reuse` holds none of this grid's points; all will be computed.")
    where = np.unravel_index(sources[is_held], earlier.shape)
    grid.arrange(ledger.done)[is_held] = True
    for name in names:
        grid.arrange(ledger.results[name])[is_held] = found[name][where]
    return versions if is_held.any() else None

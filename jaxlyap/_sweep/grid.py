"""The `over` argument: named axes, and the system at each of their points."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PyTree

from .._backend.limits import check_grid
from .._base import paths
from .._base.checks import accepts, is_traced, unknown
from .._base.leaves import as_arrays, restore
from .._dynamics.posing import default_x0, parameters_of
from .._dynamics.state import Layout, read_state

_TOGETHER = 'over={"line": {"a": values, "b": values}}'


def _start_of(tree: dict[str, PyTree]) -> PyTree:
    """Call the function that was given as `x0`, and return the whole state that it stands for."""
    f, params, start = (restore(tree[name]) for name in ("f", "params", "start"))
    if not accepts(start, 1):
        raise TypeError(
            "A function given as `x0` is called as x0(params), which it does not accept."
        )
    return default_x0(f, start(parameters_of(f, params)))


def _is_function(x0: Any) -> bool:
    """Tell a function from a state that can be called, such as a network."""
    return isinstance(x0, Partial) or (callable(x0) and jax.tree_util.all_leaves([x0]))


class System(eqx.Module):
    """Everything that an axis can reach into."""

    tree: dict[str, PyTree]
    """`f`, `params`, `x0` and `weight`. If x0 is a function, it is `start`, and `x0` is zeros."""
    layout: Layout = eqx.field(static=True)
    targets: tuple[paths.Target | None, ...] = eqx.field(static=True)
    """One for each swept name; None for whole states."""

    def at(self, values: Sequence[Array], carried: Float[Array, " n"] | None = None) -> dict:
        """The user's own objects at one point. A finite `carried` state takes the place of x0."""
        tree = dict(self.tree)
        if None in self.targets:
            tree["x0"] = self.layout.unflatten(jnp.asarray(values[self.targets.index(None)]))
        for target, value in zip(self.targets, values, strict=True):
            tree = tree if target is None else target.replace(tree, value)
        if "start" in tree:
            tree["x0"] = self.layout.unflatten(self.layout.flatten(_start_of(tree), "x0"))
        if carried is not None:
            fresh = self.layout.flatten(tree["x0"])
            tree["x0"] = self.layout.unflatten(
                jnp.where(jnp.isfinite(carried).all(), carried, fresh)
            )
        return restore(tree)

    def is_in_x0(self, target: paths.Target | None) -> bool:
        return target is None or paths.leaf_names(self.tree)[target.leaf][0] == "x0"

    def base(self, target: paths.Target | None) -> np.ndarray:
        """The value that an axis would replace."""
        if target is None:
            return np.asarray(self.layout.flatten(self.tree["x0"]))
        return np.asarray(jax.tree.leaves(self.tree)[target.leaf])[target.element]

    def with_base(self, target: paths.Target | None, value: np.ndarray) -> "System":
        value = value.astype(self.base(target).dtype)
        if target is None:
            tree = self.tree | {"x0": self.layout.unflatten(jnp.asarray(value))}
        else:
            is_array = eqx.is_array(jax.tree.leaves(self.tree)[target.leaf])
            tree = target.replace(self.tree, value if is_array else value.item())
        return dataclasses.replace(self, tree=tree)


class Grid(NamedTuple):
    """Points are numbered slab by slab. A continuation has a slab for each value along it."""

    names: tuple[str, ...]
    """Of what is swept."""
    along: tuple[str, ...]
    """For each, the name of its axis. That is its own, unless it moves together with others."""
    values: tuple[np.ndarray, ...]
    """As they are computed with."""
    labels: tuple[np.ndarray, ...]
    """As the user gave them."""
    continued: int | None
    """Among the axes."""

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.along))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.values[self.along.index(axis)]) for axis in self.axes)

    @property
    def slabs(self) -> int:
        return 1 if self.continued is None else self.shape[self.continued]

    @property
    def slab_size(self) -> int:
        return math.prod(self.shape) // self.slabs

    @property
    def _order(self) -> list[int]:
        return sorted(range(len(self.axes)), key=lambda axis: axis != self.continued)

    def at(self, points: Int[np.ndarray, "*batch"]) -> list[np.ndarray]:
        indices = np.unravel_index(points, [self.shape[axis] for axis in self._order])
        places = {self.axes[axis]: index for axis, index in zip(self._order, indices, strict=True)}
        return [values[places[axis]] for axis, values in zip(self.along, self.values, strict=True)]

    def example(self, system: System) -> tuple[list[np.ndarray], np.ndarray | None]:
        """The arguments of a task at one point."""
        state = np.zeros(system.layout.size, system.layout.dtype)
        return self.at(np.array(0)), None if self.continued is None else state

    def arrange(self, flat: np.ndarray) -> np.ndarray:
        """An array over the numbered points, with the grid's axes in front."""
        shaped = flat.reshape(*(self.shape[axis] for axis in self._order), *flat.shape[1:])
        return np.moveaxis(shaped, 0, self.continued or 0)


def _length(name: str, values: Any) -> int:
    try:
        length = 0 if isinstance(values, str | Mapping | set) else len(values)
    except TypeError:
        length = 0
    if not length:
        raise ValueError(f"over[{name!r}] must be a list or array of values, not {values!r}.")
    return length


def _members(axis: Any, given: Any) -> dict[str, Any]:
    """What moves along one axis."""
    if not isinstance(given, Mapping):
        return {str(axis): given}
    lengths = {name: _length(name, values) for name, values in given.items()}
    if len(set(lengths.values())) != 1:
        raise ValueError(
            f"What moves together along over[{axis!r}] needs lists of one length, not {lengths}."
        )
    return {str(name): values for name, values in given.items()}


def _target(tree: PyTree, name: str) -> paths.Target | None:
    try:
        return None if name == "x0" else paths.find(tree, name, "name in `over`")
    except ValueError as error:
        if not name.startswith("("):
            raise
        raise ValueError(f"{error} To move several together, write {_TOGETHER}.") from None


def _states(values: Any, layout: Layout) -> np.ndarray:
    if eqx.is_array(values) and (values.shape[1:],) == layout.shapes and not layout.is_complex[0]:
        return np.reshape(values, (len(values), -1))
    try:
        return np.stack([layout.flatten(state) for state in values])
    except ValueError:
        raise ValueError(
            'Each entry of over["x0"] must be a whole state, shaped like `x0`. For one coordinate, '
            'name it as "x0[0]".'
        ) from None


def _entries(name: str, values: Any, target: paths.Target, tree: PyTree) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "biufc" or array.shape[1:] != target.shape(tree):
        raise ValueError(
            f"over[{name!r}] must hold numbers with the shape (count, *{target.shape(tree)}), not "
            f"{array.dtype} with the shape {array.shape}."
        )
    return array


def _continued(continuation: Any, system: System, grid: Grid) -> int | None:
    if continuation is None or continuation is False:
        return None
    axes = dict(zip(grid.names + grid.axes, grid.along + grid.axes, strict=True))
    axis = grid.axes[-1] if continuation is True else axes.get(str(continuation))
    if axis is None:
        raise unknown("`continuation` axis", continuation, axes)
    if any(
        system.is_in_x0(t) for t, a in zip(system.targets, grid.along, strict=True) if a == axis
    ):
        raise ValueError("`continuation` sets the initial states itself. Continue a parameter.")
    return grid.axes.index(axis)


def read_grid(
    f: Any, x0: Any, params: Any, weight: Any, over: Any, continuation: str | bool | None
) -> tuple[System, Grid]:
    if not isinstance(over, Mapping) or not over:
        raise TypeError(f'`over` must be a dict such as {{"a": values}}, not {over!r}.')
    if is_traced((f, x0, params, list(over.values()))):
        raise TypeError("`sweep` cannot be traced. Under jit or grad, use jax.vmap instead.")
    axes = [_members(axis, given) for axis, given in over.items()]
    check_grid(math.prod(_length(*next(iter(members.items()))) for members in axes))
    starts = (members["x0"][0] for members in axes if "x0" in members)
    tree = {"f": f, "params": params, "weight": weight}
    if _is_function(x0):
        tree["start"] = x0
        layout, vector = read_state(_start_of(tree))
        vector = jnp.zeros_like(vector)
    else:
        layout, vector = read_state(default_x0(f, next(starts, None) if x0 is None else x0))
    tree = as_arrays(tree | {"x0": layout.unflatten(jnp.asarray(vector))}, layout.dtype)
    system, grid = read_axes(tree, layout, over, continuation)
    if "start" in tree and any(map(system.is_in_x0, system.targets)):
        raise ValueError(
            "`x0` is a function, so `over` cannot set the start as well. Pass a state as `x0`, or "
            "sweep an entry of `params` that the function reads."
        )
    return system, grid


def read_axes(
    tree: PyTree, layout: Layout, over: Mapping[str, Any], continuation: str | bool | None
) -> tuple[System, Grid]:
    swept = [(str(axis), *one) for axis in over for one in _members(axis, over[axis]).items()]
    along, names, _ = zip(*swept, strict=True)
    targets, labels, values = [], [], []
    for axis, name, given in swept:
        if name != axis and name in along:
            raise ValueError(
                f"`over` has an axis {name!r}, and moves that name along {axis!r} too."
            )
        target = _target(tree, name)
        if target in targets:
            raise ValueError(f"`over` has two names for one thing: {name!r} and an earlier one.")
        label = _states(given, layout) if target is None else _entries(name, given, target, tree)
        # Whole numbers stay whole only where the system has a whole number now.
        is_real = target is None or eqx.is_inexact_array(jax.tree.leaves(tree)[target.leaf])
        targets.append(target)
        label = np.array(label)  # The caller may change their own array later.
        labels.append(label[:, 0] if target is None and layout.size == 1 else label)
        values.append(as_arrays(label * 1.0 if is_real else label, layout.dtype))
    system = System(tree, layout, tuple(targets))
    grid = Grid(names, along, tuple(values), tuple(labels), None)
    return system, grid._replace(continued=_continued(continuation, system, grid))

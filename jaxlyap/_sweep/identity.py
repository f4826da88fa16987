"""A sweep described as plain data: for its attributes, and to say how a store differs from it."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from .._base.leaves import restore
from .._dynamics.stepper import description_of
from .._tracing.signature import bytes_of, digest
from .grid import Grid
from .task import Task

_LISTED = 8


def plain(value: Any) -> Any:
    """`value` as JSON: small things in full, large arrays by a digest, functions by name."""
    if value is None or isinstance(value, bool | str):
        return value
    if eqx.is_array_like(value):
        array = value if eqx.is_array(value) else np.asarray(value)
        if array.size <= _LISTED and array.dtype in (np.float32, np.float64, np.int32, np.int64):
            return np.asarray(array, float).tolist()
        ends = (
            f" from {array[0]:g} to {array[-1]:g}"
            if array.ndim == 1 and array.dtype == float
            else ""
        )
        return f"{'x'.join(map(str, array.shape))} values{ends} (digest {digest(bytes_of(array))})"
    if isinstance(value, dict):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if (description := description_of(value)) is not None:
        return plain(description)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"type": type(value).__name__} | plain(fields)
    return getattr(value, "__name__", type(value).__name__)


def defaults(analysis: Callable[..., Any]) -> dict[str, Any]:
    """Return the defaults of an analysis's settings, which follow `f`, `x0` and `params`."""
    parameters = inspect.signature(analysis).parameters.values()
    return {
        p.name: plain(p.default)
        for position, p in enumerate(parameters)
        if p.default is not p.empty and (p.kind is p.KEYWORD_ONLY or position > 2)
    }


def identity(task: Task, grid: Grid) -> dict[str, Any]:
    tree = restore(task.system.tree)
    settings = task.settings | ({} if tree["weight"] is None else {"weight": tree["weight"]})
    # Defaults are left out, so that a new argument in a later release changes no identity.
    usual = defaults(task.analysis)
    along = {} if grid.along == grid.names else {"along": list(grid.along)}
    return along | {
        "analysis": task.name,
        "map": plain(tree["f"]),
        "params": plain(tree["params"]),
        "x0": plain(tree.get("start", tree["x0"])),
        "precision": str(task.system.layout.dtype),
        "axes": list(grid.names),
        "grid": dict(zip(grid.names, map(plain, grid.values), strict=True)),
        "continuation": None if grid.continued is None else grid.axes[grid.continued],
        "settings": {n: v for n, v in plain(settings).items() if v != usual.get(n, ...)},
    }

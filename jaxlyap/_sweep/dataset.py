"""The results of a sweep as an `xarray.Dataset`."""

import json
from typing import Any

import numpy as np

from .. import weights
from .analyses import Variable
from .codes import Codes
from .grid import Grid
from .store import FORMAT, Versions
from .task import CARRIED, Task

_ABOUT_CODES = "Plain codes equal no name: pass them to jaxlyap.Status or jaxlyap.Regime."


def check_names(grid: Grid, variables: dict[str, Variable]) -> None:
    taken = {*variables, *(name for variable in variables.values() for name in variable.dimensions)}
    for name in taken & {*grid.names, *grid.axes}:
        raise ValueError(
            f"{name!r} already names a part of this result. In `over`, use a longer path with "
            f"dots, such as 'params.{name}' or 'f.{name}'."
        )


def _coordinates(task: Task, grid: Grid, sizes: dict[str, int]) -> dict[str, Any]:
    coordinates: dict[str, Any] = dict(zip(grid.axes, map(np.arange, grid.shape), strict=True))
    for name, axis, labels in zip(grid.names, grid.along, grid.labels, strict=True):
        inner = [f"{name}_component{i or ''}" for i in range(labels.ndim - 1)]
        coordinates[f"{name}_value" if inner else name] = ([axis, *inner], labels)
    if "exponent" in sizes:
        coordinates["exponent"] = np.arange(sizes["exponent"])
    if "weight" in sizes:
        coordinates["weight"] = [weights._name(weight) for weight in task.system.tree["weight"]]
    return coordinates


def _attributes(
    record: dict[str, Any], defaults: dict[str, Any], versions: Versions
) -> dict[str, Any]:
    def readable(value: Any) -> Any:
        if isinstance(value, float):
            return int(value) if value.is_integer() and abs(value) < 2**53 else value
        return value if isinstance(value, str) else json.dumps(value)

    identity = record["identity"]
    shown = {key: identity[key] for key in ("analysis", "map", "params", "x0", "precision")}
    shown |= defaults | identity["settings"] | {"continuation": identity["continuation"]}
    return (
        {name: readable(value) for name, value in shown.items() if value is not None}
        | {"jaxlyap_format": FORMAT}
        | {name: ", ".join(numbers) for name, numbers in versions.items()}
        | {key: json.dumps(value) for key, value in record.items()}
    )


def flags(meanings: tuple[str, ...]) -> dict[str, Any]:
    """Return the attributes that name a label's codes, by the CF conventions."""
    codes = np.arange(len(meanings), dtype=np.int8)
    named = {"comment": _ABOUT_CODES, "flag_values": codes, "flag_meanings": " ".join(meanings)}
    return named if meanings else {}


def assemble(
    task: Task,
    grid: Grid,
    variables: dict[str, Variable],
    results: dict[str, np.ndarray],
    record: dict[str, Any],
    defaults: dict[str, Any],
    versions: Versions,
) -> Any:
    import xarray

    dataset = xarray.Dataset(
        {
            name: (
                (*grid.axes, *variable.dimensions),
                grid.arrange(results[name]),
                flags(variable.meanings),
            )
            for name, variable in variables.items()
            if name != CARRIED
        },
        attrs=_attributes(record, defaults, versions),
    )
    inner = {str(name): size for name, size in dataset.sizes.items() if name not in grid.axes}
    return dataset.assign_coords(_coordinates(task, grid, inner))


def with_names(dataset: Any, variables: dict[str, Variable]) -> Any:
    """So that `dataset.status == "ok"` means what it says."""
    return dataset.assign(
        {
            name: dataset[name].copy(data=Codes(dataset[name].values, variable.meanings))
            for name, variable in variables.items()
            if variable.meanings and name in dataset
        }
    )

"""The results of a sweep as an `xarray.Dataset`."""

import json
from typing import Any

import jax
import numpy as np

from .. import weights
from .._base.version import __version__
from .analyses import Variable
from .grid import Grid
from .store import FORMAT
from .task import CARRIED, Task


def check_names(grid: Grid, variables: dict[str, Variable]) -> None:
    taken = {*variables, *(name for variable in variables.values() for name in variable.dimensions)}
    for name in grid.names:
        if name in taken or "/" in name:
            raise ValueError(
                f"{name!r} cannot name a dimension of this result. In `over`, use a longer path "
                f"with dots, such as 'params.{name}' or 'f.{name}'."
            )


def _coordinates(task: Task, grid: Grid, sizes: dict[str, int]) -> dict[str, Any]:
    coordinates: dict[str, Any] = {}
    for name, labels in zip(grid.names, grid.labels, strict=True):
        coordinates[name] = labels if labels.ndim == 1 else np.arange(len(labels))
        if labels.ndim > 1:
            inner = [f"{name}_component{i or ''}" for i in range(labels.ndim - 1)]
            coordinates[f"{name}_value"] = ([name, *inner], labels)
    if "exponent" in sizes:
        coordinates["exponent"] = np.arange(sizes["exponent"])
    if "weight" in sizes:
        coordinates["weight"] = [weights._name(weight) for weight in task.system.tree["weight"]]
    return coordinates


def _attributes(record: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    def readable(value: Any) -> Any:
        if isinstance(value, float):
            return int(value) if value.is_integer() and abs(value) < 2**53 else value
        return value if isinstance(value, str) else json.dumps(value)

    identity = record["identity"]
    shown = {key: identity[key] for key in ("analysis", "map", "params", "x0", "precision")}
    shown |= defaults | identity["settings"] | {"continuation": identity["continuation"]}
    versions = {
        "jaxlyap_format": FORMAT,
        "jaxlyap_version": __version__,
        "jax_version": jax.__version__,
    }
    return (
        {name: readable(value) for name, value in shown.items() if value is not None}
        | versions
        | {key: json.dumps(value) for key, value in record.items()}
    )


def assemble(
    task: Task,
    grid: Grid,
    variables: dict[str, Variable],
    results: dict[str, np.ndarray],
    record: dict[str, Any],
    defaults: dict[str, Any],
) -> Any:
    import xarray

    def flags(meanings: tuple[str, ...]) -> dict[str, Any]:
        codes = np.arange(len(meanings), dtype=np.int8)
        return {"flag_values": codes, "flag_meanings": " ".join(meanings)} if meanings else {}

    dataset = xarray.Dataset(
        {
            name: (
                (*grid.names, *variable.dimensions),
                grid.arrange(results[name]),
                flags(variable.meanings),
            )
            for name, variable in variables.items()
            if name != CARRIED
        },
        attrs=_attributes(record, defaults),
    )
    inner = {str(name): size for name, size in dataset.sizes.items() if name not in grid.names}
    return dataset.assign_coords(_coordinates(task, grid, inner))

"""Results as text: tidy tables, tables to read, and JSON."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.digits import with_error

_ERRORS = {"exponents": "exponents_error", "entropy": "entropy_error", "period": "period_error"}
_WITH_THE_ERROR = ("exponents", "exponent", "dimension", "value")


def as_json(fields: dict[str, Any]) -> str:
    """A complex number is a pair."""
    lists = {name: np.asarray(value).tolist() for name, value in fields.items()}
    text = json.dumps(lists, default=lambda number: [number.real, number.imag])
    # JSON has no words for these; most readers take 1e999 for infinity.
    return text.replace("NaN", "null").replace("Infinity", "1e999")


def in_a_csv(label: str) -> str:
    """Readers would take the word `nan` for a missing value."""
    return "not_a_number" if label == "nan" else label


def _with_words(dataset: Any, spelling: Callable[[str], str] = str) -> Any:
    """Labels by name, and the status last."""
    words = {
        name: (data.dims, np.array(list(map(spelling, data.flag_meanings.split())))[data.values])
        for name, data in dataset.data_vars.items()
        if "flag_meanings" in data.attrs
    }
    others = [name for name in dataset.data_vars if name not in ("ok", "status")]
    return dataset.assign(words)[[*others, "ok", "status"]]


def _swept_names(dataset: Any) -> list[str]:
    """Each axis, followed by what moves along with it."""
    along = ((axis, *dataset[axis].coords) for axis in dataset["ok"].dims)
    return list(dict.fromkeys(name for names in along for name in names))


def _with_peaks_as_columns(dataset: Any) -> Any:
    """Give each coordinate's peaks a column, since rows would repeat all else for each."""
    like = dataset["ok"]
    for name in [name for name in dataset.data_vars if name.startswith("peaks")]:
        if dataset[name].ndim > like.ndim:
            columns = np.moveaxis(dataset[name].values.reshape(*like.shape, -1), -1, 0)
            named = {f"{name}[{i}]": (like.dims, column) for i, column in enumerate(columns)}
            dataset = dataset.drop_vars(name).assign(named)
    return dataset


def tidy(dataset: Any) -> Any:
    """A row for each point and exponent (or step, or entry), and a column for each variable."""
    swept = dataset["ok"].dims
    dataset = _with_peaks_as_columns(dataset)
    order = [*swept, *sorted(dataset.sizes.keys() - swept, key=lambda name: (name != "step", name))]
    table = (dataset := _with_words(dataset, in_a_csv)).to_dataframe(order).reset_index()
    return table[list(dict.fromkeys([*_swept_names(dataset), *order, *dataset.data_vars]))]


def _error_name(name: str, dataset: Any) -> str | None:
    candidates = [_ERRORS.get(name), "error" if name in _WITH_THE_ERROR else None]
    candidates.append(
        "error" + name.removeprefix("gradient") if name.startswith("gradient") else None
    )
    return next((other for other in candidates if other in dataset.data_vars), None)


def _cell(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float | complex) else str(value)


def readable(dataset: Any) -> str:
    """A row for each point, with only the digits that the errors support."""
    dataset, swept, points = _with_words(dataset), dataset["ok"].dims, dataset["ok"].size
    grids = {name: dataset[name].broadcast_like(dataset["ok"]) for name in _swept_names(dataset)}
    columns = {name: list(map(_cell, grid.values.ravel().tolist())) for name, grid in grids.items()}
    errors = {name: _error_name(name, dataset) for name in dataset.data_vars}

    def entries(name: str) -> list[Any]:
        return dataset[name].values.reshape(points, -1).T.tolist()

    for name, error in errors.items():
        if name == "ok" or name in errors.values():
            continue
        for index, values in enumerate(entries(name)):
            title = name + f"[{index}]" * (dataset[name].ndim > len(swept))
            cells = map(with_error, values, entries(error)[index]) if error else map(_cell, values)
            columns[title] = list(cells)
    widths = [max(map(len, [title, *cells])) for title, cells in columns.items()]
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

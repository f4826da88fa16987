"""What all results share: `.ok`, and printing no more digits than the error supports."""

import html
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool

from .._base.checks import is_traced
from .._base.digits import array_with_errors, with_error
from .._base.labels import Label, Status
from .._base.paths import leaf_names

_MOST_ROWS = 24
"""A notebook's table shows at most this many rows of a batch."""


class Result(eqx.Module):
    status: Status = eqx.field(kw_only=True)
    """This says what became of the orbit. Print it for the remedy."""
    _shown: ClassVar[dict[str, str | None]]
    """The fields to print, each with the field that holds its error."""

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """This is true where `status` has nothing to report."""
        return self.status == "ok"

    def _entries(self) -> list[tuple[str, Any, Any]]:
        """(name, value, error or None) for each leaf to print."""
        entries = []
        for name, error_name in self._shown.items():
            value = getattr(self, name)
            leaves, structure = jax.tree.flatten(value, is_leaf=_is_whole)
            errors = (
                jax.tree.leaves(getattr(self, error_name)) if error_name else [None] * len(leaves)
            )
            paths = leaf_names(jax.tree.unflatten(structure, range(len(leaves))))
            for path, leaf, error in zip(paths, leaves, errors, strict=True):
                entries.append((".".join([name, *path]), leaf, error))
        return [*entries, ("status", self.status, None)]

    def _is_printable(self) -> bool:
        return not is_traced(self) and eqx.is_array(self.status.code)

    def __repr__(self) -> str:
        if not self._is_printable():
            return eqx.tree_pformat(self)
        lines = [f"  {name}: {_text(v, e, len(name) + 4)}" for name, v, e in self._entries()]
        return "\n".join([type(self).__name__, *lines])

    def _repr_html_(self) -> str | None:
        if not self._is_printable():
            return None
        rows = [row for entry in self._entries() for row in _table_rows(*entry)]
        return f"<table><caption>{type(self).__name__}</caption>{''.join(rows)}</table>"


def _is_whole(node: Any) -> bool:
    return isinstance(node, Label) or (isinstance(node, tuple) and isinstance(node[0], str))


def _text(value: Any, error: Any, indent: int = 0) -> str:
    if error is not None:
        return array_with_errors(value, error, indent)
    if isinstance(value, Label) or not eqx.is_array(value):
        return str(value)
    if value.ndim > 2:
        return f"array of shape {value.shape}"
    return np.array2string(np.asarray(value), precision=3, threshold=20, prefix=" " * indent)


def _table_rows(name: str, value: Any, error: Any) -> list[str]:
    def row(label: str, cells: list[str]) -> str:
        body = "".join(f'<td style="text-align:left">{html.escape(cell)}</td>' for cell in cells)
        return f'<tr><th style="text-align:left">{html.escape(label)}</th>{body}</tr>'

    if error is None or np.ndim(value) == 0 or np.size(value) == 0:
        return [row(name, [_text(value, error)])]
    values, errors = np.broadcast_arrays(np.asarray(value), np.asarray(error))
    if values.ndim == 1 or values.shape[-1] > 8:
        values, errors = values[..., None], errors[..., None]
    count, half = values[..., 0].size, _MOST_ROWS // 2
    shown = range(count) if count <= _MOST_ROWS else [*range(half), -1, *range(count - half, count)]
    rows = []
    for flat in shown:
        if flat < 0:
            rows.append(row("⋮", []))
            continue
        index = tuple(map(int, np.unravel_index(flat, values.shape[:-1])))
        cells = list(map(with_error, values[index].tolist(), errors[index].tolist()))
        rows.append(row(f"{name}{list(index)}", cells))
    return rows

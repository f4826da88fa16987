"""What the figures share: colours, axes, legends, and the cells of a sweep."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

# Okabe and Ito's palette.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9", "#F0E442")
MASKED = "#999999"
FAILED = "escaped or failed"
_WEIGHTS = {"uniform": 0, "wba": 1, "bump": 1, "skew": 2, "left": 3, "megno": 4, "shear": 5}
_OTHER_WEIGHTS = (COLOURS[6], "#882255", "#999933", "#332288", "#44AA99")  # Then Paul Tol's.


def new_axes(ax: Any, rows: int = 1) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # Choosing a backend can wait until a window is needed.

    size = (6.4, 4 + 1.5 * (rows - 1))
    return plt.subplots(rows, sharex=True, figsize=size, layout="constrained")[1]


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def weight_styles(names: Sequence[str]) -> list[dict[str, Any]]:
    """A weight of ours has one colour in every figure. Several of one kind differ in dashes."""
    others = itertools.cycle(_OTHER_WEIGHTS)
    styles: list[dict[str, Any]] = []
    for name in names:
        own = COLOURS[_WEIGHTS[name]] if name in _WEIGHTS else next(others)
        earlier = sum(style["color"] == own for style in styles)
        dashes = ("-", "--", "-.", ":")[earlier % 4]
        styles.append({"color": own, "linestyle": dashes, "label": name})
    return styles


def legend_beside(ax: Any, **style: Any) -> None:
    """To the right of the axes, where it covers nothing."""
    legend = ax.legend(
        loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small", **style
    )
    if ax.figure.get_layout_engine() is not None or ax.get_subplotspec() is None:
        return
    # Nothing else will make room for it.
    cell = ax.get_subplotspec().get_position(ax.figure)
    width = max(
        cell.width - legend.get_window_extent().width / ax.figure.bbox.width, cell.width / 2
    )
    for other in ax.get_shared_x_axes().get_siblings(ax):
        if np.isclose((box := other.get_position(original=True)).x0, cell.x0):
            other.set_position([box.x0, box.y0, width, box.height])


def swept(dataset: Any, number: int, caller: str) -> list[str]:
    dimensions = list(dataset["ok"].dims) if "ok" in getattr(dataset, "data_vars", ()) else None
    if dimensions is None or len(dimensions) != number:
        raise ValueError(
            f"plot.{caller} needs a sweep over {number} parameter{'s' * (number > 1)}, not "
            f"{dimensions or type(dataset).__name__}. Fix the others with .sel or .isel."
        )
    return dimensions


def edges(values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n+1"]:
    """Of a cell around each of some ascending values."""
    gaps = np.diff(values) if len(values) > 1 else np.array([abs(values[0]) / 10 or 1])
    first, last = values[0] - gaps[0] / 2, values[-1] + gaps[-1] / 2
    return np.concatenate([[first], (values[:-1] + values[1:]) / 2, [last]])

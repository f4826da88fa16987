"""A sweep over two names, as an image."""

import functools
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap, TwoSlopeNorm
from matplotlib.patches import Patch

from .._analysis.classify import Regime
from .._base.checks import unknown
from .._base.help import with_shared_arguments
from .._base.labels import Status
from ._canvas import COLOURS, FAILED, MASKED, colour, edges, legend_beside, new_axes, swept

_REGIME_COLOURS = dict(
    zip(
        Regime.meanings,
        ("#FFFFFF", *(COLOURS[i] for i in (0, 6, 2, 7, 1)), MASKED, *COLOURS[3:6]),
        strict=True,
    )
)


_ROUND = np.array([1, 2, 3, 4, 5, 6, 8, 10])
"""Numbers whose halves are round too."""


def _reach(values: np.ndarray, error: Any) -> float:
    """How far the values go above zero. A percentile keeps a few from washing out the rest."""
    clear = values[np.isfinite(values) & (values > 5 * error)]
    if not clear.size:
        return 0.0
    unit = 10 ** np.floor(np.log10(most := np.percentile(clear, 98)))
    return float(unit * _ROUND[np.searchsorted(_ROUND, min(most / unit, 10))])


def _patches(colours: dict[str, str]) -> list[Patch]:
    return [
        Patch(facecolor=face, edgecolor="black", linewidth=0.4, label=name.replace("_", " "))
        for name, face in colours.items()
    ]


def _draw_labels(ax: Axes, draw: Any, codes: np.ndarray, colours: dict[str, str]) -> None:
    norm = BoundaryNorm(np.arange(len(colours) + 1) - 0.5, len(colours))
    draw(codes, cmap=ListedColormap(list(colours.values())), norm=norm)
    shown = {name: face for code, (name, face) in enumerate(colours.items()) if code in codes}
    legend_beside(ax, handles=_patches(shown))


def _status_colours(codes: np.ndarray) -> dict[str, str]:
    """There are more statuses than colours, so these go to the ones that occur."""
    places = np.searchsorted(np.unique(codes), np.arange(len(Status.meanings)))
    return dict(zip(Status.meanings, map(colour, places), strict=True)) | {"escaped": MASKED}


def _draw_signed(ax: Axes, draw: Any, values: np.ndarray, error: Any, label: str) -> None:
    """White is zero. A sign that occurs only as noise gets no part of the bar."""
    reach = np.array([_reach(-values, error), _reach(values, error)])
    is_used = reach > reach.max() / 100 if reach.any() else np.array([True, True])
    low, high = np.where(is_used & (reach > 0), reach, reach.max() or 1) * [-1, 1]
    colours = matplotlib.colormaps["RdBu_r"].with_extremes(bad=MASKED)
    # -inf is no failure.
    mesh = draw(np.clip(values, 2 * low, None), cmap=colours, norm=TwoSlopeNorm(0, low, high))
    extend = "both" if is_used.all() else "min" if is_used[0] else "max"
    ticks = np.array([low, low / 2, 0, high / 2, high]) * np.repeat(
        [is_used[0], 1, is_used[1]], [2, 1, 2]
    )
    bar = ax.figure.colorbar(mesh, ax=ax, label=label, extend=extend, ticks=np.unique(ticks + 0.0))
    bar.ax.set_ylim(ticks[0], ticks[-1])


@with_shared_arguments
def plane(
    dataset: Any, variable: str | None = None, *, exponent: int = 0, ax: Axes | None = None
) -> Axes:
    """A sweep over two parameters or coordinates as an image; failed orbits are grey.

    Args:
        dataset: The sweep. Its first name runs across, and its values may come in any order.
        variable: What to draw. By default the first that the sweep has of `regime`, `exponents`,
            `digits`, `indicator` and `dimension`.
        exponent: Which of the exponents, from 0 for the largest.

    Returns:
        The Axes.

    Example:
        >>> over = {"a": [1.0, 1.2, 1.4], "b": [0.1, 0.3]}
        >>> jl.plot.plane(jl.sweep(jl.systems.Henon(), over=over, steps=1000)).get_ylabel()
        'b'
    """
    across, up = swept(dataset, 2, "plane")
    preferred = ("regime", "exponents", "digits", "indicator", "dimension", *dataset.data_vars)
    variable = variable or next(name for name in preferred if name in dataset)
    if variable not in dataset:
        raise unknown("variable", variable, dataset.data_vars)
    dataset = dataset.isel(exponent=exponent, missing_dims="ignore").sortby([across, up])
    if (data := dataset[variable]).ndim != 2:
        raise ValueError(f"`{variable}` has the dimensions {data.dims}. Fix the extra with .isel.")
    values, ax = data.transpose(up, across).values, new_axes(ax)
    ax.set(xlabel=across, ylabel=up)
    cells = edges(data[across].values), edges(data[up].values)
    draw = functools.partial(ax.pcolormesh, *cells, rasterized=True)
    if variable in ("regime", "status"):
        colours = _REGIME_COLOURS if variable == "regime" else _status_colours(values)
        _draw_labels(ax, draw, values, colours)
        return ax
    if variable.startswith(("exponents", "gradient")):
        is_gauged = variable == "exponents" and "error" in dataset and dataset.error.ndim == 2
        error = dataset.error.transpose(up, across).values if is_gauged else 0
        label = rf"$\mu_{{{exponent + 1}}}$" if variable == "exponents" else variable
        _draw_signed(ax, draw, values, error, label)
    else:
        mesh = draw(values, cmap=matplotlib.colormaps["viridis"].with_extremes(bad=MASKED))
        ax.figure.colorbar(mesh, ax=ax, label=variable)
    if np.isnan(values).any():
        place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        ax.legend(handles=_patches({FAILED: MASKED}), frameon=False, fontsize="small", **place)
    return ax

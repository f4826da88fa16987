"""A sweep over two names, as an image."""

import functools
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm

from .._analysis.classify import Regime
from .._base.checks import unknown
from .._base.help import with_shared_arguments
from ._canvas import FAILED, MASKED, edges, new_axes, swept
from ._categories import draw_basins, draw_cycles, draw_labels, legend_above

_OF_CYCLES = ("period", "peaks")
_ROUND = np.array([1, 2, 3, 4, 5, 6, 8, 10])
"""Numbers whose halves are round too."""


def _reach(values: np.ndarray, error: Any) -> float:
    """How far the values go above zero. A percentile keeps a few from washing out the rest."""
    clear = values[np.isfinite(values) & (values > 5 * error)]
    if not clear.size:
        return 0.0
    unit = 10 ** np.floor(np.log10(most := np.percentile(clear, 98)))
    return float(unit * _ROUND[np.searchsorted(_ROUND, min(most / unit, 10))])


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
    dataset: Any,
    variable: str | None = None,
    *,
    exponent: int = 0,
    component: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """A sweep over two parameters or coordinates as an image; failed orbits are grey.

    Args:
        dataset: The sweep. Its first name runs across, and its values may come in any order.
        variable: What to draw. By default the first that the sweep has of `basin`, `regime`,
            `exponents`, `digits`, `indicator` and `dimension`. With `period` or `peaks` from
            `classify`, cycles are in colour, chaos is black and escape is grey.
        exponent: Which of the exponents, from 0 for the largest.
        component: Which coordinate's `peaks` to draw.

    Returns:
        The Axes.

    Example:
        >>> over = {"a": [1.0, 1.2, 1.4], "b": [0.1, 0.3]}
        >>> jl.plot.plane(jl.sweep(jl.systems.Henon(), over=over, steps=1000)).get_ylabel()
        'b'
    """
    across, up = swept(dataset, 2, "plane")
    preferred = ("basin", "regime", "exponents", "digits", "indicator", "dimension")
    variable = variable or next(
        n for n in (*preferred, *dataset.data_vars) if n in dataset.data_vars
    )
    if variable not in dataset:
        raise unknown("variable", variable, dataset.data_vars)
    dataset = dataset.isel(exponent=exponent, missing_dims="ignore").sortby([across, up])
    data, is_of_cycles = dataset[variable], variable.removeprefix("orbit_").startswith(_OF_CYCLES)
    if is_of_cycles and data.ndim == 3:
        data = data.isel({data.dims[-1]: component})
    if data.ndim != 2:
        raise ValueError(f"`{variable}` has the dimensions {data.dims}. Fix the extra with .isel.")
    values, ax = data.transpose(up, across).values, new_axes(ax)
    ax.set(xlabel=across, ylabel=up)
    cells = edges(data[across].values), edges(data[up].values)
    draw = functools.partial(ax.pcolormesh, *cells, rasterized=True)
    if variable in ("regime", "status"):
        draw_labels(ax, draw, values, variable)
        return ax
    if variable == "basin":
        draw_basins(ax, draw, values, dataset.ok.transpose(up, across).values)
        return ax
    if is_of_cycles and "regime" in dataset:
        draw_cycles(ax, draw, values, Regime(dataset.regime.transpose(up, across).values), variable)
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
        legend_above(ax, {FAILED: MASKED})
    return ax

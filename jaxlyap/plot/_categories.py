"""This module draws sweeps whose values are categories: labels, whole numbers and basins."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.patches import Patch

from .._analysis.classify import Regime
from .._base.labels import Status
from ._canvas import COLOURS, FAILED, MASKED, colour, legend_beside

_REGIME_COLOURS = dict(
    zip(
        Regime.meanings,
        ("#FFFFFF", *(COLOURS[i] for i in (0, 6, 2, 7, 1)), MASKED, *COLOURS[3:6]),
        strict=True,
    )
)
_OF_BASINS = tuple(COLOURS[i] for i in (0, 4, 2, 3, 6, 1, 7))
_OF_THE_REST = "#7B3294"
_MOST_LISTED, _ROWS_OF_A_LEGEND = 28, 16


def _patches(colours: dict[str, str]) -> list[Patch]:
    return [
        Patch(facecolor=face, edgecolor="black", linewidth=0.4, label=name.replace("_", " "))
        for name, face in colours.items()
    ]


def _draw_codes(draw: Any, codes: np.ndarray, colours: list[tuple[str, Any]]) -> dict[str, Any]:
    """Draw each code in the named colour at its place in the list. Return the colours that show."""
    norm = BoundaryNorm(np.arange(len(colours) + 1) - 0.5, len(colours))
    draw(codes, cmap=ListedColormap([face for _, face in colours]), norm=norm)
    return {name: face for code, (name, face) in enumerate(colours) if np.any(codes == code)}


def draw_labels(ax: Axes, draw: Any, codes: np.ndarray, variable: str) -> None:
    colours = _REGIME_COLOURS if variable == "regime" else _status_colours(codes)
    legend_beside(ax, handles=_patches(_draw_codes(draw, codes, list(colours.items()))))


def _ordered_colours(count: int) -> list[Any]:
    """Run through a rainbow, with every other colour paler, so that neighbours always differ."""
    colours = matplotlib.colormaps["turbo"](np.linspace(0.1, 0.9, count))[:, :3]
    colours[1::2] += (1 - colours[1::2]) * (0.45 if count > len(COLOURS) else 0)
    return list(map(tuple, colours))


def _draw_apart(draw: Any, masks: dict[tuple[str, Any], np.ndarray]) -> dict[str, Any]:
    """Draw each mask in its colour, the later over the earlier. Return the colours that show."""
    codes = np.max([np.where(mask, i, -1) for i, mask in enumerate(masks.values())], axis=0)
    return _draw_codes(draw, np.ma.masked_less(codes, 0), list(masks))


def _by_number(values: np.ndarray, colours: Any = _ordered_colours) -> dict[Any, np.ndarray]:
    """Return a mask for each whole number among `values`. Of many, the largest share one mask."""
    numbers = np.unique(values[np.isfinite(values)])
    listed = numbers if len(numbers) <= _MOST_LISTED else numbers[: _MOST_LISTED - 1]
    pairs = zip(listed, colours(len(listed)), strict=True)
    masks = {(f"{number:.0f}", face): values == number for number, face in pairs}
    if len(listed) < len(numbers):
        masks[f"over {listed[-1]:.0f}", _OF_THE_REST] = values > listed[-1]
    return masks


def _legend_of(ax: Axes, title: str, colours: dict[str, Any]) -> None:
    columns = -(-len(colours) // _ROWS_OF_A_LEGEND) or 1
    legend_beside(ax, handles=_patches(colours), title=title, ncols=columns, columnspacing=1)


def draw_cycles(ax: Axes, draw: Any, values: np.ndarray, regime: Regime, title: str) -> None:
    """Colour the periodic orbits by their `values`, and set all other regimes apart."""
    is_blank = np.isnan(values)
    others = {
        ("unknown", "#FFFFFF"): is_blank,
        ("quasiperiodic", "#DDDDDD"): (regime == "quasiperiodic")
        | (regime == "quasiperiodic_shear"),
        ("strange nonchaotic", "#555555"): regime == "strange_nonchaotic",
        ("chaotic", "#000000"): regime == "chaotic",
        ("escaped", MASKED): (regime == "escaped") | (regime == "unbounded"),
    }
    if np.all(is_blank | (values % 1 == 0)):
        _legend_of(ax, title, _draw_apart(draw, _by_number(values) | others))
        return
    ax.figure.colorbar(draw(values, cmap="turbo"), ax=ax, label=title)
    if shown := _draw_apart(draw, others):
        legend_above(ax, shown)


def draw_basins(ax: Axes, draw: Any, basin: np.ndarray, is_ok: np.ndarray) -> None:
    def colours(count: int) -> Any:
        return _OF_BASINS[:count] if count <= len(_OF_BASINS) else _ordered_colours(count)

    masks = _by_number(np.where(basin < 0, np.nan, basin), colours)
    masks |= {("undecided", "#FFFFFF"): basin < 0, (FAILED, MASKED): (basin < 0) & ~is_ok}
    _legend_of(ax, "attractor", _draw_apart(draw, masks))


def legend_above(ax: Axes, colours: dict[str, Any]) -> None:
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    ax.legend(handles=_patches(colours), frameon=False, fontsize="small", ncols=3, **place)


def _status_colours(codes: np.ndarray) -> dict[str, str]:
    """There are more statuses than colours, so these go to the ones that occur."""
    places = np.searchsorted(np.unique(codes), np.arange(len(Status.meanings)))
    return dict(zip(Status.meanings, map(colour, places), strict=True)) | {"escaped": MASKED}

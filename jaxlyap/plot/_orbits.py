"""The states of one orbit, or of a family of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._base.help import with_shared_arguments
from ._angles import Wrap, show_turn, turns, wrapped
from ._canvas import COLOURS, new_axes, swept
from ._exponents import mark_failures, spectrum

_FEWEST_FOR_A_CURVE = 20
_STRAIGHT = 0.8
"""The cosine of the usual turn from one step to the next, above which points lie on a curve."""


def _dots(ax: Axes, x: Any, y: Any, **style: Any) -> None:
    size = float(np.clip(200 / np.sqrt(np.size(y)), 0.4, 4))
    defaults: dict[str, Any] = {
        "color": COLOURS[0],
        "markersize": size,
        "markeredgewidth": 0,
        "rasterized": True,
    }
    ax.plot(np.ravel(x), np.ravel(y), "o", **(defaults | style))


def _moves(points: Float[np.ndarray, "step n"]) -> Float[np.ndarray, "step-1 n"]:
    """In units of each coordinate's range."""
    known = np.ma.masked_invalid(points)
    return np.diff((known / known.ptp(axis=0)).filled(0), axis=0)


def _is_a_curve(points: Float[np.ndarray, "step n"]) -> bool:
    moves = _moves(points)
    lengths = np.linalg.norm(moves, axis=1)
    products = lengths[1:] * lengths[:-1]
    cosines = np.sum(moves[1:] * moves[:-1], axis=1)[products > 0] / products[products > 0]
    return len(cosines) >= _FEWEST_FOR_A_CURVE and bool(np.median(cosines) > _STRAIGHT)


def _line(ax: Axes, x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    """Broken where an angle wraps or the state is reset: a long move against the one before."""
    points = np.stack([x, y], axis=1) * 1.0
    moves = _moves(points)
    before = np.concatenate([moves[1:2], moves[:-1]])
    jumps = np.flatnonzero(np.any((abs(moves) > 0.5) & (moves * before < 0), axis=1))
    if len(jumps) < len(points) / 4:
        points = np.insert(points, jumps + 1, np.nan, axis=0)
    width = float(np.clip(30 / np.sqrt(len(points)), 0.2, 1.2))
    defaults: dict[str, Any] = {"color": COLOURS[0]} | (
        {} if "lw" in style else {"linewidth": width}
    )
    ax.plot(*points.T, **(defaults | style))


@with_shared_arguments
def orbit(
    states: ArrayLike,
    coordinates: tuple[int, int] = (0, 1),
    *,
    lines: bool | None = None,
    wrap: Wrap = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Two coordinates of an orbit: a line for a flow, and dots for a map.

    A state of one number is drawn against the one before it.

    Args:
        states: The array from `jaxlyap.orbit`.
        coordinates: Which entries of the flattened state to draw across and up.
        lines: Whether to join the points. By default they are joined if they follow a smooth
            curve, as a flow's do when `dt` is short, unless `style` sets a marker.
        wrap: For an angle that is drawn across, its period, or an interval such as
            `(-np.pi, np.pi)`. For any others, a dict of those by coordinate: `{0: 1, 1: 1}`.
        **style: For `Axes.plot`: `color`, `label`, ...

    Returns:
        The Axes.

    Example:
        >>> states = jl.orbit(jl.systems.Lorenz63(), steps=1000)
        >>> jl.plot.orbit(states, (0, 2)).lines[0].get_linestyle()
        '-'
    """
    points = np.asarray(states)
    if points.dtype == object or not points.ndim:
        raise TypeError("`states` must be one array. Stack the leaves that you want to see.")
    if np.iscomplexobj(points):
        points = np.stack([points.real, points.imag], axis=-1)
    points, labels = points.reshape(len(points), -1), [f"x[{i}]" for i in coordinates]
    angles = turns(wrap, coordinates if points.shape[1] > 1 else (0, 0))
    if points.shape[1] == 1:
        points, coordinates = np.hstack([points[:-1], points[1:]]), (0, 1)
        labels = ["$x_t$", "$x_{t+1}$"]
    if len(coordinates) != 2 or max(coordinates) >= points.shape[1]:
        raise ValueError(
            f"`coordinates` must be two numbers below {points.shape[1]}, not {coordinates!r}."
        )
    if lines is None:
        wants_dots = any(name == "ms" or name.startswith("marker") for name in style)
        lines = not wants_dots and len(points) > 2 and _is_a_curve(points)
    ax = new_axes(ax)
    drawn = (wrapped(points[:, i], turn) for i, turn in zip(coordinates, angles, strict=True))
    (_line if lines and len(points) > 2 else _dots)(ax, *drawn, **style)
    ax.set(xlabel=labels[0], ylabel=labels[1])
    for axis, turn in zip((ax.xaxis, ax.yaxis), angles, strict=True):
        if isinstance(locator := axis.get_major_locator(), MaxNLocator):
            locator.set_params(nbins=6)
        show_turn(axis, turn)
    return ax


@with_shared_arguments
def bifurcation(
    orbits: Any,
    exponents: Any = None,
    *,
    coordinate: int = 0,
    wrap: Wrap = None,
    ax: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """A bifurcation diagram, above its exponents if they are given.

    Args:
        orbits: A sweep over one parameter with `analysis="orbit"`.
        exponents: A sweep of the spectrum over the same parameter.
        coordinate: Which entry of the flattened state to draw.
        wrap: If that is an angle, its period, or an interval such as `(-np.pi, np.pi)`.
        ax: A list of Axes: one for the diagram, and one for any exponents.

    Returns:
        Those Axes.

    Example:
        >>> over = {"r": jnp.linspace(3, 4, 50)}
        >>> orbits = jl.sweep(jl.systems.Logistic(), over=over, analysis="orbit", steps=20)
        >>> jl.plot.bifurcation(orbits)[0].get_xlabel()
        'r'
    """
    (name,) = swept(orbits, 1, "bifurcation")
    if "orbit" not in orbits:
        raise ValueError(
            '`orbits` must be a sweep with analysis="orbit", of a state that is one array.'
        )
    (turn,) = turns(wrap, [coordinate])
    ax = [ax] if isinstance(ax, Axes) else ax
    axes = [new_axes(None)] if ax is None and exponents is None else new_axes(ax, rows=2)
    orbits = orbits.sortby(name)
    x, is_ok = orbits[name].values, orbits["ok"].values
    states = orbits["orbit"].values.reshape(*orbits["orbit"].shape[:2], -1)[..., coordinate]
    states = np.where(is_ok[:, None], wrapped(states, turn), np.nan)
    _dots(axes[0], np.broadcast_to(x[:, None], states.shape), states, color="black")
    mark_failures(axes[0], x, ~is_ok)
    axes[0].set(ylabel=f"x[{coordinate}]")
    show_turn(axes[0].yaxis, turn)
    if exponents is None:
        axes[0].set(xlabel=name)
    else:
        spectrum(exponents, ax=axes[1])
    return axes

"""A spectrum, alone or against a parameter."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._base.help import with_shared_arguments
from .._base.labels import Status
from ._canvas import COLOURS, FAILED, MASKED, colour, edges, legend_beside, new_axes, swept


def mark_failures(ax: Axes, x: Float[np.ndarray, " n"], has_failed: Bool[np.ndarray, " n"]) -> None:
    """Shade them, and show the whole of the ascending `x`."""
    borders = edges(x)
    runs = np.flatnonzero(np.diff(has_failed, prepend=False, append=False)).reshape(-1, 2)
    for index, run in enumerate(runs):
        label = None if index else FAILED
        ax.axvspan(*borders[run], color=MASKED, alpha=0.4, linewidth=0, label=label)
    ax.set_xlim((x[0], x[-1]) if x[0] < x[-1] else (borders[0] - 0.5, borders[-1] + 0.5))


def _against_parameter(ax: Axes, x: np.ndarray, exponents: np.ndarray, error: np.ndarray) -> None:
    is_few = exponents.shape[-1] <= len(COLOURS)
    for j, (mean, half) in enumerate(zip(exponents.T, 2 * error.T, strict=True)):
        is_known = np.pad(np.isfinite(mean), 1)
        mean = np.where(is_known[1:-1], mean, np.nan)
        ax.fill_between(x, mean - half, mean + half, color=colour(j), alpha=0.3, linewidth=0)
        is_alone = is_known[1:-1] & ~is_known[:-2] & ~is_known[2:]  # No line would show it.
        dots: dict[str, Any] = {"marker": ".", "markevery": is_alone} if is_alone.any() else {}
        label = rf"$\mu_{{{j + 1}}}$" if is_few else None
        ax.plot(x, mean, color=colour(j), linewidth=1, label=label, **dots)
    has_failed = np.isnan(exponents).all(axis=-1)
    mark_failures(ax, x, has_failed)
    if has_failed.any() or (is_few and exponents.shape[-1] > 1):
        legend_beside(ax)


def _against_index(ax: Axes, exponents: np.ndarray, error: np.ndarray, status: Status) -> None:
    j, is_finite = np.arange(1, len(exponents) + 1), np.isfinite(exponents)
    ax.errorbar(j[is_finite], exponents[is_finite], 2 * error[is_finite], fmt="o", color=colour(0))
    for index in j[np.isneginf(exponents)]:
        ax.text(index, 0.02, r"$-\infty$", transform=ax.get_xaxis_transform(), ha="center")
    ax.set_xlim(0.5, len(j) + 0.5)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if status != "ok":
        ax.set_title(f"status: {status.name}")


@with_shared_arguments
def spectrum(
    result: Any,
    values: ArrayLike | None = None,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Exponents with two standard errors: against a parameter, or for one orbit in their order.

    Ranges of the parameter in which the orbit escaped or failed are shaded grey.

    Args:
        result: A sweep over one parameter; a vmapped `spectrum`, with `values`; or one result.
        values: The parameter's value for each member of a vmapped result, in any order.
        label: For the horizontal axis. By default the parameter's name.

    Returns:
        The Axes.

    Example:
        >>> over = {"r": [2.5, 3.2]}
        >>> data = jl.sweep(jl.systems.Logistic(), over=over, steps=1000, transient=200)
        >>> jl.plot.spectrum(data).get_xlabel()
        'r'
    """
    if not (hasattr(result, "exponents") and hasattr(result, "error")):
        raise TypeError(
            "`result` must have exponents and their error, as that of `spectrum` has, or a sweep "
            f"of it. This {type(result).__name__} has not."
        )
    exponents, error = np.asarray(result.exponents), np.asarray(result.error)
    if values is None and exponents.ndim > 1:
        if not hasattr(result, "data_vars"):
            raise ValueError("`result` holds several spectra. Give the parameter's `values` too.")
        (name,) = swept(result, 1, "spectrum")
        values, label = result[name], label or name
    if values is not None and (exponents.ndim != 2 or np.shape(values) != exponents.shape[:1]):
        raise ValueError(
            f"`values` has shape {np.shape(values)}, but the exponents {exponents.shape}."
        )
    ax = new_axes(ax)
    ax.axhline(0, color=MASKED, linewidth=0.6)
    if values is None:
        _against_index(ax, exponents, error, Status(np.asarray(result.status)))  # type: ignore[arg-type]
    else:
        order = np.argsort(np.asarray(values), kind="stable")
        _against_parameter(ax, np.asarray(values)[order], exponents[order], error[order])
    ax.set(xlabel=label or ("$j$" if values is None else "parameter"), ylabel="Lyapunov exponent")
    return ax

"""Weights, and how their averages converge."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes

from .. import weights as _weights
from .._analysis.convergence import Convergence
from .._base.help import with_shared_arguments
from ._canvas import MASKED, legend_beside, new_axes, weight_styles


@with_shared_arguments
def convergence(
    study: Convergence,
    truth: ArrayLike | None = None,
    *,
    index: int = 0,
    slopes: Sequence[float] = (-1,),
    ax: Axes | None = None,
) -> Axes:
    """The error of each weight against the horizon, on log-log axes.

    Args:
        study: The result of `jaxlyap.convergence`.
        truth: What to measure the error from: one number, or one for each exponent. By default
            each weight's own value at the longest horizon.
        index: Which exponent, or which entry of the observable.
        slopes: The powers of T to draw as guides.

    Returns:
        The Axes.

    Example:
        >>> study = jl.convergence(jl.systems.Cat(), horizons=[100, 1000], weights="wba")
        >>> jl.plot.convergence(study, truth=0.9624).get_yscale()
        'log'
    """
    order = np.argsort(study.horizons)
    horizons = np.asarray(study.horizons)[order]
    values = np.asarray(study.values).reshape(len(study.weights), len(order), -1)[:, order, index]
    if truth is None:
        horizons, errors = horizons[:-1], abs(values[:, :-1] - values[:, -1:])
    else:
        errors = abs(values - (np.ravel(truth)[index] if np.ndim(truth) else truth))
    ax = new_axes(ax)
    for style, error in zip(weight_styles(study.weights), errors, strict=True):
        ax.loglog(horizons, np.where(error > 0, error, np.nan), lw=1, **style)
    start = 2 * np.nanmax(errors[:, : 1 + len(horizons) // 10])
    for slope, dashes in zip(slopes, ("--", ":", "-.") * len(slopes), strict=False):
        guide = start * (horizons / horizons[0]) ** slope
        ax.loglog(horizons, guide, dashes, color=MASKED, lw=1, label=f"$T^{{{slope:g}}}$")
    ax.set(xlabel="steps $T$", ylabel="error")
    legend_beside(ax)
    return ax


@with_shared_arguments
def weights(
    chosen: Any = ("uniform", "wba", "skew", "left", "megno"), *, ax: Axes | None = None
) -> Axes:
    """Weight functions, each scaled to unit area.

    Args:
        chosen: A list of names, `jaxlyap.weights` objects or functions g(tau); or one of them.

    Returns:
        The Axes.

    Example:
        >>> len(jl.plot.weights(["wba", "skew"]).lines)
        2
    """
    ax, tau = new_axes(ax), (np.arange(500) + 0.5) / 500
    chosen = chosen if isinstance(chosen, list | tuple) else [chosen]
    for weight, style in zip(chosen, weight_styles(list(map(_weights._name, chosen))), strict=True):
        g = np.asarray(_weights.get(weight)(tau))
        ax.plot(tau, g / g.mean(), **style)
    ax.set(xlabel=r"$\tau = t / T$", ylabel=r"$g(\tau)$", xlim=(0, 1))
    legend_beside(ax)
    return ax

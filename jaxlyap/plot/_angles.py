"""Coordinates that are angles: wrapped into one turn, with ticks in π where that is the unit."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, MultipleLocator

Turn = tuple[float, float]
Wrap = float | Turn | Mapping[int, float | Turn] | None


def _turn(given: Any) -> Turn:
    ends = np.asarray((0, given) if np.ndim(given) == 0 else given)
    is_numeric = ends.dtype.kind in "iuf" and np.asarray(given).dtype != bool
    if ends.shape != (2,) or not is_numeric or not 0 < ends[1] - ends[0] < np.inf:
        raise ValueError(
            f"`wrap` must be a period such as 1, or an interval such as (-pi, pi), not {given!r}."
        )
    return float(ends[0]), float(ends[1])


def turns(wrap: Wrap, coordinates: Sequence[int]) -> list[Turn | None]:
    """For each coordinate that is drawn. A `wrap` that names none is for the first."""
    named = wrap if isinstance(wrap, Mapping) else {} if wrap is None else {coordinates[0]: wrap}
    return [_turn(named[i]) if i in named else None for i in coordinates]


def wrapped(values: np.ndarray, turn: Turn | None) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # An orbit that escaped.
        return values if turn is None else (values - turn[0]) % (turn[1] - turn[0]) + turn[0]


def _in_pi(value: float, _: Any) -> str:
    share = Fraction(value / np.pi).limit_denominator(100)
    count = {1: "", -1: "-"}.get(share.numerator, share.numerator)
    return rf"${count}\pi{f'/{share.denominator}' * (share.denominator > 1)}$" if share else "$0$"


def show_turn(axis: Axis, turn: Turn | None) -> None:
    if turn is None:
        return
    axis.axes.set(**{f"{axis.axis_name}lim": turn})  # type: ignore[attr-defined]
    if np.isclose(turn[1] - turn[0], np.pi * np.array([1, 2, 4])).any():
        axis.set_major_locator(MultipleLocator(np.pi * round((turn[1] - turn[0]) / np.pi) / 4))
        axis.set_major_formatter(FuncFormatter(_in_pi))

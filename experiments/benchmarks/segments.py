"""A long run in segments, beside the same program in one piece."""

import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxlyap as jl
from jaxlyap._engine import compiled

from .timing import row, seconds, verdict

PAIRS = 20
spectrum = functools.partial(jl.spectrum, progress=False)
CASES = {
    "Hénon, one orbit": lambda: spectrum(jl.systems.Henon(), steps=2e7),
    "Hénon, vmap of 1000": lambda: jax.vmap(lambda a: spectrum(jl.systems.Henon(a), steps=6e4))(
        np.linspace(1, 1.4, 1000)
    ),
    "Lorenz-63, RK4": lambda: spectrum(jl.systems.Lorenz63(), steps=2e6),
    "Lorenz-63, adaptive": lambda: spectrum(jl.flow(jl.systems.Lorenz63(), 0.5), steps=3e4),
}


def timed(run: Callable[[], Any], is_whole: bool) -> float:
    with mock.patch.object(compiled, "_must_be_whole", lambda *_: is_whole):
        return seconds(run)


def ratio(run: Callable[[], Any], whole_first: bool) -> float:
    times = {is_whole: timed(run, is_whole) for is_whole in (whole_first, not whole_first)}
    return times[False] / times[True]


def main() -> None:
    for case, run in CASES.items():
        ratio(run, True)
        logs = np.log([ratio(run, pair % 2 == 0) for pair in range(PAIRS)])
        case, mean = f"{case}: segments over one piece", np.exp(logs.mean())
        figure = f"{mean:.3f} ± {logs.std(ddof=1) / PAIRS**0.5:.3f}"
        row(case, figure, f"geometric mean of {PAIRS} pairs", verdict(case, mean, None, 1.03))

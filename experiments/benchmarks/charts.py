"""A chart of a flow.

`sweep` runs on every core over 32 × 32 values of Rössler's a in [0.1, 0.3] and c in [3, 12], with
`k=2`, `dt=2` and 1000 units of time. heyoka's batch mode runs at the row's tolerance, or at 1e-13
for the default, and only integrates the orbits and their tangent vectors. RK4 takes steps of 0.02,
both in jaxlyap and in `chart.c`.
"""

import ctypes
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxlyap as jl

from .timing import Case, Job, if_installed
from .yardstick import built

AXES = {"a": np.linspace(0.1, 0.3, 32), "c": np.linspace(3, 12, 32)}
X0, DT, SUBSTEPS, TRANSIENT, STEPS = np.array([1.0, 1.0, 0.0]), 2.0, 100, 50, 450
_POINTS = np.reshape(np.meshgrid(*AXES.values(), indexing="ij"), (2, -1))
_WORK = _POINTS.shape[1] * (TRANSIENT + STEPS) * DT
_USUAL = {"a": 0.2, "c": 5.7}
_LANES, _SPAN = 32, 200.0
_SPANS = round((TRANSIENT + STEPS) * DT / _SPAN)
_APART = 0.01

Tile = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A tile takes the values of a and of c for some orbits, and gives a row of results for each."""


def _rossler(t: Any, x: Any, p: dict[str, Any]) -> list[Any]:
    return [-x[1] - x[2], x[0] + p["a"] * x[1], 0.2 + x[2] * (x[0] - p["c"])]


def _ours(**options: Any) -> Job:
    def run() -> np.ndarray:
        system = jl.flow(_rossler, DT, **options), X0, _USUAL
        chart = jl.sweep(*system, over=AXES, steps=STEPS, transient=TRANSIENT, k=2, progress=False)
        return chart.exponents.values.reshape(-1, 2)

    return Job(run, _WORK, tolerance=_APART)


def _on_every_core(tile: Tile, lanes: int) -> np.ndarray:
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return np.concatenate(list(pool.map(tile, *_POINTS.reshape(2, -1, lanes))))


def tile_in_c(lanes: int, steps: int = STEPS) -> Tile:
    function = built(Path(__file__).with_name("chart.c"), LANES=lanes).tile
    array = np.ctypeslib.ndpointer(float)
    function.argtypes = [*[array] * 3, ctypes.c_double, *[ctypes.c_long] * 3, array]

    def tile(a: np.ndarray, c: np.ndarray) -> np.ndarray:
        exponents = np.zeros((lanes, 2))
        function(X0, a, c, DT, SUBSTEPS, TRANSIENT, steps, exponents)
        return exponents

    return tile


def _in_c() -> Job:
    return Job(partial(_on_every_core, tile_in_c(_LANES), _LANES), _WORK, tolerance=_APART)


def _by_heyoka(tol: float) -> Job:
    import heyoka

    x, u, v = (heyoka.make_vars(*(f"{name}{i}" for i in range(3))) for name in "xuv")
    field = _rossler(0, x, {"a": heyoka.par[0], "c": heyoka.par[1]})
    pushed = [
        heyoka.sum([heyoka.diff(rate, x[i]) * vector[i] for i in range(3)])
        for vector in (u, v)
        for rate in field
    ]
    lanes = 2 * heyoka.recommended_simd_size()
    start = np.tile(np.concatenate([X0, np.eye(3)[:2].ravel()])[:, None], lanes)
    equations = list(zip([*x, *u, *v], field + pushed, strict=True))
    compiled = heyoka.taylor_adaptive_batch(equations, start, tol=tol)

    def tile(a: np.ndarray, c: np.ndarray, span: float = _SPAN, spans: int = _SPANS) -> np.ndarray:
        taylor = deepcopy(compiled)
        taylor.pars[:] = a, c
        for _ in range(spans):
            taylor.state[3:] = start[3:]  # Starting the tangents afresh keeps them finite.
            taylor.propagate_for(span)
        return taylor.state[:3].T.copy()

    ends = tile(*(np.full(lanes, value) for value in _USUAL.values()), DT, 1)
    np.testing.assert_allclose(ends[0], jl.flow(_rossler, DT)(X0, _USUAL), atol=1e-4)
    return Job(partial(_on_every_core, tile, lanes), _WORK, lambda _: None)


def cases() -> Iterator[Case]:
    def beside_loose() -> dict[str, Job | None]:
        peers = {"heyoka": if_installed(_by_heyoka, 1e-6), "RK4 in C": if_installed(_in_c)}
        return {"the default": _ours()} | peers

    case = partial(Case, unit="unit of time", rounds=3)
    yield case("`tol=1e-6`", _ours(tol=1e-6), beside_loose)
    yield case("the default", _ours(), lambda: {"heyoka": if_installed(_by_heyoka, 1e-13)})
    yield case("RK4", _ours(substeps=SUBSTEPS), lambda: {"RK4 in C": if_installed(_in_c)})

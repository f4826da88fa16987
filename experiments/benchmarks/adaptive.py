"""The default integrator beside heyoka's Taylor method, both at a tolerance of 1e-13.

heyoka integrates the same tangent vectors but factors nothing, and computes no average or error.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import heyoka
import jax
import numpy as np

import jaxlyap as jl

from .flows import X0, lorenz
from .timing import Job, race, row, verdict

TOLERANCE, ORBITS = 1e-13, 64


def henon_heiles(t: Any, x: Any, c: Any) -> list[Any]:
    return [x[2], x[3], -x[0] - 2 * c * x[0] * x[1], -x[1] - c * (x[0] ** 2 - x[1] ** 2)]


def heyoka_advance(field: Any, value: float, x0: np.ndarray) -> Callable[[float, int], np.ndarray]:
    n = len(x0)
    x = heyoka.make_vars(*(f"x{i}" for i in range(n)))
    equations = list(zip(x, field(0, x, value), strict=True))
    system = heyoka.var_ode_sys(equations, heyoka.var_args.vars, order=1)
    taylor = heyoka.taylor_adaptive(system, list(x0), tol=TOLERANCE, compact_mode=False)
    start = taylor.state.copy()

    def advance(span: float, spans: int) -> np.ndarray:
        taylor.state[:n] = x0
        for _ in range(spans):  # Starting the tangents afresh keeps them finite.
            taylor.time, taylor.state[n:] = 0.0, start[n:]
            taylor.propagate_until(span)
        return taylor.state[:n].copy()

    return advance


def measure(name: str, field: Any, value: float, x0: np.ndarray, most: tuple[Any, Any]) -> None:
    theirs, step = heyoka_advance(field, value, x0), jl.flow(field, 1.0)
    np.testing.assert_allclose(jl.orbit(step, x0, value, steps=2)[1], theirs(1.0, 1), atol=1e-10)
    starts = np.asarray(jl.orbit(step, x0, value, steps=ORBITS))
    family = jax.jit(jax.vmap(lambda x: jl.spectrum(step, x, value, steps=100)))
    times = race(
        {
            "heyoka": Job(partial(theirs, 100.0, 50), 5000),
            "one orbit": Job(lambda: jl.spectrum(step, x0, value, steps=5000), 5000),
            f"vmap of {ORBITS}": Job(partial(family, starts), 100 * ORBITS),
        }
    )
    peer = times.pop("heyoka")
    for (kind, time), bound in zip(times.items(), most, strict=True):
        case = f"{name}, adaptive, {kind}, time over that of heyoka"
        detail = f"µs per unit time: jaxlyap {time / 1e3:.1f}, heyoka {peer / 1e3:.1f}"
        row(case, f"{time / peer:.2f}x", detail, verdict(case, time / peer, None, bound))


def main() -> None:
    measure("Lorenz-63", lorenz, 28.0, X0, (2, 1))
    measure("Hénon-Heiles", henon_heiles, 1.0, np.array([0.0, -0.25, 0.42, 0.0]), (None, None))

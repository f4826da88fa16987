"""Flows by the default integrator.

heyoka follows one orbit with the same tangent vectors at a tolerance of 1e-13, but factors nothing
and computes no average or error. TSDynamics keeps its default solver and tolerances, and factors
once in each unit of time, as we do.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxlyap as jl

from . import by_tsdynamics
from .flows import X0, lorenz
from .timing import Case, Job, if_installed

TOLERANCE, ORBITS = 1e-13, 64


def henon_heiles(t: Any, x: Any, c: Any) -> list[Any]:
    return [x[2], x[3], -x[0] - 2 * c * x[0] * x[1], -x[1] - c * (x[0] ** 2 - x[1] ** 2)]


def heyoka_advance(field: Any, value: float, x0: np.ndarray) -> Callable[[float, int], np.ndarray]:
    import heyoka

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


def _cases(name: str, field: Any, value: float, x0: np.ndarray) -> Iterator[Case]:
    step = jl.flow(field, 1.0)

    def by_heyoka() -> Job:
        """heyoka gives no exponents, so it is the states that must agree."""
        theirs = heyoka_advance(field, value, x0)
        np.testing.assert_allclose(step(x0, value), theirs(1.0, 1), atol=1e-10)
        return Job(partial(theirs, 100.0, 50), 5000, lambda _: None)

    def peers() -> dict[str, Job | None]:
        return {"heyoka": if_installed(by_heyoka)}

    def peers_of_one() -> dict[str, Job | None]:
        if field is not lorenz:
            return peers()
        return peers() | {"TSDynamics": if_installed(by_tsdynamics.of_lorenz63, x0, 5000.0)}

    one = Job(lambda: jl.spectrum(step, x0, value, steps=5000), 5000, tolerance=0.05)
    yield Case(f"{name}, one orbit", one, peers_of_one, "unit of time")
    starts = np.asarray(jl.orbit(step, x0, value, steps=ORBITS))
    family = jax.jit(jax.vmap(lambda x: jl.spectrum(step, x, value, steps=100)))
    many = Job(partial(family, starts), 100 * ORBITS, tolerance=0.1)
    yield Case(f"{name}, vmap of {ORBITS}", many, peers, "unit of time")


def cases() -> Iterator[Case]:
    yield from _cases("Lorenz-63", lorenz, 28.0, X0)
    yield from _cases("Hénon-Heiles", henon_heiles, 1.0, np.array([0.0, -0.25, 0.42, 0.0]))

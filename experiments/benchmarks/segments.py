"""Segments.

A plain call runs in segments, so that it can show progress and be stopped. Under `jit` the same
analysis is one program.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxlyap as jl
from jaxlyap.systems import Henon, Lorenz63

from .timing import Case, Job


def _case(name: str, run: Callable[[Any], Any], value: Any, steps: float) -> Case:
    plain, whole = (Job(partial(form, value), steps) for form in (run, jax.jit(run)))
    return Case(name, plain, lambda: {"one program": whole})


def cases() -> Iterator[Case]:
    family = jax.vmap(lambda a: jl.spectrum(Henon(a), steps=5e4))
    yield _case("Hénon, one orbit", lambda a: jl.spectrum(Henon(a), steps=1.5e7), 1.4, 1.5e7)
    yield _case("Hénon, vmap of 1000", family, np.linspace(1, 1.4, 1000), 5e7)
    yield _case("Lorenz-63, RK4", lambda r: jl.spectrum(Lorenz63(rho=r), steps=1e6), 28.0, 1e6)

    def adaptive(rho: Any) -> jl.Spectrum:
        return jl.spectrum(jl.flow(Lorenz63(rho=rho), 0.5), steps=2e4)

    yield _case("Lorenz-63, adaptive", adaptive, 28.0, 2e4)

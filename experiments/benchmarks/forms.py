"""Forms of the loop.

Each form that a CPU uses is timed where it is chosen, beside the simpler form that would take its
place. A form that stops paying can be deleted.
"""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxlyap as jl
from jaxlyap._engine import loop
from jaxlyap._engine.form import choose_form

from .timing import Case, Job
from .user_maps import generalised_henon


def with_form(call: Callable[[], Any], changes: dict[str, Any]) -> Any:
    """Make the `call` with these `changes` to the form of its main run."""

    def changed(*arguments: Any, **settings: Any) -> Any:
        form = choose_form(*arguments, **settings)
        return form if settings["is_brief"] else dataclasses.replace(form, **changes)

    with mock.patch.object(loop, "choose_form", changed):
        return call()


def _case(name: str, call: Callable[[], Any], steps: float, **changes: Any) -> Case:
    other = ", ".join(f"{part} = {value}" for part, value in changes.items())
    simpler = Job(partial(with_form, call, changes), steps, tolerance=0.05)
    return Case(name, Job(call, steps), lambda: {other: simpler}, rounds=3)


def _batch(n: int, steps: int) -> tuple[Callable[[], Any], float]:
    one = partial(jl.spectrum, generalised_henon, np.linspace(0.1, 0.2, n), steps=steps)
    return partial(jax.vmap(one), np.linspace(1.5, 1.7, 256)), 256 * steps


def _lattice(n: int, k: int, steps: int) -> tuple[Callable[[], Any], float]:
    return partial(jl.spectrum, jl.systems.CoupledMapLattice(n), steps=steps, k=k), steps


def cases() -> Iterator[Case]:
    def mean_stretches() -> Any:
        return jl.stretches(jl.systems.CoupledMapLattice(300), steps=40).mean(axis=0)

    def lorenz(rho: Any) -> Any:
        return jl.spectrum(jl.flow(jl.systems.Lorenz63(rho=rho), 1.0), steps=500)

    yield _case("scalars: n = 3, vmap of 256", *_batch(3, 20_000), space="lanes")
    yield _case("lanes: n = 5, vmap of 256", *_batch(5, 5000), space="arrays")
    yield _case("Cholesky: n = k = 120", *_lattice(120, 120, 300), factor="gram-schmidt")
    yield _case("lazy Cholesky: n = 1000, k = 16", *_lattice(1000, 16, 3000), factor="cholesky")
    yield _case("Householder: n = k = 300", mean_stretches, 40, factor="gram-schmidt")
    batch = partial(jax.vmap(lorenz), np.linspace(28, 32, 64))
    yield _case(
        "stages unrolled: Lorenz-63, vmap of 64",
        batch,
        64 * 500,
        space="arrays",
        is_compact=True,
        tile=1,
    )

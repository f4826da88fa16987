"""Short sweeps, and fewer factorisations.

A sweep of a few long orbits should be no slower than the same orbits one by one, and `every=2` no
slower than `every=1`. Adaptive steps always factor the frame, so the last row should show no gain.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxlyap as jl

from .first_answers import lorenz
from .timing import Case, Job
from .user_maps import MAPS, generalised_henon

_HENON = MAPS["Hénon"]


def _few_orbits(name: str, f: Any, x0: Any, values: np.ndarray, steps: int) -> Case:
    def swept() -> np.ndarray:
        data = jl.sweep(f, x0, values[0], over={"params": values}, steps=steps, progress=False)
        return data.exponents.values

    def one_by_one() -> np.ndarray:
        run = partial(jl.spectrum, f, x0, steps=steps, progress=False)
        return np.array([run(value).exponents for value in values])

    job = partial(Job, count=steps * len(values), tolerance=0.1)
    title = f"{name}, a sweep of {len(values)}"
    return Case(title, job(swept), lambda: {"one by one": job(one_by_one)}, rounds=2)


def _every_other(name: str, f: Any, x0: Any, values: Any, steps: int) -> Case:
    def job(every: int) -> Job:
        run = partial(jl.spectrum, f, x0, steps=steps, every=every, progress=False)
        run = jax.vmap(run) if np.ndim(values) else run
        return Job(partial(run, values), steps * np.size(values))

    return Case(f"{name}, `every=2`", job(2), lambda: {"`every=1`": job(1)})


def cases() -> Iterator[Case]:
    henon, flow = (_HENON.f, np.array(_HENON.x0)), (jl.flow(lorenz, 1.0), np.array([1, 1, 20.0]))
    for count in (2, 17, 33):
        yield _few_orbits("Hénon", *henon, np.linspace(*_HENON.family, count), 1_000_000)
    for count in (2, 33):
        yield _few_orbits("Lorenz-63", *flow, np.linspace(27, 29, count), 1000)
    six = generalised_henon, np.linspace(0.1, 0.2, 6)
    yield _every_other("Hénon, one orbit", *henon, _HENON.value, 3_000_000)
    yield _every_other("Hénon, vmap of 256", *henon, np.linspace(*_HENON.family, 256), 50_000)
    yield _every_other("n = 6, one orbit", *six, 1.7, 300_000)
    yield _every_other("n = 6, vmap of 256", *six, np.linspace(1.5, 1.76, 256), 20_000)
    forty = generalised_henon, np.linspace(0.1, 0.2, 40)
    yield _every_other("n = 40, one orbit", *forty, 1.7, 10_000)
    by_rk4, values = (jl.flow(lorenz, 0.01, substeps=1), flow[1]), np.linspace(27, 29, 64)
    yield _every_other("Lorenz-63 by RK4, vmap of 64", *by_rk4, values, 50_000)
    yield _every_other("Lorenz-63, one orbit", jl.flow(lorenz, 0.1), flow[1], 28.0, 30_000)

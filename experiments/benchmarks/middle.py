"""Maps in three to six dimensions.

A batch runs under `vmap` on one core, beside C that is vectorised across orbits.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxlyap as jl

from .timing import Case, Job, if_installed
from .user_maps import LORENZ, generalised_henon
from .yardstick import yardstick

ORBITS, STEPS = 256, 20_000


def _case(name: str, f: Any, x0: Any, values: np.ndarray) -> Case:
    family = jax.jit(jax.vmap(partial(jl.spectrum, f, x0, steps=STEPS)))

    def in_c() -> Job:
        return Job(partial(yardstick(x0, 64, STEPS), values), ORBITS * STEPS, tolerance=0.01)

    ours = Job(partial(family, values), ORBITS * STEPS)
    return Case(f"{name}, vmap of {ORBITS}", ours, lambda: {"C": if_installed(in_c)})


def cases() -> Iterator[Case]:
    yield _case("discrete Lorenz", LORENZ.f, LORENZ.x0, np.linspace(*LORENZ.family, ORBITS))
    for n in (4, 5, 6):
        x0, values = np.linspace(0.1, 0.2, n), np.linspace(1.5, 1.76, ORBITS)
        yield _case(f"generalised Hénon, n = {n}", generalised_henon, x0, values)

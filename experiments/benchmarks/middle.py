"""Four to six dimensions under `vmap`, beside C that is vectorised across orbits, on one core."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import jaxlyap as jl

from .timing import Case, Job, if_installed
from .user_maps import generalised_henon
from .yardstick import yardstick

ORBITS, STEPS = 256, 20_000


def _case(n: int) -> Case:
    values, x0 = np.linspace(1.5, 1.76, ORBITS), np.linspace(0.1, 0.2, n)
    family = jax.jit(jax.vmap(partial(jl.spectrum, generalised_henon, x0, steps=STEPS)))

    def in_c() -> Job:
        return Job(partial(yardstick(x0, 64, STEPS), values), ORBITS * STEPS, tolerance=0.01)

    ours = Job(partial(family, values), ORBITS * STEPS)
    return Case(
        f"generalised Hénon, n = {n}, vmap of {ORBITS}", ours, lambda: {"C": if_installed(in_c)}
    )


def cases() -> Iterator[Case]:
    return map(_case, (4, 5, 6))

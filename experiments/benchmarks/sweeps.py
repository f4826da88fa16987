"""A sweep of a map.

`sweep` and the C program use every core. lyapax runs under `vmap`.
"""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import jaxlyap as jl

from .maps import lyapax_family
from .timing import Case, Job, if_installed
from .user_maps import LORENZ
from .yardstick import yardstick

ORBITS, STEPS = 4096, 20_000


def cases() -> Iterator[Case]:
    nu2 = np.linspace(*LORENZ.family, ORBITS)

    def ours() -> np.ndarray:
        data = jl.sweep(LORENZ.f, LORENZ.x0, 1.0, over={"params": nu2}, steps=STEPS, progress=False)
        return data.exponents.values

    def in_c() -> Job:
        across = yardstick(LORENZ.x0, 64, STEPS)

        def run() -> np.ndarray:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                return np.concatenate(list(pool.map(across, nu2.reshape(-1, 64))))

        return Job(run, ORBITS * STEPS, tolerance=1e-3)

    def peers() -> dict[str, Job | None]:
        return {"lyapax": if_installed(lyapax_family, LORENZ, nu2), "C": if_installed(in_c)}

    yield Case(f"discrete Lorenz, sweep of {ORBITS}", Job(ours, ORBITS * STEPS), peers)

"""The check of the Jacobian.

A run of 100,000 steps is timed beside the same run with `check_jacobian=False`. The best of 25
counts, and a ratio over 1 shows the noise that is left.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

from .timing import Case, Job

STEPS = 100_000


def _pendulum(x: Any) -> Any:
    return (x[0] + 0.02 * x[1]) % (2 * np.pi), x[1] + 0.02 * (1.5 - jnp.sin(x[0]) - 0.3 * x[1])


def _food_chain(t: Any, x: Any) -> Any:
    eaten = 5 * x[0] * x[1] / (1 + 3 * x[0]), 0.1 * x[1] * x[2] / (1 + 2 * x[1])
    return x[0] * (1 - x[0]) - eaten[0], eaten[0] - eaten[1] - 0.4 * x[1], eaten[1] - 0.01 * x[2]


def cases() -> Iterator[Case]:
    systems = {
        "Hénon, which needs no check": (jl.systems.Henon(),),
        "the standard map": (jl.systems.Standard(),),
        "a pendulum by Euler's steps, with a wrapped angle": (_pendulum, [0, 1]),
        "a food chain by RK4": (jl.flow(_food_chain, 1.0, substeps=10), [0.8, 0.2, 9]),
        "the same by adaptive steps": (jl.flow(_food_chain, 1.0), [0.8, 0.2, 9]),
    }
    for name, system in systems.items():
        run = partial(jl.spectrum, *system, steps=STEPS, progress=False)
        unchecked = Job(partial(run, check_jacobian=False), STEPS)
        # The difference is far below this kind of machine's noise, so it takes many rounds.
        yield Case(name, Job(run, STEPS), lambda job=unchecked: {"unchecked": job}, rounds=25)

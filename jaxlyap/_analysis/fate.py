"""A start's fate is its last state, with a few averages that show which attractor it reached."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._dynamics.posing import pose, run_length
from .._dynamics.problem import Problem
from .._dynamics.state import Vector, read_state
from .._engine.compiled import answer, one_program
from .averages import average, read_observable
from .result import Result
from .weighting import read_weights

_WAVENUMBERS = np.geomspace(0.5, 6, 12)
"""Long waves average quickly in chaos, and short ones tell apart attractors of a like shape."""
_OFF_BEAT = 0.9938196601125
"""A flow's `dt` is shortened by this factor, or a cycle whose period it divides would be seen at
a few phases alone, which would differ from start to start."""


class Fate(Result):
    means: Float[Array, " wave"]
    errors: Float[Array, " wave"]
    last: dict[str, Vector]
    """The last state as one vector, under the key "state", so that a sweep gives it a dimension."""

    _shown: ClassVar = {"means": "errors"}


def waves(turns: Vector, units: Vector, state: PyTree) -> Float[Array, " wave"]:
    """Return some plane waves over the state, in fixed directions that no symmetry could share.

    Two attractors that mirror each other may have the same moments, but differ in the means of
    these. `turns` holds the period of each angle and otherwise 0, and `units` a size for the rest.
    """
    x, random = read_state(state)[1], np.random.RandomState(3)
    angles = 2 * np.pi * x / jnp.where(turns > 0, turns, np.inf)
    # With arcsinh, a state far larger than its unit does not make the waves too short.
    sides = jnp.where(turns > 0, jnp.cos(angles), jnp.arcsinh(x / units)), jnp.sin(angles)
    directions = random.standard_normal((2, len(_WAVENUMBERS), len(x))) / len(x) ** 0.5
    phases = random.uniform(0, 2 * np.pi, len(_WAVENUMBERS)).astype(x.dtype)
    for side, vectors in zip(sides, directions * _WAVENUMBERS[:, None], strict=True):
        phases = phases + jnp.sum(vectors.astype(x.dtype) * side[None], axis=1)
    return jnp.sin(phases)


@one_program
def _fate(problem: Problem, observe: Any, weight: Any, steps: int, transient: int) -> Fate:
    found = average(problem, observe, weight, steps, steps, transient)
    return Fate(found.value, found.error, {"state": found.x}, status=found.status)


def fate(
    f: Callable[..., Any],
    x0: PyTree,
    params: PyTree,
    *,
    observable: Callable[..., Float[Array, " wave"]],
    steps: float,
    transient: float,
    start: int = 0,
    progress: bool | None = None,
) -> Fate:
    """Average `observable` along the orbit of `x0`, whose clock has taken `start` steps."""
    length, skipped = run_length(steps, transient)
    problem = pose(f, x0, params, length=length + skipped, tangents=False, start=start)
    if problem.traits.is_ode and not problem.traits.substeps and problem.clock == "autonomous":
        problem = problem.over(_OFF_BEAT * problem.duration)
    observe = read_observable(observable, problem, f, params)
    weight = read_weights("wba", length, problem)
    return answer(_fate, problem, observe, weight, length, skipped, progress=progress)

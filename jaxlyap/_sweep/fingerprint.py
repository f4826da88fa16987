"""A fingerprint is the trace of a sweep, as a store keeps it. See docs/store-format.md."""

import functools
import importlib.metadata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import weights
from .._analysis.averages import of_the_state
from .._base.leaves import restore
from .._base.sketch import sketch
from .._base.version import __version__
from .._dynamics.posing import pose
from .._dynamics.state import gather
from .._tracing.signature import bytes_of, digest
from .._tracing.traced import Traced
from .grid import Grid
from .identity import identity
from .task import Plan, Pointwise, Task

_SAMPLES = 24
"""The user's functions are evaluated at this many fixed states."""


def _behaviour(task: Task, point: list[Array], x: Float[Array, " n"]) -> Float[Array, ""]:
    """One number that depends on what each of the user's functions does at `x`."""
    here, inputs = task.system.at(point), task.settings.get("inputs")
    inputs = None if inputs is None else jax.tree.map(lambda leaf: leaf[:1], gather(inputs))
    problem = pose(here["f"], here["x0"], here["params"], length=1, inputs=inputs, tangents=False)
    has_start = "start" in task.system.tree
    x = x + problem.x0 if has_start else x
    seen = [problem.stepper._equations(x, problem.call(clock=0)), *[x] * has_start]
    if "observable" in task.settings:
        observable = of_the_state(restore(task.settings["observable"]), here["f"], here["params"])
        seen.append(observable(problem.layout.unflatten(x)))
    for weight in here["weight"] if isinstance(here["weight"], list | tuple) else [here["weight"]]:
        if callable(weight):
            seen.append(weights.get(weight)(jnp.sin(x[0]) ** 2))
    flat = jnp.concatenate([jnp.ravel(leaf) * 1.0 for leaf in jax.tree.leaves(seen)])
    return jnp.sum((flat.real + 2 * flat.imag) * (2 + jnp.cos(jnp.arange(len(flat)))))


def _values(task: Task, grid: Grid) -> list[float]:
    """The functions at fixed states and points. Stores compare these, so they must not change."""
    random = np.random.RandomState(5)
    points = grid.at(random.randint(grid.slabs * grid.slab_size, size=_SAMPLES))
    x0 = np.asarray(task.system.layout.flatten(task.system.tree["x0"]))
    reach = np.geomspace(0.01, 3, _SAMPLES)[:, None] * (1 + abs(x0))
    states = (x0 + reach * random.uniform(-1, 1, (_SAMPLES, len(x0)))).astype(x0.dtype)
    return jax.lax.map(lambda pair: _behaviour(task, *pair), (points, states)).tolist()


@functools.cache
def _build() -> str:
    """Changes with any code but JAX's and the user's that has a hand in a trace."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    versions = map(importlib.metadata.version, ("equinox", "diffrax", "optimistix"))
    return digest(*versions, *(file.read_bytes() for file in files))


def versions() -> list[str]:
    return [__version__, jax.__version__, _build()]


def of_trace(pointwise: Pointwise, dtype: Any, axes: Sequence[np.ndarray] = ()) -> dict[str, Any]:
    sketches: dict[str, Any] = {}

    def entry(array: Any, precision: Any = None, cancels: bool = True) -> list[str]:
        name = digest(bytes_of(array))
        if name not in sketches:
            sketches[name] = sketch(array, precision, cancels)
        return [f"{array.dtype}{list(array.shape)}", name]

    nodes = jax.tree.leaves(pointwise, is_leaf=lambda node: isinstance(node, Traced))
    functions = [node for node in nodes if isinstance(node, Traced)]
    arrays = [*pointwise.traced.fields, *(a for f in functions for a in f.captured.arrays)]
    for values in axes:
        entry(values)
    literals = [np.frombuffer(function.program.signature.literals) for function in functions]
    return {
        "code": digest(*(function.program.signature.code for function in functions)),
        "is_users_analysis": pointwise.call is None,
        "versions": versions(),
        "arrays": list(map(entry, (array for array in arrays if array is not None))),
        "literals": [entry(part, dtype, cancels=False) for part in literals],
        "sketches": sketches,
    }


def record_of(task: Task, planned: Plan, grid: Grid) -> dict[str, Any]:
    """What a store knows its sweep by."""
    trace = of_trace(planned.pointwise, task.system.layout.dtype, grid.values)
    return {
        "identity": identity(task, grid),
        "fingerprint": {"values": _values(task, grid)} | trace,
    }

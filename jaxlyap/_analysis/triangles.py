"""The triangular factors R along an orbit, for analyses that need more than their diagonals."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._backend.linalg import matmul
from .._base.labels import Status
from .._dynamics.problem import Problem
from .._engine import loop
from .._engine.fold import Fold
from .._engine.qr import is_lost


def triangle_of(step: loop.Step) -> tuple[Any, Bool[Array, ""]]:
    """R, and whether the step lost any vector."""
    return step.growth.R, jnp.any(is_lost(step.growth.noise, step.growth.logs))


def fold_triangles(
    problem: Problem,
    update: Callable[[PyTree, Float[Array, "k k"]], PyTree],
    initial: PyTree,
    steps: int,
    transient: int,
    shown: Callable[[PyTree], PyTree] = lambda memory: (),
) -> tuple[PyTree, PyTree, Status]:
    """Fold each R into a memory. Returns the last memory, the history shown, and the status."""

    def both(memory: Any, seen: Any) -> Any:
        return update(memory[0], seen[0]), memory[1] | seen[1]

    no, identity = jnp.array(False), jnp.eye(problem.k, dtype=problem.layout.dtype)
    fold = Fold(both, (initial, no), (identity, no), steps, lambda memory: shown(memory[0]))
    end = loop.run(problem, triangle_of, fold, steps, transient, keeps_R=True)
    (memory, lost), history = fold.finish(end.total)
    is_nan = jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(memory)]).any()
    return memory, history, end.status._or(singular=lost, bad_jacobian=is_nan)


def product(a: Float[Array, "k k"], b: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """a @ b; for a tiny matrix as plain arithmetic, which `vmap` handles far better."""
    return sum(a[:, j, None] * b[j] for j in range(len(a))) if len(a) <= 4 else matmul(a, b)  # type: ignore[return-value]

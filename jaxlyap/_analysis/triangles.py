"""The triangular factors R along an orbit, for analyses that need more than their diagonals."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._base.labels import Status
from .._dynamics.problem import Problem
from .._engine import loop
from .._engine.fold import Fold
from .._engine.qr import UNRESOLVED


def is_lost(step: loop.Step) -> Bool[Array, ""]:
    return jnp.any(jnp.asarray(step.growth.noise) >= UNRESOLVED / 2)


def fold_triangles(
    problem: Problem,
    update: Callable[[PyTree, Float[Array, "k k"]], PyTree],
    initial: PyTree,
    steps: int,
    transient: int,
    shown: Callable[[PyTree], PyTree] = lambda memory: (),
) -> tuple[PyTree, PyTree, Status]:
    """Fold each R into a memory. Returns the last memory, the history shown, and the status."""

    def observe(step: loop.Step) -> tuple[Any, Array]:
        # Outside the run the series is zero, which must still be an invertible matrix.
        return (step.growth.R, jnp.ones((), step.space.dtype)), is_lost(step)

    def both(memory: Any, seen: Any) -> Any:
        (R, counts), lost = seen
        R = R + (1 - counts) * jnp.eye(len(R), dtype=R.dtype)
        return update(memory[0], R), memory[1] | lost

    fold = Fold(both, (initial, jnp.array(False)), steps, lambda memory: shown(memory[0]))
    end = loop.run(problem, observe, fold, steps, transient, keeps_R=True)
    (memory, lost), history = fold.finish(end.total)
    is_nan = jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(memory)]).any()
    return memory, history, end.status._or(singular=lost, bad_jacobian=is_nan)


def product(a: Float[Array, "k k"], b: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """a @ b; for a tiny matrix as plain arithmetic, which `vmap` handles far better."""
    return sum(a[:, j, None] * b[j] for j in range(len(a))) if len(a) <= 4 else a @ b  # type: ignore[return-value]

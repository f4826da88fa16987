"""One explicit Runge-Kutta step, on any pytree."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import ArrayLike

from ..._backend.mixture import mixture

State = TypeVar("State")


class Tableau(NamedTuple):
    nodes: Sequence[float]
    rows: Sequence[Sequence[float]]
    """How each stage starts from the earlier ones."""
    weights: Sequence[float]
    errors: Sequence[float] | None = None
    """The weights, less those of a method of lower order."""


class Taken(NamedTuple):
    """One step that has been taken."""

    end: Any
    error: Any
    """The error of the end, per unit time. It is None if the tableau has no estimate."""
    stages: Any = None
    """If they were asked for: the states at which the slopes were read, along a leading axis."""


MIDPOINT = Tableau((0, 0.5), ((), (0.5,)), (0, 1))
RK4 = Tableau((0, 0.5, 0.5, 1), ((), (0.5,), (0, 0.5), (0, 0, 1)), (1 / 6, 1 / 3, 1 / 3, 1 / 6))


@functools.cache
def dopri8() -> Tableau:
    """Without the last stage, which only Diffrax's interpolation reads."""
    import diffrax

    table = diffrax.Dopri8.tableau
    rows: list[list[float]] = [[], *(row.tolist() for row in table.a_lower[:-1])]
    nodes = [0, *table.c[:-1].tolist()]
    return Tableau(nodes, rows, table.b_sol[:-1].tolist(), table.b_error[:-1].tolist())


def combination(factors: Sequence[float], terms: Sequence[State]) -> State:
    """The sum of the terms whose factors are not zero, of which there must be one."""

    def of_leaves(*leaves: Any) -> Any:
        pairs = zip(factors, leaves, strict=True)
        return functools.reduce(operator.add, (a * leaf for a, leaf in pairs if a))

    return jax.tree.map(of_leaves, *terms)


def moved(y: State, h: ArrayLike, rate: State) -> State:
    return jax.tree.map(lambda value, change: value + h * change, y, rate)


def step(tableau: Tableau, slope: Callable[[Any, State], State], y: State, h: ArrayLike) -> Taken:
    """Take one step of length `h`. `slope` is given the fraction of the step, and a state."""
    slopes = [slope(0, y)]
    for node, row in zip(tableau.nodes[1:], tableau.rows[1:], strict=True):
        if any(row[:-1]):
            slopes.append(slope(node, moved(y, h, combination(row, slopes))))
        else:  # This saves RK4 a product for each coordinate.
            slopes.append(slope(node, moved(y, row[-1] * h, slopes[-1])))
    error = None if tableau.errors is None else combination(tableau.errors, slopes)
    return Taken(moved(y, h, combination(tableau.weights, slopes)), error)


def step_in_a_loop(
    tableau: Tableau,
    slope: Callable[[Any, State], State],
    y: State,
    h: ArrayLike,
    keeps_stages: bool = False,
) -> Taken:
    """`step`, with one copy of `slope`: slower, but far quicker to compile."""
    count, dtype = len(tableau.nodes), jax.tree.leaves(y)[0].dtype
    padded = ([*row, *[0] * (count - len(row))] for row in tableau.rows[1:])
    rows = np.array([*padded, tableau.weights], dtype)

    def mixed(factors: Any, slopes: State) -> State:
        return jax.tree.map(functools.partial(mixture, factors), slopes)

    def stage(carry: tuple[State, State], item: Any) -> tuple[tuple[State, State], Any]:
        (slopes, start), (index, node, next_row) = carry, item
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        slopes = jax.tree.map(put, slopes, slope(node, start))
        return (slopes, moved(y, h, mixed(next_row, slopes))), start if keeps_stages else None

    empty = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), dtype), y)
    stages = np.arange(count, dtype=np.uint32), np.array(tableau.nodes, dtype), rows
    (slopes, end), starts = jax.lax.scan(stage, (empty, y), stages)
    error = None if tableau.errors is None else mixed(tableau.errors, slopes)
    return Taken(end, error, starts)


def compact_step(
    tableau: Tableau,
    slope: Callable[[Any, State], State],
    y: State,
    h: ArrayLike,
    keeps_stages: bool = False,
) -> Taken:
    """`step_in_a_loop` on one vector. For one small orbit, that is nearly as fast as `step`."""
    vector, unravel = ravel_pytree(y)
    end, error, stages = step_in_a_loop(
        tableau, lambda node, y: ravel_pytree(slope(node, unravel(y)))[0], vector, h, keeps_stages
    )
    error = None if error is None else unravel(error)
    return Taken(unravel(end), error, jax.vmap(unravel)(stages) if keeps_stages else None)

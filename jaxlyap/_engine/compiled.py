"""How an analysis is compiled, batched and differentiated."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import jax
from jaxtyping import Array

from .._backend import tuning, xla
from .._backend.quarantine import quarantined
from .._backend.tiles import tiled
from .._base.leaves import lifted
from .._dynamics.problem import Problem
from .._tracing.staged import staged

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")


def _guarded(compute: Callable[[], Any], tile: int) -> Any:
    structures = []

    def flat() -> list[Array]:
        result = compute()
        leaves, structure = jax.tree.flatten(result)
        structures.append(structure)
        return [*leaves, result.status._failed]

    explicit, values = lifted(flat)

    def plain(*values: Array) -> list[Array]:
        return explicit(values)

    return jax.tree.unflatten(structures[0], quarantined(tiled(plain, tile), plain)(*values)[:-1])


def compiled(
    analysis: Callable[Concatenate[Problem, Arguments], Output],
) -> Callable[Concatenate[Problem, Arguments], Output]:
    """Compile a function of a `Problem` whose result has a `.status`.

    Arrays among its arguments are traced, and all else is static.
    """

    @staged
    @functools.wraps(analysis)
    def guarded(problem: Problem, /, *args: Any, **kwargs: Any) -> Output:
        xla.warn_if_too_late()
        tile = tuning.tile(problem.layout.size, problem.k)
        return _guarded(lambda: analysis(problem, *args, **kwargs), tile)

    return guarded

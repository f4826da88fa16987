"""How an analysis is compiled, batched and differentiated."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, Concatenate, ParamSpec, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array

from .._backend import tuning, xla
from .._backend.quarantine import quarantined
from .._backend.tiles import tiled
from .._base.captured import captured
from .._base.leaves import lifted
from .._dynamics.problem import Problem

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")


@dataclasses.dataclass(frozen=True)
class _Key:
    """Part of the cache key, wrapped so that JAX does not look inside it."""

    parts: Hashable


def cache_key(arguments: Any) -> _Key:
    static = [leaf for leaf in jax.tree.leaves(arguments) if not eqx.is_array(leaf)]
    for leaf in static:
        if not isinstance(leaf, Hashable):
            raise TypeError(
                f"`f` or `params` holds a {type(leaf).__name__}, which is neither an array nor "
                "hashable. Use a dict, a dataclass or an equinox.Module of numbers and arrays."
            )
    return _Key(tuple(captured(leaf) for leaf in static))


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

    def traced(_: _Key, problem: Problem, *args: Any, **kwargs: Any) -> Output:
        tile = tuning.tile(problem.layout.size, problem.k)
        return _guarded(lambda: analysis(problem, *args, **kwargs), tile)

    traced.__name__ = traced.__qualname__ = analysis.__name__.strip("_")
    jitted = eqx.filter_jit(traced)

    @functools.wraps(analysis)
    def call(problem: Problem, *args: Any, **kwargs: Any) -> Output:
        xla.warn_if_too_late()
        return jitted(cache_key((problem, args, kwargs)), problem, *args, **kwargs)

    return call

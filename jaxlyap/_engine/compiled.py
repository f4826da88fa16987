"""How an analysis is compiled, batched and differentiated."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, Concatenate, ParamSpec, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array

from .._base.captured import captured
from .._dynamics.problem import Problem
from . import tuning, xla
from .quarantine import quarantined
from .tiles import tiled

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")


class _Key:
    """Part of the cache key that is not a pytree."""

    def __init__(self, parts: Hashable):
        self.parts = parts

    def __hash__(self) -> int:
        return hash(self.parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self.parts == other.parts


def _key(arguments: Any) -> _Key:
    static = [leaf for leaf in jax.tree.leaves(arguments) if not eqx.is_array(leaf)]
    for leaf in static:
        if not isinstance(leaf, Hashable):
            raise TypeError(
                f"`f` or `params` holds a {type(leaf).__name__}, which is neither an array nor "
                "hashable. Use a dict, a dataclass or an equinox.Module of numbers and arrays."
            )
    return _Key(tuple(captured(leaf) for leaf in static))


def _guarded(compute: Callable[[], Any], tile: int) -> Any:
    # Tracing with no arguments lifts everything traced into `consts`, whatever the user's
    # functions close over included; the custom rules need to see it all.
    def with_failure() -> tuple[Any, Array]:
        result = compute()
        return result, result.status._failed

    traced, shapes = jax.make_jaxpr(with_failure, return_shape=True)()

    def plain(*consts: Array) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, consts)

    outputs = quarantined(tiled(plain, tile), plain)(*traced.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)[0]


def compiled(
    analysis: Callable[Concatenate[Problem, Arguments], Output],
) -> Callable[Concatenate[Problem, Arguments], Output]:
    """Compile a function of a `Problem` whose result has a `.status`.

    Arrays among its arguments are traced, and all else is static.
    """

    def traced(_: _Key, problem: Problem, *args: Any, **kwargs: Any) -> Output:
        return _guarded(lambda: analysis(problem, *args, **kwargs), tuning.tile(problem))

    traced.__name__ = traced.__qualname__ = analysis.__name__.strip("_")
    jitted = eqx.filter_jit(traced)

    @functools.wraps(analysis)
    def call(problem: Problem, *args: Any, **kwargs: Any) -> Output:
        xla.warn_if_too_late()
        return jitted(_key((problem, args, kwargs)), problem, *args, **kwargs)

    return call  # type: ignore[return-value]

"""Checks that need only values and Jacobian products get them from one function, `push`.

As a rule each check is a small program of its own. But a *heavy* map, of over 1000 operations,
would then be compiled for every one. So for such a map only `push` is compiled, and the checks,
which are written with `xp`, run in NumPy.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Int

from .._backend import tuning
from .._base import xp
from .._dynamics.problem import Problem
from .._dynamics.state import Vector
from .._tracing.staged import bound, call_compiled, call_light

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
Rule = Callable[[Problem, Vector], Vector]
Push = Callable[..., tuple[Vector, Vector]]
"""`push(x, v, t=0)` returns a rule's value at x and its derivative along v, at the t-th step."""
_PUSHES = 10_000
"""This guesses how often a run's checks call `push`, to decide whether LLVM's optimiser pays."""


def _push(
    problem: Problem, rule: Rule, x: Vector, v: Vector, t: Int[ArrayLike, ""] = 0
) -> tuple[Vector, Vector]:
    singly, t = dataclasses.replace(problem, every=1), jnp.asarray(t)
    now = dataclasses.replace(singly, inputs=singly.inputs_of(t), start=problem.start + t)
    return jax.jvp(functools.partial(rule, now), (x,), (v,))


def _compiled_push(problem: Problem, rule: Rule) -> Push:
    bare = dataclasses.replace(problem.without_tangents(), every=1, is_dithered=False)
    dtype = problem.layout.dtype
    blank, zero = np.zeros(problem.layout.size, dtype), np.asarray(0)
    is_light = tuning.is_over_soon(_PUSHES * problem.step_work)
    push = bound(_push, (bare, rule), (blank, blank, zero), is_light)
    return lambda x, v, t=0: push(x.astype(dtype), v.astype(dtype), zero + t)


def probing(
    *, is_long: bool = False
) -> Callable[[Callable[Concatenate[Push, Problem, Arguments], Output]], Callable[..., Output]]:
    """Decorate a function `check(push, problem, ...)`, so that callers leave out `push`.

    They may give a `rule` to be pushed in place of the problem's own. A check that `is_long` is
    compiled with LLVM's optimiser.
    """

    def decorate(check: Callable[..., Output]) -> Callable[..., Output]:
        @functools.wraps(check)
        def whole(problem: Problem, rule: Rule, *arguments: Any) -> Output:
            return check(functools.partial(_push, problem, rule), problem, *arguments)

        def call(problem: Problem, *arguments: Any, rule: Rule = Problem.local_rule) -> Output:
            if xp.is_on_host() and problem.is_heavy:
                with np.errstate(all="ignore"):
                    return check(_compiled_push(problem, rule), *xp.to_numpy((problem, *arguments)))
            run = call_compiled if is_long else call_light
            return xp.to_numpy(run(whole, problem, rule, *arguments))

        return call

    return decorate

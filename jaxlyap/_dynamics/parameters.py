"""The parameters of a problem: its `params` if it has any, or else the fields of its map."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._base.leaves import as_arrays
from .._base.paths import find
from .posing import as_stepper
from .problem import Problem
from .stepper import Stepper, equations_of, with_equations


def users_parameters(f: Any, params: Any, dtype: np.dtype) -> PyTree:
    return as_arrays(equations_of(as_stepper(f)) if params is None else params, dtype)


def parameters_of(problem: Problem) -> list[Array]:
    """Return the arrays in the user's parameters."""
    return problem.params or equations_of(problem.stepper).fields


def own_parameters(f: Any) -> PyTree:
    """Return what holds the parameters of a system that takes no `params`: its own function."""
    return equations_of(f) if isinstance(f, Stepper) else f


def with_own_parameters(f: Any, function: PyTree) -> Any:
    """Return `f` with a changed copy of what `own_parameters` gave."""
    return with_equations(f, function) if isinstance(f, Stepper) else function


def with_parameters(problem: Problem, arrays: list[Array]) -> Problem:
    stepper, params = problem.stepper, arrays if problem.params else []
    if not params:
        stepper = with_equations(stepper, equations_of(stepper)._replace(fields=arrays))
    return dataclasses.replace(problem, stepper=stepper._given(params), params=params)


def select(parameters: PyTree, wrt: str | Sequence[str] | None) -> tuple[bool, ...]:
    """Which leaves to differentiate by: those named in `wrt`, or every real float."""
    leaves = jax.tree.leaves(parameters)
    is_real = [eqx.is_inexact_array(leaf) and leaf.dtype.kind == "f" for leaf in leaves]
    if wrt is None:
        if not any(is_real):
            raise ValueError(
                "There is no real parameter to differentiate by. Pass floats in `params` (1.0, "
                "not 1), or make `f` an equinox.Module with float fields."
            )
        return tuple(is_real)
    chosen = set()
    for name in [wrt] if isinstance(wrt, str) else wrt:
        target = find(parameters, name, "parameter")
        if target.element or not is_real[target.leaf]:
            raise ValueError(
                f"`wrt` must name whole floats or real arrays, and {name!r} is not one."
            )
        chosen.add(target.leaf)
    if not chosen:
        raise ValueError("`wrt` is empty. Name a parameter, or leave it out for all of them.")
    return tuple(i in chosen for i in range(len(leaves)))


def split(parameters: PyTree, selected: tuple[bool, ...]) -> tuple[PyTree, PyTree]:
    """The selected leaves and the rest, each with None in the other's places."""
    return eqx.partition(parameters, jax.tree.unflatten(jax.tree.structure(parameters), selected))

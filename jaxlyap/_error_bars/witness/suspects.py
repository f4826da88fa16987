"""This module says which systems need no witness. An operation that is not listed is suspect."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._base.internals import Operation, name_of
from ..._dynamics.integrator.jumps import KINKS
from ..._dynamics.integrator.switches import Switches
from ..._dynamics.problem import Problem
from ..._tracing import walk
from ..._tracing.staged import shapes_of
from ..._tracing.traced import plain

_GENTLE = {
    "add", "add_any", "sub", "neg", "mul", "square", "dot_general", "conv_general_dilated",
    "reduce_sum", "cumsum", "fft", "sin", "cos", "exp", "expm1", "sinh", "cosh", "real", "imag",
    "conj", "complex", "reshape", "squeeze", "broadcast_in_dim", "transpose", "rev", "slice",
    "split", "concatenate", "stack", "unstack", "tile", "pad", "copy", "gather", "scatter",
    "scatter-add", "dynamic_slice", "dynamic_update_slice", "select_n", "jit", "scan",
}  # fmt: skip
_CONTINUOUS = {"tanh", "logistic", "erf", "atan", "asinh", "log", "log1p", "sqrt", "cbrt", *KINKS}
"""These operations keep a Jacobian true. All but the kinks may rise too steeply for a fixed
step."""
RULES = ("stop_gradient", "custom_jvp_call", "custom_vjp_call")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Suspicion:
    may_lie: bool
    """This is true if the Jacobian may disagree with finite differences."""
    may_be_steep: bool
    """This is true if the field may change too abruptly for a fixed step to follow."""
    has_rules: bool
    """This is true if the user may have changed the Jacobian on purpose."""
    stops_gradients: bool = False
    """This is true if they did so by `stop_gradient`, as for a master stability function."""


def _is_gentle(operation: Operation) -> bool:
    name, settings = name_of(operation), operation.params
    if name == "convert_element_type":
        return bool(jnp.issubdtype(settings["new_dtype"], jnp.inexact))
    return name in _GENTLE or (name == "integer_pow" and settings["y"] >= 0)


def _is_on_reals(operation: Operation) -> bool:
    types = (getattr(atom.aval, "dtype", int) for atom in operation.invars)
    return any(jnp.issubdtype(dtype, jnp.inexact) for dtype in types)


def _of_trace(problem: Problem) -> Suspicion:
    if problem.traits.tangents != "autodiff":
        return Suspicion(may_lie=True, may_be_steep=True, has_rules=False)

    stepper = plain(problem.stepper)

    def equations(_: Array, x: Array) -> tuple[Any, list[Array]]:
        return stepper._equations(x, problem.call()), []

    x = jnp.zeros(problem.layout.size, problem.layout.dtype)
    is_map, switches = problem.traits.is_map, Switches(equations, x, most_kinks=0)
    parts = (part for top in switches.found.rest for part, _ in walk.within(top))
    names = {name_of(part) for part in parts if _is_on_reals(part) and not _is_gentle(part)}
    may_lie = bool(names - _CONTINUOUS) or (is_map and switches.found.has_switches)
    has_rules = not names.isdisjoint(RULES)
    return Suspicion(may_lie, bool(names - set(KINKS)), has_rules, "stop_gradient" in names)


def suspicion(problem: Problem) -> Suspicion:
    return shapes_of(_of_trace, problem.equations_only())

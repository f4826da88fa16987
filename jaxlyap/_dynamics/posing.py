"""Checking the arguments that every analysis shares, and making a `Problem` of them."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._backend import limits
from .._base import xp
from .._base.checks import COUNTERS, count, is_traced
from .._base.leaves import as_arrays, uneven
from .._tracing.staged import call_light
from .._tracing.traced import arrays_of
from .map import Map
from .problem import Problem, steps_differ
from .state import gather, read_state
from .stepper import Stepper, Usage, checked_start, equations_of
from .wrapping import TIMES_ARE_UNKNOWN

_NOT_FROM_DATA = (
    "`f` must be a function of the state, and this is a series of values. jaxlyap needs a model. "
    "To estimate exponents from measured data is another job, which nolds in Python, "
    "ChaosTools.jl and TISEAN do. Or fit a model to the data, and pass that as `f`."
)


def _unless_times_matter(problem: Problem) -> Problem:
    """Refuse a map whose inner calls need times that are unknown. Under `jit` its orbit is NaN."""
    if not problem.traits.must_repeat:
        return problem
    beside = problem.x0 * uneven(problem.layout.size).astype(problem.layout.dtype) + 0.01
    bare, beside = xp.stop_gradient((problem.equations_only(), beside))
    matters = xp.to_numpy(call_light(steps_differ, bare, beside))
    if not is_traced(matters) and matters:
        raise TypeError(TIMES_ARE_UNKNOWN)
    return dataclasses.replace(problem, x0=xp.where(matters, np.nan, problem.x0))


def as_stepper(f: Any) -> Stepper:
    if isinstance(f, type):
        raise TypeError(f"`f` is the class {f.__name__}. Make an instance: {f.__name__}().")
    if not callable(f):
        is_series = isinstance(f, list | tuple) or np.ndim(f) > 0
        raise TypeError(
            _NOT_FROM_DATA if is_series else f"`f` must be a function of the state, not {f!r}."
        )
    if hasattr(f, "_as_stepper"):
        return f._as_stepper()
    return f if isinstance(f, Stepper) else Map(f)


def parameters_of(f: Any, params: PyTree) -> PyTree:
    """Return `params`. If there are none, return the user's function, whose fields they are."""
    return equations_of(as_stepper(f)) if params is None else params


def default_x0(f: Any, x0: Any) -> Any:
    x0 = getattr(f, "x0", None) if x0 is None else x0
    if x0 is None:
        raise ValueError("`x0` is missing, and `f` has no default. Pass an initial state.")
    return as_stepper(f)._whole_state(x0)


def run_length(steps: Any, transient: Any, every: Any = 1) -> tuple[int, int]:
    """Return `steps` and `transient`, counted in groups of `every`."""
    steps, transient = count("steps", steps, 1), count("transient", transient, 0)
    every = count("every", every, 1)
    for name, value in (("steps", steps), ("transient", transient)):
        if value % every:
            raise ValueError(
                f"`{name}` must be a multiple of `every` ({every}), not {value}. Use "
                f"{name}={-(-value // every) * every}."
            )
    limits.check_steps(steps + transient)
    if steps + transient >= 2**31 - 2**12 and not jax.config.read("jax_enable_x64"):
        raise ValueError("`steps` + `transient` overflows a 32-bit counter. Enable jax_enable_x64.")
    return steps // every, transient // every


def length_of(inputs: PyTree, least: int) -> int:
    """Return the length of a run that ends with its inputs, which must be at least `least`."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(gather(inputs))]
    if not shapes or not shapes[0] or shapes[0][0] < least:
        raise ValueError(
            f"Every array in `inputs` needs a leading axis of at least {least} steps, the "
            f"transient included; found the shapes {shapes}."
        )
    return shapes[0][0]


def one_step_of(entry: PyTree) -> PyTree:
    """Return `inputs` for a run of one step, given that step's entry."""
    return jax.tree.map(lambda leaf: xp.asarray(leaf)[None], gather(entry))


def _checked_inputs(inputs: PyTree, length: int) -> PyTree:
    inputs = gather(inputs)
    lengths = {np.shape(leaf)[0] if np.ndim(leaf) else None for leaf in jax.tree.leaves(inputs)}
    if lengths != {length}:
        raise ValueError(
            f"Every array in `inputs` needs a leading axis of transient + steps = {length}, one "
            f"entry for each step; found {sorted(lengths, key=str)}."
        )
    return inputs


def _checked_k(k: Any, frame: Any, size: int, stepper: Stepper) -> int:
    dimension = size - stepper._traits.constraints
    if frame is not None:
        k = np.shape(frame)[-1] if k is None and np.ndim(frame) else k
        if np.shape(frame) != (size, k):
            raise ValueError(
                f"`frame` must have shape (n, k) = ({size}, {k}), one tangent vector in each "
                f"column, not {np.shape(frame)}. Pass the `.frame` of an earlier result."
            )
    k = (stepper._traits.default_k or dimension) if k is None else count("k", k, 1)
    if k > dimension:
        raise ValueError(
            f"`k` must be between 1 and {dimension}, the number of exponents of this system, not "
            f"{k}. Leave it out for the full spectrum."
        )
    return k


def _refuse_counters(stepper: Stepper, x0: PyTree, usage: Usage) -> None:
    """Whole numbers that are only a way to type a start, as in [1, 1, 20], are coordinates."""
    are_whole = [
        eqx.is_array(leaf) and leaf.dtype.kind in "biu" and not (is_traced(leaf) and leaf.weak_type)
        for leaf in jax.tree.leaves(x0)
    ]
    if not any(are_whole) or all(are_whole):
        return
    stay_whole = stepper._keeps_whole(x0, usage)
    if len(stay_whole) == len(are_whole) and np.any(found := np.logical_and(are_whole, stay_whole)):
        where = jax.tree.leaves_with_path(x0)[np.argmax(found)][0]
        raise TypeError(
            f"`x0{jax.tree_util.keystr(where)}` holds whole numbers, and so does its image. "
            f"{COUNTERS} Close over whatever does not change, and keep only what moves in the "
            "state. If it is meant as a coordinate, make it a float."
        )


def untraced(
    f: Any,
    x0: Any,
    params: Any,
    *,
    length: int,
    inputs: PyTree = None,
    tangents: bool = True,
    k: Any = None,
    every: Any = 1,
    frame: Any = None,
    start: Any = 0,
    check_jacobian: Any = True,
) -> tuple[Problem, Usage]:
    """Check a user's arguments for a run of `length` engine steps. No function is traced yet."""
    if not isinstance(check_jacobian, bool):
        raise TypeError(f"`check_jacobian` must be True or False, not {check_jacobian!r}.")
    stepper = as_stepper(f)
    layout, vector = read_state(x0 := default_x0(f, x0))
    every = count("every", every, 1)
    frame = None if frame is None else gather(frame)
    start = checked_start(start)
    inputs = () if inputs is None else (_checked_inputs(inputs, length * every),)
    stepper, vector, params, inputs, frame = as_arrays(
        (stepper, vector, () if params is None else (params,), inputs, frame), layout.dtype
    )
    k = _checked_k(k, frame, layout.size, stepper) if tangents else 0
    limits.check_frame(layout.size, k, layout.dtype.itemsize)
    one_input = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), inputs)
    _refuse_counters(stepper, x0, usage := Usage(layout, params, one_input))
    problem = Problem(
        stepper,
        vector,
        arrays_of(params),
        arrays_of(inputs),
        frame,
        start,
        layout,
        k,
        every,
        xp.asarray(length),
        checks_jacobian=tangents and check_jacobian,
    )
    return problem, usage


def pose(f: Any, x0: Any, params: Any, **settings: Any) -> Problem:
    """Check a user's arguments, which are those of `untraced`, and trace their functions."""
    problem, usage = untraced(f, x0, params, **settings)
    stepper = problem.stepper._traced(usage)._given(problem.params)
    return _unless_times_matter(dataclasses.replace(problem, stepper=stepper))

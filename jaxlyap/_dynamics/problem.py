"""The arguments that every analysis shares, checked and made ready to compile."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._backend import limits, tuning
from .._base import xp
from .._base.checks import COUNTERS, count, is_traced
from .._base.leaves import as_arrays, uneven
from .._tracing import walk
from .._tracing.program import Program
from .._tracing.staged import call_light, shapes_of
from .._tracing.traced import arrays_of, plain
from .state import Layout, gather, read_state
from .stepper import Call, Map, Space, Stepper, Traits, Usage
from .timing import Timing
from .wrapping import TIMES_ARE_UNKNOWN

_NOT_FROM_DATA = (
    "`f` must be a function of the state, and this is a series of values. jaxlyap needs a model. "
    "To estimate exponents from measured data is another job, which nolds in Python, "
    "ChaosTools.jl and TISEAN do. Or fit a model to the data, and pass that as `f`."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A map with its start: everything that decides an orbit."""

    stepper: Stepper
    x0: Float[Array, " n"]
    params: list[Array]
    inputs: list[Array]
    """The arrays in each. The rest of them is in the stepper's traces."""
    frame: Float[Array, "n k"] | None
    start: Int[Array, ""]
    layout: Layout = dataclasses.field(metadata={"static": True})
    k: int = dataclasses.field(metadata={"static": True})
    every: int = dataclasses.field(metadata={"static": True})
    """Steps between QR factorisations. The engine takes that many as one."""
    length: Int[Array, ""]
    """How many of those the analysis is asked for. It only chooses between equivalent ways."""
    first_input: Int[Array, ""] | None = None
    """The entry of the inputs that the first step reads, if not the first."""
    unit: Float[Array, " n"] | None = None
    """Of each coordinate, for measuring tangent vectors. None for the user's own."""
    partner: Int[Array, " n"] | None = None
    """For each coordinate, one that a symmetry keeps it equal to; else its own place."""
    timing: Timing | None = None
    """What each step is to time, with its moments all zero. None if nothing is timed."""
    is_dithered: bool = dataclasses.field(default=False, metadata={"static": True})
    may_skew: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether only sums of stretches matter, so that the frame need only be nearly orthonormal."""
    is_compact: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether its step takes the form that compiles soonest, which a batch runs singly."""
    checks_jacobian: bool = dataclasses.field(default=False, metadata={"static": True})
    is_watched: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether the witness is called after a run; and whether this is a run of its own."""

    @property
    def duration(self) -> Float[Array, ""]:
        """The time that one of the engine's steps stands for."""
        duration = xp.asarray(self.stepper._duration, self.layout.dtype)
        return duration if self.every == 1 else duration * self.every

    @property
    def is_driven(self) -> bool:
        """By inputs or by noise."""
        return bool(self.inputs) or self.stepper._has_noise

    @property
    def wraps_a_clock(self) -> bool:
        """Whether it is a map around a forced or noisy system, so that its steps may differ."""
        return isinstance(self.stepper, Map) and self.stepper._reads_clock

    @property
    def traits(self) -> Traits:
        return shapes_of(_traits, self.equations_only())

    def call(self, clock: Any = None) -> Call:
        """For a look at the equations, with no tangent vectors. By default, at the first step."""
        clock = self.start if clock is None else clock
        return Call(Space(), self.layout, self.params, [leaf[0] for leaf in self.inputs], clock)

    def local_rule(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """At the first step: a flow's field, or else the image of `x`."""
        slope = self.stepper._slope(x, self.call())
        return self.stepper._equations(x, self.call()) if slope is None else slope

    def onward(self, x: Array, frame: Array | None, taken: Any, steps: Any) -> "Problem":
        """From where `taken` steps have led, with the inputs of the last `steps` of them."""
        first = (0 if self.first_input is None else self.first_input) + (taken - steps) * self.every
        return dataclasses.replace(
            self,
            x0=x,
            frame=frame if self.k else None,
            start=self.start + taken * self.every,
            first_input=xp.asarray(first) if self.inputs else None,
        ).without_gradient()

    @property
    def _bodies(self) -> list[walk.Body]:
        return [leaf.body for leaf in jax.tree.leaves(self.stepper) if isinstance(leaf, Program)]

    def _operations(self) -> Iterator[tuple[Any, float]]:
        """Of the user's functions, with about how often each is carried out."""
        return (op for body in self._bodies for top in body.operations for op in walk.within(top))

    @property
    def is_heavy(self) -> bool:
        """Whether it is a map whose step is slow to compile."""
        beyond = itertools.islice(self._operations(), tuning.HEAVY, None)
        return isinstance(self.stepper, Map) and any(beyond)

    @property
    def is_one_formula(self) -> bool:
        """Whether one of the engine's steps has no loop of ours in it."""
        return self.stepper._is_one_formula and self.every == 1

    @property
    def has_loops(self) -> bool:
        """Within one of the engine's steps."""
        return not self.is_one_formula or any(repeats > 1 for _, repeats in self._operations())

    @property
    def step_work(self) -> float:
        return self.stepper._evaluations * sum(map(walk.work, self._bodies))

    @property
    def work(self) -> float:
        """Roughly how many numbers the analysis computes."""
        own = self.layout.size * self.k + 20  # The QR; then a logarithm and the sums.
        return int(self.length) * (self.k + 1) * (self.every * self.step_work + own)

    def goes_singly(self, orbits: int, steps: int) -> bool:
        is_adaptive = self.stepper._reports_its_error
        if orbits == 1 and self.is_heavy:
            return True
        return is_adaptive and tuning.goes_singly(self.layout.size, self.k, orbits, steps)

    def without_gradient(self) -> "Problem":
        return xp.stop_gradient(self)

    def without_tangents(self) -> "Problem":
        """For a check that follows the state alone."""
        return dataclasses.replace(
            self, k=0, frame=None, unit=None, partner=None, timing=None, may_skew=False
        )

    def inputs_of(self, t: Int[Array, "*step"]) -> list[Array]:
        """For these of the engine's steps, with an axis for `every`. The last entry is repeated."""
        first = 0 if self.first_input is None else self.first_input
        places = first + t[..., None] * self.every + np.arange(self.every)
        return [xp.take(leaf, xp.minimum(places, len(leaf) - 1)) for leaf in self.inputs]

    def equations_only(self, first: int = 0, steps: int = 1) -> "Problem":
        """All that those steps need, so that one program serves every start and length."""
        unneeded: Any = {"x0": None, "frame": None, "length": None, "checks_jacobian": False}
        bare = dataclasses.replace(self, **unneeded)
        if not self.inputs or not xp.is_on_host():
            return bare
        inputs = self.inputs_of(first + xp.arange(steps))
        inputs = [leaf.reshape(-1, *leaf.shape[2:]) for leaf in inputs]
        return dataclasses.replace(bare, inputs=inputs, first_input=xp.asarray(-first * self.every))


def _traits(problem: Problem) -> Traits:
    x = jnp.zeros(problem.layout.size, problem.layout.dtype)
    return plain(problem.stepper)._traits(x, problem.call())


def steps_differ(problem: Problem, x: Float[Array, " n"]) -> Bool[Array, ""]:
    """Whether the equations at `x` change from step to step, as they do under noise or forcing.

    They do not if `dt` is a period of all the forcing.
    """

    def rule(clock: Array) -> Array:
        return dataclasses.replace(problem, start=clock).local_rule(x)

    first, *later = jax.lax.map(rule, np.array([0, 1, 2, 101]))
    allowed = np.finfo(x.dtype).eps ** 0.4 * (abs(first) + abs(x))
    return jnp.any(jnp.stack([abs(one - first) > allowed for one in later]))


def _unless_times_matter(problem: Problem) -> Problem:
    """Refuse a map whose inner calls need times that are unknown. Under `jit` its orbit is NaN."""
    wrapped = problem.stepper._wrapped
    if wrapped is None or not wrapped.must_repeat:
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


def default_x0(f: Any, x0: Any) -> Any:
    x0 = getattr(f, "x0", None) if x0 is None else x0
    if x0 is None:
        raise ValueError("`x0` is missing, and `f` has no default. Pass an initial state.")
    return as_stepper(f)._whole_state(x0)


def run_length(steps: Any, transient: Any, every: Any = 1) -> tuple[int, int]:
    """`steps` and `transient`, counted in groups of `every`."""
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
    """For a run that ends with its inputs."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(gather(inputs))]
    if not shapes or not shapes[0] or shapes[0][0] < least:
        raise ValueError(
            f"Every array in `inputs` needs a leading axis of at least {least} steps, the "
            f"transient included; found the shapes {shapes}."
        )
    return shapes[0][0]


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
    dimension = stepper._dimension(size)
    if frame is not None:
        k = np.shape(frame)[-1] if k is None and np.ndim(frame) else k
        if np.shape(frame) != (size, k):
            raise ValueError(
                f"`frame` must have shape (n, k) = ({size}, {k}), one tangent vector in each "
                f"column, not {np.shape(frame)}. Pass the `.frame` of an earlier result."
            )
    k = stepper._default_k(size) if k is None else count("k", k, 1)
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


def pose(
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
) -> Problem:
    """Check a user's arguments for a run of `length` engine steps, and trace their functions."""
    if not isinstance(check_jacobian, bool):
        raise TypeError(f"`check_jacobian` must be True or False, not {check_jacobian!r}.")
    stepper = as_stepper(f)
    layout, vector = read_state(x0 := default_x0(f, x0))
    every = count("every", every, 1)
    frame = None if frame is None else gather(frame)
    if isinstance(start, int | float):
        start = np.asarray(count("start", start, 0))
    inputs = () if inputs is None else (_checked_inputs(inputs, length * every),)
    stepper, vector, params, inputs, frame = as_arrays(
        (stepper, vector, () if params is None else (params,), inputs, frame), layout.dtype
    )
    k = _checked_k(k, frame, layout.size, stepper) if tangents else 0
    limits.check_frame(layout.size, k, layout.dtype.itemsize)
    one_input = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), inputs)
    _refuse_counters(stepper, x0, usage := Usage(layout, params, one_input))
    stepper = stepper._traced(usage)._given(arrays_of(params))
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
    return _unless_times_matter(problem)

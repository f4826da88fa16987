"""The contract between a kind of dynamics and the rest of the package."""

import abc
import contextvars
import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._base.checks import count, is_traced, warn
from .._base.internals import arguments_read, batch_sizes
from .._tracing.staged import shapes_of, staged
from .._tracing.traced import Traced, arrays_of, plain
from .kinks import has_kink
from .points import Call, Growth, Point, Space
from .state import Layout, Vector, read_state
from .traits import Findings, Traits
from .wrapping import InnerStep, step_number

in_plain_map = contextvars.ContextVar("in_plain_map", default=False)
"""Whether a user's function is being traced as a map that has no `dt`."""
_TIME_IS_LOST = (
    "`f` is a plain function around a flow, so its exponents are per step of `f` and not per unit "
    "time. To say how much time a step stands for, pass jaxlyap.simulator(f, dt)."
)


class Usage(NamedTuple):
    """What the user's functions will be called with."""

    layout: Layout
    params: tuple[Any, ...]
    """The user's parameters, or an empty tuple if there are none."""
    inputs: tuple[Any, ...]
    """One step's input, or an empty tuple if there are none."""


class Stepper(eqx.Module):
    """A kind of dynamics, which advances a state and its tangent vectors by one step.

    A new kind needs only `_traced` and `_advance`, and every analysis then treats it as a map. Its
    first field is the user's function. A kind that is more than a map says so in `_traits`, and
    overrides the methods that go with those traits. The names begin with an underscore because
    users hold steppers too.
    """

    @abc.abstractmethod
    def _traced(self, usage: Usage) -> Self:
        """Return this stepper with each of the user's functions replaced by its trace."""

    @abc.abstractmethod
    def _advance(self, point: Point, growth: Growth, call: Call) -> tuple[Point, Growth]:
        """Take one step. The caller factors the frame after it; a long step also does so within."""

    @property
    def _traits(self) -> Traits:
        """Return this system's traits. Those that depend on the user's function need its trace."""
        return Traits()

    def _describe(self) -> dict[str, Any]:
        """Return the settings by which a store knows this system.

        A released kind spells out these keys, so that no renaming can make a store refuse it.
        """
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {"type": type(self).__name__} | own

    # The equations, for the checks around a run.

    def _local_rule(self, x: Vector, call: Call) -> Vector:
        """Return the state after `x`; or dx/dt, if the traits say that there is a velocity."""
        space = Space()
        point = Point(x, (), self._first_memory(x))
        return self._advance(point, space.no_growth(), call._replace(space=space))[0].x

    def _equations(self, x: Vector, call: Call) -> PyTree:
        """Return the values of all of the user's functions at `x`, which a store compares."""
        return self._local_rule(x, call)

    def _equations_at(self, elapsed: Array, x: Vector, call: Call) -> PyTree:
        """Return the values of a flow's functions at `x`, at that time after the start."""
        return self._equations(x, call)

    def _energy(self, x: Vector, call: Call) -> Float[Array, ""]:
        """Return the energy at `x`, if the traits say that there is one."""
        raise NotImplementedError

    def _findings(self, x: Vector, call: Call) -> Findings:
        """Read the traces of the user's functions. Only the shapes of the arguments matter."""

        def at_step(clock: Array) -> PyTree:
            return self._local_rule(x, call._replace(clock=clock))

        (is_forced,) = arguments_read(jax.make_jaxpr(at_step)(0))
        return Findings(is_forced, False, has_kink(lambda x: self._local_rule(x, call), x))

    # The state and the time.

    @property
    def x0(self) -> Any:
        """The default start of the user's function, if it has one."""
        return getattr(equations_of(self), "x0", None)

    @property
    def _duration(self) -> Float[ArrayLike, ""]:
        """The time that one step stands for."""
        return 1.0

    def _whole_state(self, x0: PyTree) -> PyTree:
        """Return the state that a user's `x0` stands for."""
        return x0

    def _keeps_whole(self, x0: PyTree, usage: Usage) -> list[bool]:
        """Say, for each leaf of `x0` as it was typed, whether a step gives whole numbers there."""
        return []

    def _first_memory(self, x: PyTree) -> PyTree:
        """Return the memory of a first point, whose state is `x`."""
        return ()

    # Variants of the same system.

    def _given(self, params: list[Array]) -> Self:
        """Return the traced stepper with any of its numbers that follow from the parameters."""
        return self

    def _refined(self) -> Self | None:
        """Return a far more accurate integrator, to gauge this one's error by. A map has none."""
        return None

    def _over(self, time: ArrayLike) -> Self:
        """Return a flow whose step is that `time`, in one substep if it has any. A map stays."""
        return self

    def _at_full_accuracy(self) -> "Stepper":
        """Return an ODE with adaptive steps at the default tolerance. Any other system stays."""
        return self

    def _tightened_if(self, condition: Array) -> Self:
        """Return this stepper with its `tol` set to the default wherever `condition` is true.

        Only a stepper that has a `tol` implements this. The condition may be traced.
        """
        raise NotImplementedError

    def _reseeded(self, index: Int[Array, ""]) -> Self:
        """Return the same system with noise of its own for each `index`."""
        return self

    def __call__(self, x: PyTree, *args: Any, start: Int[ArrayLike, ""] | None = None) -> PyTree:
        """The state one step after `x`; NaN if the step fails.

        `start` is the number of steps already taken, which sets the time and the noise. Within
        the step of another map it is by default that map's own count, and elsewhere 0.
        """
        if in_plain_map.get() and (is_traced(self._duration) or self._duration != 1):
            warn(_TIME_IS_LOST, RuntimeWarning)
        layout, vector = read_state(self._whole_state(x))
        params, inputs = arrays_of(args[:1]), arrays_of(args[1:])
        stepper = self._traced(Usage(layout, args[:1], args[1:]))._given(params)
        arguments = stepper, vector, layout, params, inputs
        clock: Any = np.asarray(0) if start is None else checked_start(start)
        if batch_sizes() is None:  # It is being traced, perhaps as part of another map.
            traits, findings = stepper._traits, shapes_of(_findings_of, *arguments)
            inner = InnerStep(
                takes_time=traits.takes_time,
                is_forced=findings.is_forced and traits.takes_time and start is None,
                is_random=traits.has_noise and start is None,
                hides_crossings=findings.follows_jumps or findings.hides_crossings,
            )
            clock = step_number(inner) if start is None else clock + 0 * step_number(inner)
        return _step(*arguments, clock)


def equations_of(stepper: Stepper) -> Any:
    """Return the user's own function inside a stepper, which is its first field."""
    fields = dataclasses.fields(stepper)
    return getattr(stepper, fields[0].name) if fields else None


def with_equations(stepper: Stepper, equations: Any) -> Stepper:
    return dataclasses.replace(stepper, **{dataclasses.fields(stepper)[0].name: equations})


def is_reversed(function: Any) -> bool:
    """Say whether a user's function has been traced, and found to have no forward mode."""
    return isinstance(function, Traced) and function.is_reversed


def description_of(value: Any) -> dict[str, Any] | None:
    """Return what a store keeps of a stepper, or None for any other value."""
    return value._describe() if isinstance(value, Stepper) else None


def checked_start(start: Any) -> Int[Array, ""]:
    if not is_traced(start):
        return np.asarray(count("start", start, 0))  # type: ignore[return-value]
    if jnp.ndim(start):
        raise TypeError(f"`start` must be one whole number, not the shape {jnp.shape(start)}.")
    return jnp.asarray(start, int)


def _findings_of(
    stepper: Stepper, x: Any, layout: Layout, params: list[Array], inputs: list[Array]
) -> Findings:
    return plain(stepper)._findings(x, Call(Space(), layout, params, inputs, 0))


@staged
def _step(
    stepper: Stepper, x: Any, layout: Layout, params: list[Array], inputs: list[Array], clock: Array
) -> Any:
    space, point = Space(), Point(x, (), stepper._first_memory(x))
    call = Call(space, layout, params, inputs, clock)
    return layout.unflatten(stepper._advance(point, space.no_growth(), call)[0].x)

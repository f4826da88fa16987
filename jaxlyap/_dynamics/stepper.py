"""The contract between a kind of dynamics and the engine."""

import abc
import contextlib
import contextvars
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._base.checks import accepts, count, is_traced, warn
from .._base.internals import arguments_read, batch_sizes
from .._base.leaves import restore
from .._tracing.staged import shapes_of, staged
from .._tracing.traced import Function, Traced, arrays_of, plain, trace
from .._tracing.walk import bind_for_speed
from .kinks import has_kink
from .state import Layout, Vector, read_state
from .timing import Timing
from .wrapping import InnerStep, Wrapped, step_number, trace_step

VectorMap = Callable[[Vector], Vector]

_in_plain_map = contextvars.ContextVar("in_plain_map", default=False)
_TIME_IS_LOST = (
    "`f` is a plain function around a flow, so its exponents are per step of `f` and not per unit "
    "time. To say how much time a step stands for, pass jaxlyap.simulator(f, dt)."
)


class Point(NamedTuple):
    """A state and its tangent vectors, in whatever form the `Space` keeps them."""

    x: PyTree
    Q: PyTree
    memory: PyTree = ()
    """What a stepper has learnt that makes it faster, such as the length of its steps."""


class Growth(NamedTuple):
    """What the QR factorisations have taken out of the tangent vectors during one step."""

    logs: PyTree
    """ln R_jj; only a guess where `noise` marks it as lost."""
    noise: PyTree
    """An estimate of the numerical error of each log."""
    R: Float[Array, "k k"] | None
    """The product of the triangular factors, if the space keeps it."""
    failure: Int[ArrayLike, ""]
    """The code of a `Status` if the step itself failed, else 0."""
    timing: Timing | None = None
    """When within the step things happened, if the analysis has asked for that."""

    def failing(self, code: Int[ArrayLike, ""]) -> "Growth":
        """With `code` as its failure, unless it already has one."""
        return self._replace(failure=jnp.where(self.failure != 0, self.failure, code))

    def unless_failed(self, x: PyTree) -> PyTree:
        """The state `x`, or NaN once the step has failed."""
        return jax.tree.map(lambda leaf: jnp.where(self.failure == 0, leaf, jnp.nan), x)


class Space:
    """Operations on points. This one carries no tangent vectors; the engine's do."""

    is_compact: bool = False
    """Whether an integrator should loop over its stages, and so compile the field only once."""

    def pack(self, x: Any, Q: Any) -> Point:
        return Point(x, ())

    def state(self, point: Point) -> Float[Array, " n"]:
        return point.x

    def lift(self, function: VectorMap, point: Point) -> Point:
        """(x, Q) to (function(x), Dfunction(x) Q)."""
        return Point(function(point.x), ())

    def frame(self, point: Point) -> Float[Array, "k n"]:
        return jnp.zeros((0, len(point.x)), point.x.dtype)

    def no_growth(self) -> Growth:
        return Growth((), (), None, jnp.int8(0))

    def grown(self, growth: Growth, more: Growth) -> Growth:
        """`growth` followed by `more`, whose logs and noise may be arrays in any space."""
        return growth

    def units(self) -> Float[ArrayLike, "#n"]:
        """The frame is orthonormal once each coordinate is divided by its unit."""
        return 1.0

    def in_units(self, Q: PyTree) -> PyTree:
        return Q

    def orthonormalise(
        self, point: Point, growth: Growth, may_collapse: Array | None = None
    ) -> tuple[Point, Growth]:
        """With `may_collapse`, a vector that has vanished is taken to have done so exactly."""
        return point, growth

    def log_lengths(self, point: Point) -> Float[Array, " k"]:
        """The ln R_jj that a factorisation would give, for a frame that is well conditioned."""
        return jnp.zeros(0, point.x.dtype)

    def blurred(self, growth: Growth, blur: Float[Array, " k"]) -> Growth:
        """That of one factorisation, of vectors that were off by `blur` along the new frame."""
        return growth


class Call(NamedTuple):
    """What a step needs besides its point."""

    space: Space
    layout: Layout
    params: list[Array]
    """The arrays in the user's `params`."""
    inputs: list[Array]
    """Those in this step's input."""
    clock: Int[ArrayLike, ""]
    """The number of steps already taken."""
    is_watched: bool = False
    """Whether to look for a jump in the field even if its trace shows none."""


class Usage(NamedTuple):
    """What the user's functions will be called with."""

    layout: Layout
    params: tuple[Any, ...]
    """Empty if there are none."""
    inputs: tuple[Any, ...]
    """One step's input, if there are any."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Traits:
    """What the traces of a system's functions show about it."""

    is_forced: bool
    """Whether its equations read the time, or the number of the step."""
    follows_jumps: bool
    """Whether a step of a fixed time stops for each switch or event within it."""
    hides_crossings: bool
    """Whether its Jacobian jumps somewhere, with nothing to time the orbit's passage there."""


class Stepper(eqx.Module):
    """A map that knows how to advance tangent vectors along with its state."""

    _equations_field: ClassVar[str] = "vector_field"
    """The field that holds the user's function, whose own fields are the parameters."""
    _is_random: ClassVar[bool] = False
    _takes_time: ClassVar[bool] = True
    """Whether a step stands for a stretch of time, and is not a mere iteration."""
    _tangents: ClassVar[Literal["autodiff", "by hand", "differences"]] = "autodiff"

    @property
    def x0(self) -> Any:
        """That of the user's function, if it has one."""
        return getattr(getattr(self, self._equations_field), "x0", None)

    @property
    def _reports_its_error(self) -> bool:
        """Whether its `noise` covers the error of the stretches, as an adaptive solver's does."""
        return False

    @property
    def _is_one_formula(self) -> bool:
        """Whether a step has no loop of ours in it, so that several can be fused."""
        return False

    @property
    def _factors_its_frame(self) -> bool:
        """Whether a step ends with the frame orthonormal."""
        return False

    @property
    def _sees_any_jump(self) -> bool:
        """Whether a jump in the field cannot pass unnoticed, as with our own adaptive steps."""
        return False

    @property
    def _wrapped(self) -> Wrapped | None:
        """Once traced: what is known of any flows or random maps that its step calls."""
        return getattr(getattr(self, self._equations_field), "wrapped", None)

    @property
    def _has_noise(self) -> bool:
        """Once traced: whether it is random, or calls a system that is."""
        return self._is_random or (self._wrapped is not None and self._wrapped.is_random)

    @property
    def _is_on_host(self) -> bool:
        """Whether Python takes its steps."""
        return False

    @property
    def _is_reversed(self) -> bool:
        """Once traced: whether its Jacobian is made of reverse passes."""
        function = getattr(self, self._equations_field)
        return isinstance(function, Traced) and function.is_reversed

    @property
    def _has_forward_mode(self) -> bool:
        """Once traced: whether its step can be differentiated by the parameters in that mode."""
        return not (self._is_reversed or self._is_on_host)

    @property
    def _evaluations(self) -> float:
        """Of the user's functions in one step; a generous guess for an iteration."""
        return 1 if self._is_one_formula else 1000

    @abc.abstractmethod
    def _traced(self, usage: Usage) -> Self:
        """This stepper with each of the user's functions replaced by its trace, ready to run."""

    @abc.abstractmethod
    def _advance(self, point: Point, growth: Growth, call: Call) -> tuple[Point, Growth]:
        """Take one step. The caller orthonormalises after it; a long step also does so within."""

    @abc.abstractmethod
    def _equations(self, x: Float[Array, " n"], call: Call) -> PyTree:
        """What the user's own functions give at `x`, by which a store knows its system."""

    @property
    def _duration(self) -> Float[ArrayLike, ""]:
        """The time that one step stands for."""
        return 1.0

    def _dimension(self, size: int) -> int:
        """The number of exponents for a state of `size` real numbers."""
        return size

    def _default_k(self, size: int) -> int:
        return self._dimension(size)

    def _whole_state(self, x0: PyTree) -> PyTree:
        """The state that a user's `x0` stands for."""
        return x0

    def _keeps_whole(self, x0: PyTree, usage: Usage) -> list[bool]:
        """For each leaf of `x0` as the user typed it, whether a step gives whole numbers there."""
        return []

    def _clock(self, x: Float[Array, " n"], layout: Layout, params: list[Array]) -> str:
        """How time enters: "discrete", or for a flow "autonomous" or "forced"."""
        return "discrete"

    def _traits(self, x: Float[Array, " n"], call: Call) -> Traits:
        """Once traced. Only the shapes of the arguments are read."""

        def rule(x: Array) -> PyTree:
            slope = self._slope(x, call)
            return self._equations(x, call) if slope is None else slope

        def at_step(clock: Array) -> PyTree:
            return self._equations(x, call._replace(clock=clock))

        (is_forced,) = arguments_read(jax.make_jaxpr(at_step)(0))
        return Traits(is_forced, False, has_kink(rule, x))

    def _first_memory(self, x: PyTree) -> PyTree:
        """For a point with the state `x`."""
        return ()

    def _refined(self) -> Self | None:
        """A far more accurate version of an integrator, to gauge its error by."""
        return None

    def _slope(self, x: Float[Array, " n"], call: Call) -> Float[Array, " n"] | None:
        """dx/dt, for a flow: a cheap stand-in for its step."""
        return None

    def _given(self, params: list[Array]) -> Self:
        """Once traced: with the numbers that follow from the parameters."""
        return self

    def _reseeded(self, index: Int[Array, ""]) -> Self:
        """The same system, with noise of its own for each `index`."""
        return self

    def __call__(self, x: PyTree, *args: Any, start: Int[ArrayLike, ""] | None = None) -> PyTree:
        """The state one step after `x`; NaN if the step fails.

        `start` is the number of steps already taken, which sets the time and the noise. Within
        the step of another map it is by default that map's own count, and elsewhere 0.
        """
        if _in_plain_map.get() and (is_traced(self._duration) or self._duration != 1):
            warn(_TIME_IS_LOST, RuntimeWarning)
        layout, vector = read_state(self._whole_state(x))
        params, inputs = arrays_of(args[:1]), arrays_of(args[1:])
        stepper = self._traced(Usage(layout, args[:1], args[1:]))._given(params)
        arguments = stepper, vector, layout, params, inputs
        clock: Any = np.asarray(0) if start is None else _checked_start(start)
        if batch_sizes() is None:  # It is being traced, perhaps as part of another map.
            traits = shapes_of(_traits_of, *arguments)
            inner = InnerStep(
                takes_time=self._takes_time,
                is_forced=traits.is_forced and self._takes_time and start is None,
                is_random=stepper._has_noise and start is None,
                hides_crossings=traits.follows_jumps or traits.hides_crossings,
            )
            clock = step_number(inner) if start is None else clock + 0 * step_number(inner)
        return _step(*arguments, clock)


def _checked_start(start: Any) -> Int[Array, ""]:
    if not is_traced(start):
        return np.asarray(count("start", start, 0))  # type: ignore[return-value]
    if jnp.ndim(start):
        raise TypeError(f"`start` must be one whole number, not the shape {jnp.shape(start)}.")
    return jnp.asarray(start, int)


def _traits_of(
    stepper: Stepper, x: Any, layout: Layout, params: list[Array], inputs: list[Array]
) -> Traits:
    return plain(stepper)._traits(x, Call(Space(), layout, params, inputs, 0))


@staged
def _step(
    stepper: Stepper, x: Any, layout: Layout, params: list[Array], inputs: list[Array], clock: Array
) -> Any:
    space, point = Space(), Point(x, (), stepper._first_memory(x))
    call = Call(space, layout, params, inputs, clock)
    return layout.unflatten(stepper._advance(point, space.no_growth(), call)[0].x)


class Map(Stepper):
    """A user's own function of the state."""

    f: Function

    _equations_field: ClassVar = "f"
    _name: ClassVar = "f"
    """Of the argument that `f` was given as."""
    _takes_time: ClassVar = False

    @property
    def _is_one_formula(self) -> bool:
        return True

    def _arguments(self, usage: Usage) -> dict[str, Any]:
        named = {"x": (usage.layout.example(),), "params": usage.params, "input": usage.inputs}
        return {name: value for name, values in named.items() for value in values[:1]}

    def _checked_arguments(self, usage: Usage) -> dict[str, Any]:
        arguments, name = self._arguments(usage), self._name
        if not accepts(restore(self.f), len(arguments)):
            raise TypeError(
                f"`{name}` is called as {name}({', '.join(arguments)}), which it does not accept. "
                f"Give `params` if and only if `{name}` takes them, as one object such as a dict. "
                "A vector field f(t, x, params) goes through jaxlyap.flow first."
            )
        return arguments

    def _traced(self, usage: Usage) -> Self:
        arguments = tuple(self._checked_arguments(usage).values())
        token = _in_plain_map.set(type(self) is Map)
        try:
            return dataclasses.replace(self, f=trace_step(self._name, self.f, arguments))
        finally:
            _in_plain_map.reset(token)

    def _keeps_whole(self, x0: PyTree, usage: Usage) -> list[bool]:
        with contextlib.suppress(Exception):  # It needs floats, or has a fault that shows later.
            arguments = tuple((self._arguments(usage) | {"x": x0}).values())
            image = trace(self._name, self.f, arguments, slice(0, 0)).program.body.results
            return [not jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in image]
        return []

    def _extras(self, call: Call) -> tuple[PyTree, ...]:
        return call.params, call.inputs

    @property
    def _reads_clock(self) -> bool:
        return self._wrapped is not None and self._wrapped.reads_clock

    def _clock_argument(self, call: Call) -> list[Array]:
        """What the step takes after the state, if it calls a forced or noisy system."""
        return [jnp.asarray(call.clock, int)] if self._reads_clock else []

    def _clock(self, x: Float[Array, " n"], layout: Layout, params: list[Array]) -> str:
        return "forced" if self._reads_clock else "discrete"

    def _traits(self, x: Float[Array, " n"], call: Call) -> Traits:
        traits = super()._traits(x, call)
        is_hidden = self._wrapped is not None and self._wrapped.hides_crossings
        return dataclasses.replace(traits, hides_crossings=traits.hides_crossings or is_hidden)

    def _equations(self, x: Float[Array, " n"], call: Call) -> Float[Array, " n"]:
        extras = *self._clock_argument(call), *self._extras(call)
        try:
            image = self.f(call.layout.unflatten(x), *extras, apply=bind_for_speed)
        except ValueError as error:
            if "callbacks do not support JVP" not in str(error):
                raise
            raise TypeError(
                f"`{self._name}` holds a callback, which JAX cannot differentiate. Pass "
                'jaxlyap.simulator(f, jacobian="differences"), or give the function that is '
                "called back to jaxlyap.simulator(..., on_host=True)."
            ) from error
        return jnp.asarray(call.layout.flatten(image, self._name))

    def _advance(self, point: Point, growth: Growth, call: Call) -> tuple[Point, Growth]:
        return call.space.lift(lambda x: self._equations(x, call), point), growth

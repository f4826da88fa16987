"""A map that other code steps, with its tangents from autodiff, a Jacobian or differences."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..._backend.linalg import dot
from ..._base import xp
from ..._base.checks import accepts, positive
from ..._base.help import with_shared_arguments
from ..._base.leaves import restore
from ..field import check_callable
from ..map import Map
from ..points import Call, Growth, Point, VectorMap
from ..state import Layout, scale_of
from ..stepper import Usage
from ..traits import Traits
from ..wrapping import trace_step
from . import differences
from .host import as_matrix, call_on_host
from .sizing import Sizing


class Simulator(Map):
    """A map whose step stands for the time `dt`. Make one with `jaxlyap.simulator`."""

    dt: Float[ArrayLike, ""]

    _name: ClassVar = "step"

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(takes_time=True)

    def _describe(self) -> dict[str, Any]:
        return {"type": "Simulator", "f": self.f, "dt": self.dt}

    @property
    def _duration(self) -> Float[ArrayLike, ""]:
        return self.dt


class _Opaque(Simulator):
    """A simulator whose step is never differentiated by the state. Its trace maps one vector."""

    on_host: bool = eqx.field(static=True)

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(
            is_one_formula=False, evaluations=Traits().evaluations, is_on_host=self.on_host
        )

    def _describe(self) -> dict[str, Any]:
        return super()._describe() | {"on_host": self.on_host}

    def _keeps_whole(self, x0: PyTree, usage: Usage) -> list[bool]:
        return [True] * len(jax.tree.leaves(x0))

    def _stepped(self, layout: Layout, step: Any, x: Array, *rest: Any) -> Array:
        *extras, is_probe = rest
        if self.on_host:
            return call_on_host(layout, (step,), x, extras, is_probe)[0]
        return jnp.asarray(layout.flatten(step(layout.unflatten(x), *extras), "step"))

    @abc.abstractmethod
    def _pushed(self, layout: Layout, step: Any, x: Array, *rest: Any) -> tuple[Array, Array]:
        """Return the next state, and the Jacobian times the last argument."""

    def _traced(self, usage: Usage) -> Self:
        layout, extras = usage.layout, list(self._checked_arguments(usage).values())[1:]
        vector = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        arguments = (vector, *extras, jax.ShapeDtypeStruct((), bool))
        stepped, pushed = (functools.partial(f, layout) for f in (self._stepped, self._pushed))
        step = trace_step("step", self.f, arguments, slice(0, 0), stepped)
        slopes = trace_step("jacobian", self.f, (*arguments, vector), slice(0, 0), pushed, step)
        return dataclasses.replace(self, f=step.with_derivative(slopes))

    def _image(self, x: Float[Array, " n"], call: Call, is_probe: bool) -> Float[Array, " n"]:
        return self.f(
            x, *self._clock_argument(call), call.params, call.inputs, np.asarray(is_probe)
        )

    def _local_rule(self, x: Float[Array, " n"], call: Call) -> Float[Array, " n"]:
        return self._image(x, call, is_probe=True)

    def _advance(self, point: Point, growth: Growth, call: Call) -> tuple[Point, Growth]:
        return call.space.lift(lambda x: self._image(x, call, is_probe=False), point), growth


class WithJacobian(_Opaque):
    """A simulator whose Jacobian the user has written."""

    jacobian: Callable[..., Any] | None

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(tangents="by hand")

    def _describe(self) -> dict[str, Any]:
        return super()._describe() | {"type": "WithJacobian", "jacobian": self.jacobian}

    def _pushed(self, layout: Layout, step: Any, x: Array, *rest: Any) -> tuple[Array, Array]:
        (*extras, is_probe, v), jacobian = rest, restore(self.jacobian)
        if self.on_host:
            rows = call_on_host(layout, (step, jacobian), x, extras, is_probe)
            return rows[0], dot(rows[1:], v)
        matrix = as_matrix(jnp.array(jacobian(layout.unflatten(x), *extras)), layout.size)
        return self._stepped(layout, step, x, *rest[:-1]), dot(matrix.astype(layout.dtype), v)

    def _traced(self, usage: Usage) -> Self:
        names = list(self._arguments(usage))
        if not accepts(restore(self.jacobian), len(names)):
            raise TypeError(
                f"`jacobian` is called as `step` is, as jacobian({', '.join(names)}), which it "
                "does not accept."
            )
        return dataclasses.replace(super()._traced(usage), jacobian=None)


class WithDifferences(_Opaque):
    """A simulator whose tangent vectors are carried by central differences."""

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(
            tangents="differences",
            reports_its_error=True,
            only_multiplies=False,
            factors_its_frame=True,
        )

    def _describe(self) -> dict[str, Any]:
        return super()._describe() | {"type": "WithDifferences"}

    def _on_rows(self, image: VectorMap, scale: Array) -> VectorMap:
        """The host takes all in one visit. Other code may hold a callback that has no `vmap`."""

        def scaled(x: Array) -> Array:
            return image(x * scale) / scale

        return jax.vmap(scaled) if self.on_host else functools.partial(jax.lax.map, scaled)

    def _pushed(self, layout: Layout, step: Any, x: Array, *rest: Any) -> tuple[Array, Array]:
        """Take the difference at one fixed size, which is enough for the checks around a run."""

        def stepped(x: Array) -> Array:
            return self._stepped(layout, step, x, *rest[:-1])

        # One after the other: on two of XLA's threads they would fight for the interpreter.
        image, x = jax.lax.optimization_barrier((stepped(x), x))
        scale, v = scale_of(abs(x)), rest[-1]
        length = jnp.max(abs(v / scale)) + np.finfo(x.dtype).tiny
        size = jnp.full(1, np.finfo(x.dtype).eps ** 0.25, x.dtype)
        at = self._on_rows(stepped, scale), x / scale, image / scale
        found = differences.slopes(*at, v[None] / scale / length, size)
        return image, found.values[0] * scale * length

    def _first_memory(self, x: PyTree) -> Sizing:
        return Sizing.first(xp.stop_gradient(xp.stack(x) if type(x) is tuple else x))

    def _advance(self, point: Point, growth: Growth, call: Call) -> tuple[Point, Growth]:
        space, known = call.space, point.memory
        x, Q = space.state(point), space.frame(point)
        image = self._image(x, call, is_probe=False)
        if not len(Q):
            return space.pack(image, Q)._replace(memory=known), growth
        in_units = functools.partial(self._on_rows, functools.partial(self._local_rule, call=call))
        known = xp.stop_gradient(known.renewed(in_units, x, image))
        scale, inward = known.scale, known.inward(xp.stop_gradient(x))
        lengths = xp.stop_gradient(jnp.max(abs(Q / scale), axis=1, keepdims=True))
        along = Q / scale / lengths, jnp.full(len(Q), known.choice.size)
        central = differences.slopes(in_units(scale), x / scale, image / scale, *along)
        is_on_a_kink = known.choice.is_on_a_kink | known.is_surprised_by(central.bend)
        is_at_a_bound = is_on_a_kink & jnp.any(inward != 0)
        inwards = in_units(scale), x / scale, inward, *along, central, jnp.max(known.miss)
        inside = xp.if_any_orbit(is_at_a_bound, lambda: differences.from_inside(*inwards), central)
        found = xp.choose(is_at_a_bound, inside, central)
        values = found.values + (known.dither(len(Q)) if len(Q) < len(x) else 0)
        after = space.pack(image, values * scale * lengths)
        after, own = space.orthonormalise(after, space.no_growth())
        errors = (known.miss[None] + found.bend[:, None]) * scale * lengths
        along_new = jnp.linalg.norm(space.frame(after) * errors / space.units() ** 2, axis=1)
        own = space.blurred(own, along_new)
        return after._replace(memory=known.after(found.bend)), space.grown(growth, own)


@with_shared_arguments
def simulator(
    step: Callable[..., Any],
    dt: Float[ArrayLike, ""] = 1,
    *,
    jacobian: Callable[..., Any] | str | None = None,
    on_host: bool = False,
) -> Simulator:
    """Make a map of a step that other code takes, for any analysis. Rates are per unit time.

    The code may be JAX's, as in exponax or MJX, or with `on_host` anything that Python can call.

    Differences choose their own size, and keep to the orbit's side of a bound or a wrap. A
    direction that one step shrinks below their error is given as -inf, with the status
    `ill_conditioned`. Start near the attractor: after a distant start, a model that rests far from
    the origin can have its nonlinearity taken for noise, and give a wrong exponent.

    A model on the host is called one state at a time, but from any thread, and also at states up to
    a tenth off the orbit. A state at which it raises twice is taken to be outside its domain. A
    sweep with a store calls it at 24 states farther off, by which it recognises the model later.
    Under your own `jit`, JAX passes on only the text of an exception that the model raises.

    Without `on_host`, `jax.grad` differentiates `step` itself, whatever `jacobian` is.

    Args:
        step: `step(x, params)` gives the next state; `params` may be left out if there are none.
        dt: The time that one step stands for.
        jacobian: A function with the arguments of `step` that gives its n by n Jacobian, which is
            checked against nearby orbits; or "differences", which takes 2 k + 1 steps for each,
            and adds what that costs to the error. By default autodiff, or on the host differences.
        on_host: Call the functions as plain Python, on NumPy arrays. `jax.grad` is then refused,
            and `sensitivity` uses its ensembles.

    Returns:
        A map, to give to an analysis as `f` or to call as `step(x, params)`.

    Example:
        >>> import math
        >>> decay = jl.simulator(lambda x: x * math.exp(-0.2), dt=0.1, on_host=True)
        >>> print(jl.spectrum(decay, 1.0, steps=100).exponents.round(6))
        [-2.]
    """
    check_callable("step", step)
    positive("dt", dt)
    if not isinstance(on_host, bool):
        raise TypeError(f"`on_host` must be True or False, not {on_host!r}.")
    if callable(jacobian):
        return WithJacobian(step, dt * 1.0, on_host, jacobian)
    if jacobian is None and not on_host:
        return Simulator(step, dt * 1.0)
    if jacobian is None or (isinstance(jacobian, str) and jacobian == "differences"):
        return WithDifferences(step, dt * 1.0, on_host)
    raise ValueError(
        f'`jacobian` must be a function of the state or "differences", not {jacobian!r}. For a '
        "constant matrix J, pass lambda x: J."
    )

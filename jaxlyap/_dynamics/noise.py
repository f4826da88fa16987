"""Noisy maps and stochastic differential equations.

The noise of a step comes from the key and the clock alone, so none is stored, and a run that goes
on from where another stopped sees the same noise as an unbroken one.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._base.checks import count, positive, unknown
from .._base.help import with_shared_arguments
from .._tracing.traced import Function, plain
from .field import bind, check_callable, is_forced, reads, trace_field
from .flow import FixedTime
from .integrator import equal_steps, runge_kutta
from .integrator.jump_detection import JumpDetector
from .integrator.switches import Switches
from .kinks import has_kink
from .map import Map
from .points import Call, Growth, Point
from .state import gather
from .stepper import Usage
from .traits import Findings, Traits

_CALCULI = ("ito", "stratonovich")


def _read_key(key: Any) -> PRNGKeyArray:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == jnp.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    if dtype is None or shape != () or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"`key` must be one PRNG key, such as jax.random.key(0), not {key!r}. For several, use "
            "jax.vmap."
        )
    return key


def _key_at(key: PRNGKeyArray, clock: Int[ArrayLike, ""]) -> PRNGKeyArray:
    clock = jnp.asarray(clock)
    high = clock >> 31  # fold_in reads 32 bits, and a run may be longer.
    return jax.random.fold_in(
        jax.random.fold_in(key, high.astype(jnp.uint32)), clock.astype(jnp.uint32)
    )


def _another(key: PRNGKeyArray, index: Int[Array, ""]) -> PRNGKeyArray:
    return _key_at(jax.random.fold_in(key, 2**31), index)


class RandomMap(Map):
    """A map that is given a fresh key at each step. Make one with `jaxlyap.random_map`."""

    key: PRNGKeyArray

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(is_random=True)

    def _describe(self) -> dict[str, Any]:
        return {"type": "RandomMap", "f": self.f, "key": self.key}

    def _arguments(self, usage: Usage) -> dict[str, Any]:
        return super()._arguments(usage) | {"key": self.key}

    def _extras(self, call: Call) -> tuple[PyTree, ...]:
        return *super()._extras(call), _key_at(self.key, call.clock)

    def _reseeded(self, index: Int[Array, ""]) -> Self:
        return dataclasses.replace(self, key=_another(self.key, index))


@with_shared_arguments
def random_map(f: Callable[..., Any], key: PRNGKeyArray) -> RandomMap:
    """Make a map of `f(x, key)` or `f(x, params, key)`, with a fresh PRNG key at each step.

    The exponents are those of nearby orbits that share the noise. The same `key` gives the same
    noise, also in a run that goes on with `start=`, and at every point of a sweep.

    Args:
        f: The noisy map. It draws from its last argument with `jax.random`.
        key: The seed of all the noise, such as `jax.random.key(0)`.

    Returns:
        A map, to give to an analysis as `f`.

    Example:
        >>> noisy = jl.random_map(lambda x, key: x / 2 + jax.random.normal(key), jax.random.key(0))
        >>> print(jl.spectrum(noisy, 0.0, steps=1000).exponents.round(4))  # ln 0.5
        [-0.6931]
    """
    check_callable("f", f)
    return RandomMap(f, _read_key(key))


class StochasticFlow(FixedTime):
    """The map that advances an SDE by `dt`. Make one with `jaxlyap.sde`."""

    drift: Function
    diffusion: Function
    dt: Float[ArrayLike, ""]
    key: PRNGKeyArray
    substeps: int = eqx.field(static=True)
    calculus: str = eqx.field(static=True)
    _cuts: int = eqx.field(static=True, default=1)
    """Each substep is taken in this many parts, along the same Brownian path."""

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(is_random=True)

    def _describe(self) -> dict[str, Any]:
        return {
            "type": "StochasticFlow",
            "drift": self.drift,
            "diffusion": self.diffusion,
            "dt": self.dt,
            "key": self.key,
            "substeps": self.substeps,
            "calculus": self.calculus,
            "_cuts": 1,
        }

    def _traced(self, usage: Usage) -> Self:
        traces = {n: trace_field(getattr(self, n), usage, name=n) for n in ("drift", "diffusion")}
        return dataclasses.replace(self, **traces)  # type: ignore[arg-type]

    def _reseeded(self, index: Int[Array, ""]) -> Self:
        return dataclasses.replace(self, key=_another(self.key, index))

    def _refined(self) -> Self:
        return dataclasses.replace(self, _cuts=3)

    def _local_rule(self, x: Float[Array, " n"], call: Call) -> Float[Array, " n"]:
        return bind(self.drift, call, "drift")(call.clock * self.dt, x)

    def _equations(self, x: Float[Array, " n"], call: Call) -> PyTree:
        t = jnp.sum(x)
        return bind(self.drift, call, "drift")(t, x), _spread(self.diffusion, call, t, x)

    def _findings(self, x: Float[Array, " n"], call: Call) -> Findings:
        def functions(t: Any, x: Array) -> PyTree:
            return bind(self.drift, call, "drift")(t, x), _spread(self.diffusion, call, t, x)

        kinked = has_kink(functools.partial(functions, jnp.zeros((), x.dtype)), x)
        return Findings(is_forced(functions, x), False, kinked)

    def _increments(self, call: Call, sources: int) -> Float[Array, "step source"]:
        whole, parts = jax.random.split(_key_at(self.key, call.clock))
        h, dtype, cuts = self.dt / self.substeps, call.layout.dtype, self._cuts
        draws = jax.random.normal(whole, (self.substeps, 1, sources), dtype)
        if cuts > 1:
            bridge = jax.random.normal(parts, (self.substeps, cuts, sources), dtype)
            draws = draws / cuts + (bridge - bridge.mean(axis=1, keepdims=True)) / cuts**0.5
        return draws.reshape(-1, sources) * jnp.sqrt(jnp.asarray(h, dtype))

    def _advance(self, point: Point, growth: Growth, call: Call) -> tuple[Point, Growth]:
        """Strang's splitting: half a step of the drift, the whole of the noise, the other half."""
        space, x, dtype = call.space, call.space.state(point), call.layout.dtype
        steps, drift = self.substeps * self._cuts, bind(self.drift, call, "drift")
        start, h = jnp.asarray(call.clock * self.dt, dtype), jnp.asarray(self.dt / steps, dtype)
        spread = functools.partial(_spread, self.diffusion, call)
        sources, is_additive = spread(start, x).shape[-1], not reads(spread, x)[1]
        increments = self._increments(call, sources)

        is_corrected = self.calculus == "ito" and not is_additive
        piece_at = _piece_at(self.diffusion, call, x) if is_corrected else lambda t, x: spread

        def kick(spread: Any, t: Array, dW: Array, x: Array) -> Array:
            g = spread(t, x)
            return g * dW if g.ndim == 1 else jnp.sum(g * dW, axis=1)

        def stratonovich_drift(spread: Any, t: Array, x: Array) -> Array:
            def of_source(dW: Array) -> Array:
                along = functools.partial(kick, spread, t, dW)
                return jax.jvp(along, (x,), (along(x),))[1]

            if not is_corrected:
                return drift(t, x)
            return drift(t, x) - jax.vmap(of_source)(jnp.eye(sources, dtype=dtype)).sum(axis=0) / 2

        def follow(field: Callable[[Array, Array], Array], t: Array, y: Point, span: Any) -> Point:
            def slope(fraction: float, y: Point) -> Point:
                return space.lift(functools.partial(field, t + fraction * span), y)

            return runge_kutta.step(runge_kutta.RK4, slope, y, span).end

        def both(t: Array, x: Array) -> Array:
            return jnp.append(drift(t, x), spread(t, x))

        detector = JumpDetector(both, x, call.is_watched)

        def substep(index: Any, carry: equal_steps.Carry) -> equal_steps.Carry:
            (before, growth), t = carry, start + index * h
            piece = piece_at(t + h / 2, space.state(before))
            corrected = functools.partial(stratonovich_drift, piece)
            y = follow(corrected, t, before, h / 2)
            y = follow(lambda _, x: kick(piece, t + h / 2, increments[index], x), t, y, 1.0)
            y = follow(corrected, t + h / 2, y, h / 2)
            return y, detector.over_step(growth, jnp.stack([t, t]), *map(space.state, (before, y)))

        return equal_steps.repeat(substep, steps, space, (point, growth))


def _piece_at(diffusion: Any, call: Call, x: Float[Array, " n"]) -> Callable[..., Any]:
    """From a point to the diffusion with its kinks frozen there.

    Itô's correction g g' / 2 jumps at a kink, where tangents would miss it. A substep that keeps
    to one smooth piece of g meets no jump.
    """
    spread = functools.partial(_spread, diffusion, call)
    switches = Switches(lambda t, x: (_spread(plain(diffusion), call, t, x), []), x)

    def piece(modes: Array, t: Array, x: Array) -> Array:
        frozen = switches.frozen(modes, t, x)[0]
        return jnp.where(jnp.isfinite(frozen), frozen, spread(t, x))  # As past the end of a root.

    if not switches.found.has_switches:
        return lambda t, x: spread
    return lambda t, x: functools.partial(piece, switches.natural(t, x)[1])


def _spread(
    diffusion: Any, call: Call, t: Array, x: Float[Array, " n"]
) -> Float[Array, "n *source"]:
    """The diffusion as a diagonal or a matrix."""
    layout = call.layout
    g = gather(diffusion(t, layout.unflatten(x), call.params, call.inputs))
    leaves, structure = jax.tree.flatten(g)
    shapes = tuple(leaf.shape for leaf in leaves)
    if any(map(jnp.iscomplexobj, leaves)):
        raise TypeError("`diffusion` must be real. Write a complex state as two real ones.")
    if shapes == ((),):
        return jnp.full(x.shape, leaves[0], x.dtype)
    if (structure, shapes) == (layout.structure, layout.shapes) and not any(layout.is_complex):
        return jnp.asarray(layout.flatten(g, "diffusion"))
    if len(shapes) != 1 or len(shapes[0]) != 2 or shapes[0][0] != layout.size:
        raise ValueError(
            "`diffusion` must return one number, or a diagonal shaped like `x0`, or a matrix with "
            f"{layout.size} rows and a column for each source of noise; not the shapes {shapes}."
        )
    return leaves[0].astype(x.dtype)


@with_shared_arguments
def sde(
    drift: Callable[..., Any],
    diffusion: Callable[..., Any],
    dt: Float[ArrayLike, ""],
    *,
    key: PRNGKeyArray,
    substeps: int = 1,
    calculus: str = "ito",
) -> StochasticFlow:
    """Make a map of dx = drift dt + diffusion dW, for any analysis. Rates are per unit time.

    The exponents are those of nearby orbits that share the noise. Their bias falls as the square
    of the step, or as its first power if the columns of a matrix of noise do not commute.

    An Itô diffusion with a kink also has a bias of the first order. The bias is gauged by finer
    steps on the same Brownian path, and is part of `.error`. All points of a sweep share the noise,
    but each member of a `sensitivity` ensemble gets its own.

    Args:
        drift: `drift(t, x, params)`; `params` may be left out if there are none.
        diffusion: `diffusion(t, x, params)`. One number, or a diagonal shaped like the state, gives
            each coordinate noise of its own. A matrix (n, m) mixes m sources.
        key: The same key gives the same noise, also in a run that goes on with `start=`.
        substeps: How many equal steps to take in `dt`.
        calculus: "ito" or "stratonovich". They differ if the diffusion depends on the state.

    Returns:
        A map, to give to an analysis as `f`.

    Example:
        >>> relaxing = jl.sde(lambda t, x: -2 * x, lambda t, x: 0.3, 0.01, key=jax.random.key(0))
        >>> print(jl.spectrum(relaxing, 0.0, steps=1000).exponents.round(4))
        [-2.]
    """
    check_callable("drift", drift)
    check_callable("diffusion", diffusion)
    positive("dt", dt)
    if calculus not in _CALCULI:
        raise unknown("`calculus`", calculus, _CALCULI)
    substeps = count("substeps", substeps, 1)
    return StochasticFlow(drift, diffusion, dt * 1.0, _read_key(key), substeps, calculus)

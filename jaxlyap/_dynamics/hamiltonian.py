"""Hamilton's equations by the Gauss-Legendre method of order 6, which is symplectic for any H."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._base.checks import accepts, count, positive
from .._base.help import with_shared_arguments
from .._base.internals import unvmap_any
from .._base.labels import Status
from .._base.leaves import restore
from .._base.xp import choose
from .._tracing.traced import Function, Traced, trace
from .field import check_callable
from .flow import FixedTime, flow
from .integrator import equal_steps
from .integrator.controller import largest
from .integrator.jump_detection import JumpDetector
from .integrator.runge_kutta import combination, moved
from .points import Call, Growth, Point, Space, VectorMap
from .stepper import Stepper, Usage
from .traits import Traits

_ROOT = 15**0.5
_ROWS = (
    (5 / 36, 2 / 9 - _ROOT / 15, 5 / 36 - _ROOT / 30),
    (5 / 36 + _ROOT / 24, 2 / 9, 5 / 36 - _ROOT / 24),
    (5 / 36 + _ROOT / 30, 2 / 9 + _ROOT / 15, 5 / 36),
)
_WEIGHTS = (5 / 18, 4 / 9, 5 / 18)
_MOST_ITERATIONS = 64
"""A step whose implicit equations have not converged in this many iterations gives `too_coarse`."""


def _gauss_step(field: VectorMap, space: Space, y: Point, h: Array) -> tuple[Point, Array]:
    """One step, and whether the iteration for its implicit stages converged.

    It goes on until rounding stops it, since any fixed tolerance would make the energy drift.
    """
    eps = jnp.finfo(h.dtype).eps

    def improve(carry: Any) -> Any:
        slopes, last, before_last, is_moving = carry
        new = [space.lift(field, moved(y, h, combination(row, slopes))) for row in _ROWS]
        scale = largest(space.state(y) / space.units())
        scale += abs(h) * largest(space.state(new[1]) / space.units()) + jnp.finfo(h.dtype).tiny
        changes = [
            (space.state(change) / space.units() / scale, space.in_units(change.Q))
            for change in combination((1, -1), (new, slopes))
        ]
        miss = lax.stop_gradient(abs(h) * largest(changes))
        # Positions and momenta take turns to improve, and the first guesses may not.
        goes_on = (miss > eps / 16) & ((miss < before_last) | (miss > eps**0.5))
        return choose(is_moving, (new, miss, last, goes_on), carry)

    def unless_settled(carry: Any, _: None) -> tuple[Any, None]:
        return lax.cond(unvmap_any(carry[-1]), improve, lambda same: same, carry), None

    never, zero = jnp.full_like(h, jnp.inf), jax.tree.map(jnp.zeros_like, y)
    first = ([zero] * len(_ROWS), never, never, jnp.array(True))
    (slopes, miss, *_), _ = lax.scan(unless_settled, first, length=_MOST_ITERATIONS)
    return moved(y, h, combination(_WEIGHTS, slopes)), miss < eps**0.5


def _velocity(energy: Callable[[Array], Array], x: Float[Array, " n"]) -> Float[Array, " n"]:
    by_position, by_momentum = jnp.split(jax.grad(energy)(x), 2)
    return jnp.concatenate([by_momentum, -by_position])


class _HamiltonsEquations(eqx.Module):
    """The vector field of a Hamiltonian, for another integrator to follow."""

    H: Callable[..., Any]

    def __call__(self, t: Array, x: Float[Array, " n"], params: Any) -> Float[Array, " n"]:
        extras = () if params is None and accepts(self.H, 1) else (params,)
        return _velocity(lambda x: jnp.sum(self.H(x, *extras)), x)


class HamiltonianMap(FixedTime):
    """The map that advances Hamilton's equations by `dt`. Make one with `jaxlyap.hamiltonian`."""

    H: Function
    dt: Float[ArrayLike, ""]
    substeps: int = eqx.field(static=True)

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(has_energy=True)

    def _describe(self) -> dict[str, Any]:
        return {"type": "HamiltonianMap", "H": self.H, "dt": self.dt, "substeps": self.substeps}

    def _traced(self, usage: Usage) -> Self:
        shapes, extras = usage.layout.shapes, usage.params + usage.inputs
        if (
            len(shapes) != 1
            or len(shapes[0]) != 1
            or shapes[0][0] % 2
            or usage.layout.is_complex[0]
        ):
            raise ValueError(
                "`x0` must be one real vector of even length: the positions, then the momenta."
            )
        if not usage.params and not accepts(restore(self.H), 1 + len(extras)):
            extras = (None, *extras)
        if not accepts(restore(self.H), 1 + len(extras)):
            raise TypeError(
                "`H` is called as H(x, params), which it does not accept. It takes no time, and x "
                "is one vector: the positions, then the momenta."
            )
        return dataclasses.replace(self, H=trace("H", self.H, (usage.layout.example(), *extras)))

    def _energy(self, x: Float[Array, " n"], call: Call) -> Float[Array, ""]:
        value = self.H(call.layout.unflatten(x), call.params, call.inputs)
        if not eqx.is_array(value) or value.size != 1:
            raise ValueError("`H` must return one number, the energy.")
        return value.reshape(()).astype(x.dtype)

    def _local_rule(self, x: Float[Array, " n"], call: Call) -> Float[Array, " n"]:
        return _velocity(functools.partial(self._energy, call=call), x)

    def _at_full_accuracy(self) -> Stepper:
        if isinstance(self.H, Traced):  # Only a function that is not yet traced can make a flow.
            return self._refined()
        return flow(_HamiltonsEquations(self.H), self.dt)  # type: ignore[arg-type]

    def _refined(self) -> Self:
        return dataclasses.replace(self, substeps=2 * self.substeps)

    def _advance(self, point: Point, growth: Growth, call: Call) -> tuple[Point, Growth]:
        field, space = functools.partial(self._local_rule, call=call), call.space
        h = jnp.asarray(self.dt / self.substeps, call.layout.dtype)

        def with_energy(_: Array, x: Array) -> Array:
            """A step in H is a wall that its slopes do not show."""
            return jnp.append(field(x), self._energy(x, call))

        detector = JumpDetector(with_energy, space.state(point), call.is_watched)

        def substep(_: Any, carry: equal_steps.Carry) -> equal_steps.Carry:
            before, growth = carry
            after, has_converged = _gauss_step(field, space, before, h)
            growth = detector.over_step(
                growth, jnp.zeros(2, h.dtype), *map(space.state, (before, after))
            )
            # A field that has no value at the start is not the step's fault.
            is_coarse = ~has_converged & jnp.all(jnp.isfinite(field(space.state(before))))
            growth = growth.failing(Status._first("ok", too_coarse=is_coarse).code)
            return after._replace(x=growth.unless_failed(after.x)), growth

        return equal_steps.repeat(substep, self.substeps, space, (point, growth))


@with_shared_arguments
def hamiltonian(
    H: Callable[..., Any], dt: Float[ArrayLike, ""], *, substeps: int = 1
) -> HamiltonianMap:
    """Make a symplectic map of Hamilton's equations, for any analysis. Rates are per unit time.

    The energy does not drift, however long the run, and the exponents come in pairs ±μ. The method
    is implicit and of order 6, so H need not split into kinetic and potential parts.

    Args:
        H: `H(x, params)`, where x is one vector: the positions, then the momenta. `params` may be
            left out if there are none.
        substeps: How many equal steps to take in `dt`. A tenth of the shortest period will do;
            steps that are far too long give the status `too_coarse`.

    Returns:
        A map, to give to an analysis as `f` or to call as `step(x, params)`.

    Example:
        >>> pendulum = jl.hamiltonian(lambda x: x[1] ** 2 / 2 - jnp.cos(x[0]), 0.1)
        >>> print(f"{pendulum([0.0, 2.0])[1]:.6f}")  # On the separatrix, p = 2 / cosh t.
        1.990041
    """
    check_callable("H", H)
    positive("dt", dt)
    return HamiltonianMap(H, dt * 1.0, count("substeps", substeps, 1))

"""A space holds a state with its tangent vectors, as arrays, scalars, or arrays with lanes."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._backend import lanes
from .._backend.fence import once, only_if
from .._backend.linalg import dot
from .._backend.log import log
from .._base import xp
from .._base.internals import lifted
from .._dynamics.points import UNSETTLED, Growth, Point, Space, VectorMap
from .._dynamics.problem import Problem
from .._dynamics.timing import Timing
from .._tracing.scalars import entry_by_entry
from . import qr
from .cholesky import by_cholesky, straightened
from .form import MOST_SCALARS, Form
from .qr import Factors, grade
from .symmetry import rejoined

_FACTORISATIONS: dict[str, Callable[..., tuple[Any, Factors]]] = {
    "gram-schmidt": qr.array_gram_schmidt,
    "householder": qr.householder,
    "cholesky": by_cholesky,
    "lazy cholesky": functools.partial(by_cholesky, is_lazy=True),
    "cholesky by solves": functools.partial(by_cholesky, by_solves=True),
}


class _Guards(NamedTuple):
    """These are the units and partners that a survey found, each held as a state is."""

    unit: PyTree
    reciprocal: PyTree
    partner: PyTree
    matters: Array
    """This is true if the guards change anything, in any orbit of a batch."""


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ArraySpace(Space):
    """This space holds x as (n,) and Q as (k, n). The Jacobian only multiplies those k vectors."""

    n: int = _static()
    k: int = _static()
    dtype: np.dtype = _static()
    form: Form = _static()
    timing: Timing | None = None
    guards: _Guards | None = None
    is_quick: bool = dataclasses.field(default=False, metadata={"static": True})
    """A quick space takes only the form's `quick_passes`, and reports a frame that needed more."""

    @property
    def is_compact(self) -> bool:
        return self.form.is_compact

    @property
    def scan(self) -> Callable[..., Any]:
        """Return the `scan` for loops over these points, which keeps a batch along the lanes."""
        return lanes.scan if self.form.space in ("scalars", "lanes") else jax.lax.scan

    @property
    def avoids_waits(self) -> bool:
        return self.form.avoids_waits

    def _qr(self, P: PyTree, spare: PyTree) -> tuple[PyTree, Factors]:
        if self.is_quick:
            return by_cholesky(P, spare, self.form.keeps_R, True, passes=self.form.quick_passes)
        return _FACTORISATIONS[self.form.factor](P, spare, self.form.keeps_R)

    def pack(self, x: Any, Q: Any) -> Point:
        return Point(x, Q if self.k else ())

    def frame(self, point: Point) -> Float[Array, "k n"]:
        return xp.asarray(point.Q, self.dtype).reshape(self.k, self.n)

    def lift(self, function: VectorMap, point: Point) -> Point:
        if not self.k:
            return Point(function(point.x), ())
        push = jax.vmap(lambda q: jax.jvp(function, (point.x,), (q,)), out_axes=(None, 0))
        return Point(*push(point.Q))

    def per_vector(self, values: Any) -> PyTree:
        return values

    def no_growth(self) -> Growth:
        R = jnp.eye(self.k, dtype=self.dtype) if self.form.keeps_R else None
        zeros = self.per_vector(jnp.zeros(self.k, self.dtype))
        return Growth(zeros, zeros, R, jnp.int8(0), self.timing)

    def grown(self, growth: Growth, more: Growth) -> Growth:
        added = (self.per_vector(more.logs), self.per_vector(more.noise))
        logs, noise = jax.tree.map(operator.add, (growth.logs, growth.noise), added)
        R = None if growth.R is None else dot(more.R, growth.R)  # type: ignore[arg-type]
        timing = growth.timing.plus(more.timing.moments) if growth.timing and more.timing else None
        return Growth(logs, noise, R, growth.failure, timing or growth.timing).failing(more.failure)

    def units(self) -> Any:
        return 1.0 if self.guards is None else self.state(Point(self.guards.unit, ()))

    def _times(self, Q: PyTree, factors: PyTree) -> PyTree:
        """Scale the frame, unless all units are 1.

        The product adds half to a large frame's time.
        """
        assert self.guards is not None
        return only_if(self.guards.matters, lambda Q: Q * factors, Q)

    def in_units(self, Q: PyTree) -> PyTree:
        return Q if self.guards is None else self._times(Q, self.guards.reciprocal)

    def _guarded(self, point: Point, guards: _Guards) -> tuple[PyTree, PyTree]:
        """Return the state with its symmetry restored, and the frame in units."""
        x = point.x
        if guards.partner is not None:
            x = only_if(guards.matters, lambda x: rejoined(x, x[guards.partner]), x)
        return x, self.in_units(point.Q)

    def factor(self, point: Point) -> tuple[Point, Factors | None]:
        if not self.k:
            return point, None
        spare = self.pack(np.zeros(self.n), generic_frame(self.n, self.k).astype(self.dtype)).Q
        if self.guards is None:
            Q, factors = self._qr(point.Q, spare)
            return point._replace(Q=Q), factors
        x, Q = self._guarded(point, self.guards)
        Q, factors = self._qr(Q, spare)
        return point._replace(x=x, Q=self._times(Q, self.guards.unit)), factors

    def last_frame(self, point: Point) -> Float[Array, "k n"]:
        """Return the frame, made orthonormal to the last digits."""
        frame, unit = self.frame(point), self.units()
        may_be_skew = "cholesky" in self.form.factor
        return straightened(frame / unit) * unit if may_be_skew else frame

    def completed(self, point: Point) -> Point:
        """Return the point unchanged. `ScalarSpace` overrides this to rebuild the last vector."""
        return point

    def with_factors(
        self, growth: Growth, factors: Factors | None, may_collapse: Array | None = None
    ) -> Growth:
        if factors is None:
            return growth
        logs, noise = grade(factors)
        if may_collapse is not None:
            noise = qr.with_collapse(logs, noise, may_collapse)
        return self.grown(growth, Growth(logs, noise, factors.R, 0))

    def orthonormalise(
        self, point: Point, growth: Growth, may_collapse: Array | None = None
    ) -> tuple[Point, Growth]:
        point, factors = self.factor(point)
        return point, self.with_factors(noting_haste(growth, factors), factors, may_collapse)

    def log_lengths(self, point: Point) -> Float[Array, " k"]:
        """Return ln R_jj of the frame.

        This avoids LAPACK, since it is mapped over a step's stages.
        """
        P = self.frame(point) / self.units()
        spare: Any = generic_frame(self.n, self.k).astype(self.dtype)
        if self.n <= 8 and self.n * self.k <= MOST_SCALARS:
            factors = qr.scalar_gram_schmidt(tuple(map(tuple, P)), spare)[1]
        else:
            factors = qr.array_gram_schmidt(P, spare, keeps_R=False)[1]
        inverses = jnp.asarray(factors.inverses)
        return -log(jnp.where(inverses == 0, 1, inverses))

    def blurred(self, growth: Growth, blur: Float[Array, " k"]) -> Growth:
        logs, noise = jnp.asarray(growth.logs), jnp.asarray(growth.noise)
        return growth._replace(noise=self.per_vector(qr.with_blur(logs, noise, blur)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ScalarSpace(ArraySpace):
    """Every coordinate is a scalar of its own. XLA removes the stacking around a user's map."""

    def _qr(self, P: PyTree, spare: PyTree) -> tuple[PyTree, Factors]:
        return qr.scalar_gram_schmidt(P, spare)

    def pack(self, x: Any, Q: Any) -> Point:
        return Point(tuple(x), () if Q is None else tuple(map(tuple, Q)))

    def state(self, point: Point) -> Float[Array, " n"]:
        return xp.stack(point.x)

    def lift(self, function: VectorMap, point: Point) -> Point:
        def on_scalars(x: tuple[Array, ...]) -> tuple[Array, ...]:
            if self.form.space == "split scalars":
                return entry_by_entry(function, x)
            return tuple(function(jnp.stack(x)))

        if not self.k:
            return Point(on_scalars(point.x), ())
        # Forward mode, as in jacfwd, but with Q for the seeds and without a batch axis.
        x, jacobian_times = jax.linearize(on_scalars, point.x)
        return Point(x, tuple(map(jacobian_times, point.Q)))

    def per_vector(self, values: Any) -> PyTree:
        return tuple(values)

    def completed(self, point: Point) -> Point:
        """Compute the last vector anew if the others fix it, as in two or three dimensions.

        The loop then need not carry that vector, which a GPU would copy in each pass.
        """
        if not 1 < self.n == self.k <= 3:
            return point
        last = (qr.complete(self.in_units(point.Q[:-1])),)
        if self.guards is not None:
            last = self._times(last, self.guards.unit)
        return point._replace(Q=point.Q[:-1] + last)

    def _times(self, Q: PyTree, factors: PyTree) -> PyTree:
        return tuple(tuple(map(operator.mul, q, factors)) for q in Q)

    def in_units(self, Q: PyTree) -> PyTree:
        if self.guards is None:
            return Q
        return only_if(self.guards.matters, functools.partial(ArraySpace.in_units, self), Q)

    def _guarded(self, point: Point, guards: _Guards) -> tuple[PyTree, PyTree]:
        if guards.partner is None:
            return point.x, self.in_units(point.Q)

        def both(pair: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            x, Q = pair
            others = (jax.lax.select_n(p, *x[: i + 1]) for i, p in enumerate(guards.partner))
            return tuple(map(rejoined, x, others)), ArraySpace.in_units(self, Q)

        return only_if(guards.matters, both, (point.x, point.Q))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LaneSpace(ScalarSpace):
    """The state is scalars, and each vector is a small array, with a batch along its last axis."""

    def pack(self, x: Any, Q: Any) -> Point:
        return Point(tuple(x), () if Q is None else tuple(Q))

    def lift(self, function: VectorMap, point: Point) -> Point:
        explicit, values = lifted(function, self.state(point))

        def plain(values: Any, point: Point) -> Point:
            whole = Point(self.state(point), self.frame(point))
            return self.pack(*ArraySpace.lift(self, functools.partial(explicit, values), whole)[:2])

        def wide(size: int, axes: Any, values: Any, point: Point) -> Point:
            def on_scalars(values: Any, x: tuple[Array, ...]) -> tuple[Array, ...]:
                return entry_by_entry(functools.partial(explicit, values), x)

            x, Q, _ = lanes.batched(point, axes[1], size)
            on_lanes = functools.partial(jax.vmap(on_scalars, (axes[0], 0)), values)
            image, jacobian_times = jax.linearize(on_lanes, x)
            return Point(image, tuple(jnp.stack(jacobian_times(tuple(q))) for q in Q))

        return lanes.either(plain, wide, values, point._replace(memory=()))

    def _times(self, Q: PyTree, factors: PyTree) -> PyTree:
        def plain(Q: PyTree, factors: PyTree) -> PyTree:
            return tuple(q * jnp.stack(factors) for q in Q)

        def wide(size: int, axes: Any, *both: PyTree) -> PyTree:
            return plain(*lanes.batched(both, axes, size))

        return lanes.either(plain, wide, Q, factors)

    def _guarded(self, point: Point, guards: _Guards) -> tuple[PyTree, PyTree]:
        """Rescale the frame even if all units are 1, since a branch to skip that would copy it."""
        x, _ = super()._guarded(point._replace(Q=()), guards)
        return x, ArraySpace.in_units(self, point.Q)

    def _qr(self, P: PyTree, spare: PyTree) -> tuple[PyTree, Factors]:
        spare = np.stack(spare)

        def plain(P: PyTree) -> tuple[PyTree, Factors]:
            Q, factors = qr.array_gram_schmidt(jnp.stack(P), spare, self.form.keeps_R)
            return tuple(Q), factors._replace(inverses=tuple(factors.inverses))

        def wide(size: int, axes: Any, P: PyTree) -> tuple[PyTree, Factors]:
            Q, factors = qr.lane_gram_schmidt(once(lanes.batched(P, axes[0], size)), spare)
            return Q, factors if self.form.keeps_R else factors._replace(R=None)

        return lanes.either(plain, wide, P)


def noting_haste(growth: Growth, factors: Factors | None) -> Growth:
    """Return `growth`, marked as `UNSETTLED` if these factors needed more passes."""
    if factors is None or factors.is_unsettled is None:
        return growth
    return growth.failing(jnp.int8(UNSETTLED) * factors.is_unsettled)


def space_for(problem: Problem, form: Form) -> ArraySpace:
    """Return the space that holds and factors the frame of `problem` in that form."""
    n = problem.layout.size
    kind = {"arrays": ArraySpace, "lanes": LaneSpace}.get(form.space, ScalarSpace)
    space = kind(n, problem.k, problem.layout.dtype, form, problem.timing)
    if problem.unit is None:
        return space
    matters = xp.any(problem.unit != 1)
    if problem.partner is not None:
        matters |= xp.any(problem.partner != np.arange(n))
    parts = (problem.unit, 1 / problem.unit, problem.partner)
    unit, reciprocal, partner = (p if p is None else space.pack(p, None).x for p in parts)
    guards = _Guards(unit, reciprocal, partner, xp.in_any_orbit(matters))
    return dataclasses.replace(space, guards=guards)


@functools.lru_cache(maxsize=8)
def generic_frame(n: int, k: int) -> Float[np.ndarray, "k n"]:
    """Return fixed orthonormal vectors in general position. The first ones do not depend on k.

    Coordinate axes would miss the top exponent of a triangular map.
    """
    return straightened(np.random.RandomState(1968).standard_normal((k, n)))

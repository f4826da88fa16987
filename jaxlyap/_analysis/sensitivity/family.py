"""A problem as a function of one vector of its parameters, and a run's derivative by that."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int, PyTree

from ..._backend.batching import pinned
from ..._base import xp
from ..._dynamics.parameters import parameters_of, split, with_parameters
from ..._dynamics.problem import Problem
from ..._engine import loop


class Family(NamedTuple):
    problem: Problem
    selected: tuple[bool, ...]
    """Which of its parameters vary."""

    @property
    def packed(self) -> tuple[Float[Array, " p"], xp.Packing]:
        return xp.pack(split(parameters_of(self.problem), self.selected)[0])

    @property
    def theta(self) -> Float[Array, " p"]:
        return self.packed[0]

    def at(self, theta: Float[Array, " p"]) -> Problem:
        fixed = split(parameters_of(self.problem), self.selected)[1]
        return with_parameters(self.problem, eqx.combine(self.packed[1].unpack(theta), fixed))


def _moving(carry: loop.Carry) -> PyTree:
    """All of a carry that a parameter reaches, and that reaches the exponents."""
    return carry.orbit.point.x, carry.orbit.point.Q, carry.total.sums.series


def _with_moving(carry: loop.Carry, moving: PyTree) -> loop.Carry:
    orbit = carry.orbit._replace(point=carry.orbit.point._replace(x=moving[0], Q=moving[1]))
    total = dataclasses.replace(carry.total, sums=carry.total.sums._replace(series=moving[2]))
    return carry._replace(orbit=orbit, total=total)


class Carry(NamedTuple):
    t: Int[Array, ""]
    own: loop.Carry
    slopes: PyTree
    """Of what moves, with a last axis of parameters."""


class Differentiated(NamedTuple):
    """Forward mode on a run of the accumulator, so that the contrasts judge the derivative too."""

    run: loop.Run
    selected: tuple[bool, ...]

    @property
    def stop(self) -> Any:
        return self.run.stop

    def segment(self, t: int, chunks: int) -> tuple["Differentiated", int]:
        run, turns = self.run.segment(t, chunks)
        return self._replace(run=run), turns

    def begin(self) -> Carry:
        own, count = self.run.begin(), len(Family(self.run.problem, self.selected).theta)
        zeros = jax.tree.map(lambda leaf: xp.zeros((*leaf.shape, count), leaf.dtype), _moving(own))
        return Carry(own.t, own, pinned(zeros, self))

    def advance(self, carry: Carry, until: Any) -> Carry:
        family, own = Family(self.run.problem, self.selected), carry.own._replace(t=carry.t)

        def onward(theta: Array, moving: PyTree) -> tuple[PyTree, loop.Carry]:
            run = self.run._replace(problem=family.at(theta))
            after = run.advance(_with_moving(own, moving), until)
            return _moving(after), after

        def along(direction: Array, slopes: PyTree) -> tuple[PyTree, loop.Carry]:
            return jax.jvp(onward, (theta, _moving(own)), (direction, slopes), has_aux=True)[1:]

        theta = family.theta
        slopes, after = jax.vmap(along, -1, (-1, None))(
            xp.eye(len(theta), dtype=theta.dtype), carry.slopes
        )
        return Carry(after.t, after, slopes)

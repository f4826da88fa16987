"""A system with its start, ready to compile. From here on there is no code of the user's."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._backend import tuning
from .._base import xp
from .._tracing import walk
from .._tracing.program import Program
from .._tracing.staged import shapes_of
from .._tracing.traced import plain
from .points import Call, Space
from .state import Layout
from .stepper import Stepper
from .timing import Timing
from .traits import Findings, Traits


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A map with its start: everything that decides an orbit."""

    stepper: Stepper
    x0: Float[Array, " n"]
    params: list[Array]
    """The arrays in the user's parameters. All else about those is in the stepper's traces."""
    inputs: list[Array]
    """The arrays in the user's inputs, each with a leading axis of steps."""
    frame: Float[Array, "n k"] | None
    start: Int[Array, ""]
    layout: Layout = dataclasses.field(metadata={"static": True})
    k: int = dataclasses.field(metadata={"static": True})
    every: int = dataclasses.field(metadata={"static": True})
    """The user's steps between QR factorisations. The engine takes that many as one."""
    length: Int[Array, ""]
    """How many of the engine's steps the analysis will take. It only affects choices of speed."""
    first_input: Int[Array, ""] | None = None
    """The entry of the inputs that the first step reads, if not the first."""
    unit: Float[Array, " n"] | None = None
    """The unit in which tangent vectors measure each coordinate, or None for the user's own."""
    partner: Int[Array, " n"] | None = None
    """For each coordinate, the place of one that a symmetry keeps equal to it, or its own place."""
    timing: Timing | None = None
    """What each step is to time, with its moments all zero. None if nothing is timed."""
    is_dithered: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether each state is moved by a few roundings, so that the orbit closes no cycle."""
    may_skew: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether only sums of stretches matter, so that the frame need only be nearly orthonormal."""
    checks_jacobian: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether the witness is to check the Jacobian after the run."""
    is_watched: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether this is the witness's own run, in which each step looks out for a jump."""

    @property
    def traits(self) -> Traits:
        return self.stepper._traits

    @property
    def findings(self) -> Findings:
        return shapes_of(_findings, self.equations_only())

    @property
    def dimension(self) -> int:
        """Return how many exponents the system has."""
        return self.layout.size - self.traits.constraints

    @property
    def duration(self) -> Float[Array, ""]:
        """The time that one of the engine's steps stands for."""
        duration = xp.asarray(self.stepper._duration, self.layout.dtype)
        return duration if self.every == 1 else duration * self.every

    @property
    def is_driven(self) -> bool:
        """Whether the system is driven by inputs or by noise."""
        return bool(self.inputs) or self.traits.has_noise

    @property
    def is_forced_map(self) -> bool:
        """Whether it is a map whose steps may differ, as when it calls a forced or noisy flow."""
        if not self.traits.is_map:
            return False
        declared = self.traits.reads_clock
        return self.findings.is_forced if declared is None else declared

    @property
    def follows_jumps(self) -> bool:
        """Whether it is a flow whose steps stop for switches or events."""
        return self.traits.is_flow and self.findings.follows_jumps

    @property
    def clock(self) -> Literal["discrete", "autonomous", "forced"]:
        """Say how time enters the system. If "autonomous", one exponent is that of the motion."""
        traits = self.traits
        if self.is_driven or self.is_forced_map or (traits.is_flow and self.findings.is_forced):
            return "forced"
        return "autonomous" if traits.is_flow or traits.has_history else "discrete"

    def call(self, clock: Any = None) -> Call:
        """Return a call with no tangent vectors, by default at the first step."""
        clock = self.start if clock is None else clock
        return Call(Space(), self.layout, self.params, [leaf[0] for leaf in self.inputs], clock)

    def local_rule(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """Return the velocity of a flow at `x`, or else the image of `x`, at the first step."""
        return self.stepper._local_rule(x, self.call())

    def over(self, time: ArrayLike) -> "Problem":
        """Return the problem with a step of that length, if it is a flow."""
        return dataclasses.replace(self, stepper=self.stepper._over(time))

    def onward(self, x: Array, frame: Array | None, taken: Any, steps: Any) -> "Problem":
        """Go on from where `taken` steps have led, with the inputs of the last `steps` of them."""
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
        """Yield each operation of the user's functions, with about how often it is carried out."""
        return (op for body in self._bodies for top in body.operations for op in walk.within(top))

    @property
    def is_heavy(self) -> bool:
        """Whether it is a map whose step is slow to compile."""
        beyond = itertools.islice(self._operations(), tuning.HEAVY, None)
        return self.traits.is_map and any(beyond)

    @property
    def is_one_formula(self) -> bool:
        """Whether one of the engine's steps has no loop of ours in it."""
        return self.traits.is_one_formula and self.every == 1

    @property
    def has_loops(self) -> bool:
        """Whether there is any loop within one of the engine's steps."""
        return not self.is_one_formula or any(repeats > 1 for _, repeats in self._operations())

    @property
    def step_work(self) -> float:
        return self.traits.evaluations * sum(map(walk.work, self._bodies))

    @property
    def work(self) -> float:
        """Roughly how many numbers the analysis computes."""
        own = self.layout.size * self.k + 20  # The QR; then a logarithm and the sums.
        return int(self.length) * (self.k + 1) * (self.every * self.step_work + own)

    def without_gradient(self) -> "Problem":
        return xp.stop_gradient(self)

    def without_tangents(self) -> "Problem":
        """Return the problem for a check that follows the state alone."""
        return dataclasses.replace(
            self, k=0, frame=None, unit=None, partner=None, timing=None, may_skew=False
        )

    def inputs_of(self, t: Int[Array, "*step"]) -> list[Array]:
        """Return the inputs of the engine's steps `t`, with an axis for `every`.

        Past the end of the inputs, the last entry is repeated.
        """
        first = 0 if self.first_input is None else self.first_input
        places = first + t[..., None] * self.every + np.arange(self.every)
        return [xp.take(leaf, xp.minimum(places, len(leaf) - 1)) for leaf in self.inputs]

    def equations_only(self, first: int = 0, steps: int = 1) -> "Problem":
        """Keep only what those steps need, so that one program serves every start and length."""
        unneeded: Any = {"x0": None, "frame": None, "length": None, "checks_jacobian": False}
        bare = dataclasses.replace(self, **unneeded)
        if not self.inputs or not xp.is_on_host():
            return bare
        inputs = self.inputs_of(first + xp.arange(steps))
        inputs = [leaf.reshape(-1, *leaf.shape[2:]) for leaf in inputs]
        return dataclasses.replace(bare, inputs=inputs, first_input=xp.asarray(-first * self.every))


def _findings(problem: Problem) -> Findings:
    x = jnp.zeros(problem.layout.size, problem.layout.dtype)
    return plain(problem.stepper)._findings(x, problem.call())


def steps_differ(problem: Problem, x: Float[Array, " n"]) -> Bool[Array, ""]:
    """Whether the equations at `x` change from step to step, as they do under noise or forcing.

    They do not if `dt` is a period of all the forcing.
    """

    def rule(clock: Array) -> Array:
        return dataclasses.replace(problem, start=clock).local_rule(x)

    first, *later = jax.lax.map(rule, np.array([0, 1, 2, 101]))
    allowed = np.finfo(x.dtype).eps ** 0.4 * (abs(first) + abs(x))
    return jnp.any(jnp.stack([abs(one - first) > allowed for one in later]))

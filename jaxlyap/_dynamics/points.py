"""A state with its tangent vectors, and what one step takes and gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .state import Layout, Vector
from .timing import Change, Timing

VectorMap = Callable[[Vector], Vector]


UNSETTLED = -1
"""This failure says that a frame was factored too hastily, and that the loop must try again."""


class Point(NamedTuple):
    """A state and its tangent vectors, held in whatever way their `Space` has chosen."""

    x: PyTree
    Q: PyTree
    memory: PyTree = ()
    """What a stepper has learnt that makes it faster, such as the length of its steps."""


class Growth(NamedTuple):
    """What the QR factorisations have taken out of the tangent vectors during one step."""

    logs: PyTree
    """The stretches ln R_jj. One is only a guess where `noise` marks its vector as lost."""
    noise: PyTree
    """An estimate of the numerical error of each stretch."""
    R: Float[Array, "k k"] | None
    """The product of the triangular factors, if the space keeps it."""
    failure: Int[ArrayLike, ""]
    """The code of a `Status` if the step itself failed, `UNSETTLED`, or otherwise 0."""
    timing: Timing | None = None
    """When within the step things happened, if the analysis has asked for that."""

    def failing(self, code: Int[ArrayLike, ""]) -> "Growth":
        """Return this growth with `code` as its failure, unless it already has one."""
        return self._replace(failure=jnp.where(self.failure != 0, self.failure, code))

    def unless_failed(self, x: PyTree) -> PyTree:
        """Return the state `x`, or NaN once the step has failed."""
        return jax.tree.map(
            lambda leaf: jnp.where(jnp.less_equal(self.failure, 0), leaf, jnp.nan), x
        )


class Space:
    """The operations on points that a stepper may use.

    This base class carries no tangent vectors, and serves to follow a state alone. The subclasses
    in `_engine/spaces.py` carry a frame.
    """

    @property
    def is_compact(self) -> bool:
        """Whether an integrator should loop over its stages, and so compile the field only once."""
        return False

    @property
    def avoids_waits(self) -> bool:
        """Whether each test of a loop's end makes the device wait, so that it should have few."""
        return False

    def pack(self, x: Any, Q: Any) -> Point:
        """Make a point of a state vector and of tangent vectors, which are the rows of `Q`."""
        return Point(x, ())

    def state(self, point: Point) -> Float[Array, " n"]:
        return point.x

    def lift(self, function: VectorMap, point: Point) -> Point:
        """Take the point (x, Q) to (function(x), Dfunction(x) Q)."""
        return Point(function(point.x), ())

    def frame(self, point: Point) -> Float[Array, "k n"]:
        return jnp.zeros((0, len(point.x)), point.x.dtype)

    def no_growth(self) -> Growth:
        return Growth((), (), None, jnp.int8(0))

    def grown(self, growth: Growth, more: Growth) -> Growth:
        """Add `more` to `growth`. The logs and noise of `more` may be arrays in any space."""
        return growth

    def units(self) -> Float[ArrayLike, "#n"]:
        """The frame is orthonormal once each coordinate is divided by its unit."""
        return 1.0

    def in_units(self, Q: PyTree) -> PyTree:
        return Q

    def orthonormalise(
        self, point: Point, growth: Growth, may_collapse: Array | None = None
    ) -> tuple[Point, Growth]:
        """Factor the frame, and add what that takes out of it to `growth`.

        If `may_collapse` holds, a vector that has vanished is taken to have done so exactly.
        """
        return point, growth

    def log_lengths(self, point: Point) -> Float[Array, " k"]:
        """Return the ln R_jj that a factorisation would give, for a well-conditioned frame."""
        return jnp.zeros(0, point.x.dtype)

    def blurred(self, growth: Growth, blur: Float[Array, " k"]) -> Growth:
        """Add to the noise of one factorisation, whose vectors were off by `blur`."""
        return growth

    def timed_change(self, before: tuple[Point, Growth], after: tuple[Point, Growth]) -> Change:
        """Return how much of what is timed has happened between two factorisations."""
        assert before[1].timing is not None
        if before[1].timing.turns is None:
            return jnp.asarray(after[1].logs) - jnp.asarray(before[1].logs)
        return self.state(after[0]) - self.state(before[0])


class Call(NamedTuple):
    """What a step needs besides its point."""

    space: Space
    layout: Layout
    params: list[Array]
    """The arrays in the user's `params`."""
    inputs: list[Array]
    """The arrays in this step's input."""
    clock: Int[ArrayLike, ""]
    """The number of steps already taken."""
    is_watched: bool = False
    """Whether to look for a jump in the field even if its trace shows none."""

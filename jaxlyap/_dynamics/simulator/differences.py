"""Products with a Jacobian by central differences, and the choice of their size.

Everything here is in units of each coordinate's scale, and a direction's largest entry is about 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base import xp
from ..._base.leaves import scattered
from ..stepper import VectorMap

Rows = Float[Array, "m n"]

_SIZES = 10.0 ** -np.arange(1, 10)
_JUMP = 10
"""One side has crossed a jump if its difference is so many times the other's."""
_APART = 0.3
"""Two slopes that differ by this share contradict each other."""
_BESIDE = np.array([0.71, -1.13, 1.91, -2.83])
_ROUGHEST = 0.03
"""More than this share of a slope is a kink, which shows in the steps that meet it."""
_FEWEST_STEPS, _MOST_STEPS = 4, 64
"""Between two choices of the size."""


class Slopes(NamedTuple):
    values: Rows
    bend: Float[Array, " m"]
    """The error that shows in how the two sides differ, as they do at a kink."""
    is_whole: Bool[Array, " m"]
    """Whether both sides were used."""


def _largest(rows: Array) -> Array:
    return jnp.max(abs(rows), axis=-1)


def slopes(each: VectorMap, x: Array, image: Array, directions: Rows, sizes: Array) -> Slopes:
    """`each` maps rows of states. A side that wraps an angle or leaves the domain is left out."""
    offsets = sizes[:, None] * directions
    ahead, behind = jnp.split(each(jnp.concatenate([x + offsets, x - offsets])) - image, 2)
    sides = jnp.stack([ahead, -behind]) / sizes[:, None]
    lengths = jnp.where(jnp.isnan(sides), np.inf, abs(sides))
    shorter = jnp.where(lengths[0] < lengths[1], sides[0], sides[1])
    gain = jnp.maximum(_largest(shorter), 1)
    is_whole = jnp.max(lengths, axis=0) <= _JUMP * gain[:, None]
    gap = _largest(jnp.where(is_whole, sides[0] - sides[1], 0))
    values, is_whole = jnp.where(is_whole, sides.mean(axis=0), shorter), is_whole.all(axis=1)
    return Slopes(values, gap**2 / (4 * gain + gap) + ~is_whole * sizes * gain, is_whole)


class Choice(NamedTuple):
    size: Float[Array, ""]
    miss: Float[Array, ""]
    """How far off a slope at that size may be."""
    roughness: Float[Array, ""]
    """How far the model is from smooth over a hundredth of its scale, as an adaptive solver is."""


def _roughness(ladder: Slopes, chosen: Array, miss: Array) -> Array:
    """What curvature at the size 1e-3 does not explain of the slope at 1e-2."""
    best, size = ladder.values[chosen], jnp.asarray(_SIZES, miss.dtype)[chosen]
    wide, narrow, gain = ladder.values[1] - best, ladder.values[2] - best, _largest(best)
    explained = 10 * _largest(wide) ** 2 / gain + 100 * miss * (1 + size / 1e-3)
    rest = jnp.clip(_largest(wide - 100 * narrow) - explained, 0, _ROUGHEST * gain)
    return jnp.where((size < 5e-4) & ladder.is_whole[1], xp.finite(rest), 0)


def choose_size(each: VectorMap, x: Array, image: Array) -> Choice:
    """The size at which a difference agrees best with the next wider one.

    Curvature spoils large ones and the model's noise small ones. Below the noise there may be
    agreement again, as on one tread of a staircase, so the first best from the top counts. But
    fine structure that is smooth, and different a little way off, belongs to the model.
    """
    direction = (scattered(len(x)) + 2 * np.sign(scattered(len(x)))).astype(x.dtype) / 3.1
    sizes = jnp.asarray(_SIZES, x.dtype)
    ladder = slopes(each, x, image, jnp.tile(direction, (len(sizes), 1)), sizes)
    wider, found, sizes = ladder.values[:-1], ladder.values[1:], sizes[1:]
    # A kink nearby would spoil a large size, so it counts against one even on a straight piece.
    misses = _largest(wider - found) + 10 * sizes**2 * _largest(found)
    misses += np.finfo(x.dtype).eps / sizes * (1 + _largest(image))
    misses = jnp.where(jnp.isnan(misses), np.inf, misses)
    # A map that barely moves has all its content in how it differs from the identity.
    content = jnp.minimum(_largest(found), _largest(found - direction))
    is_dip = (misses <= jnp.append(misses[1:], np.inf)) & (misses < _APART * content)
    fine = jnp.argmin(misses)
    coarse = jnp.where(jnp.any(is_dip), jnp.argmax(is_dip), fine)

    middles = sizes[coarse] * _BESIDE.astype(x.dtype)
    offsets = jnp.concatenate([middles + sizes[fine], middles - sizes[fine]])
    beside = jnp.subtract(*jnp.split(each(x + offsets[:, None] * direction), 2)) / (2 * sizes[fine])
    gap = _largest(found[coarse] - found[fine])
    is_like = [jnp.max(abs(beside - found[i])) < _APART * gap for i in (coarse, fine)]
    chosen = jnp.where((gap > 3 * misses[coarse]) & (is_like[0] | is_like[1]), coarse, fine)
    return Choice(sizes[chosen], misses[chosen], _roughness(ladder, chosen + 1, misses[chosen]))


class Sizing(NamedTuple):
    """What a run remembers from step to step."""

    reach: Float[Array, " n"]
    """The largest that each coordinate has been."""
    choice: Choice
    roughness: Float[Array, ""]
    """That of the choice before. It counts only if it shows twice, as a kink seldom does."""
    steps: Int[Array, ""]
    due: Int[Array, ""]
    """The step at which to choose again."""

    @classmethod
    def first(cls, x: Float[Array, " n"]) -> "Sizing":
        unknown, zero = xp.zeros((), x.dtype) + np.inf, xp.zeros((), np.int32)
        return cls(abs(x), Choice(unknown, unknown, unknown), unknown, zero, zero)

    @property
    def miss(self) -> Float[Array, ""]:
        return self.choice.miss + jnp.minimum(self.roughness, self.choice.roughness)

    def renewed(self, each: VectorMap, x: Array, image: Array) -> "Sizing":
        def anew() -> Sizing:
            due = self.steps + jnp.clip(self.steps, _FEWEST_STEPS, _MOST_STEPS)
            choice = choose_size(each, x, image)
            return self._replace(choice=choice, roughness=self.choice.roughness, due=due)

        is_due = self.steps >= self.due
        return xp.choose(is_due, xp.if_any_orbit(is_due, anew, self), self)

    def after(self, bend: Array) -> "Sizing":
        """A step that bends far more than was expected brings the next choice forward."""
        soon = jnp.minimum(self.due, self.steps + _FEWEST_STEPS)
        due = jnp.where(bend > 30 * self.miss, soon, self.due)
        return self._replace(steps=self.steps + 1, due=due)

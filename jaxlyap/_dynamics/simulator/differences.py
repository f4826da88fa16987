"""Products with a Jacobian by central differences.

Everything here is in units of each coordinate's scale, and a direction's largest entry is about 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base import xp
from ..points import VectorMap

Rows = Float[Array, "m n"]

_JUMP = 10
"""One side has crossed a jump if its difference is so many times the other's."""
CLEARANCE = 1.5
"""How far a centre is moved from the edge of the orbit's range, in sizes of the difference."""


class Slopes(NamedTuple):
    values: Rows
    bend: Float[Array, " m"]
    """The error that shows in how the two sides differ, as they do at a kink."""
    is_whole: Bool[Array, " m"]
    """Whether both sides were used."""
    sides: Float[Array, "2 m n"]
    """The forward and the backward differences."""


def largest(rows: Array) -> Array:
    return jnp.max(abs(rows), axis=-1)


def slopes(each: VectorMap, x: Array, image: Array, directions: Rows, sizes: Array) -> Slopes:
    """`each` maps rows of states. A side that wraps an angle or leaves the domain is left out."""
    offsets = sizes[:, None] * directions
    ahead, behind = jnp.split(each(jnp.concatenate([x + offsets, x - offsets])) - image, 2)
    sides = jnp.stack([ahead, -behind]) / sizes[:, None]
    lengths = jnp.where(jnp.isnan(sides), np.inf, abs(sides))
    shorter = jnp.where(lengths[0] < lengths[1], sides[0], sides[1])
    gain = jnp.maximum(largest(shorter), 1)
    is_whole = jnp.max(lengths, axis=0) <= _JUMP * gain[:, None]
    gap = largest(jnp.where(is_whole, sides[0] - sides[1], 0))
    values, is_whole = jnp.where(is_whole, sides.mean(axis=0), shorter), is_whole.all(axis=1)
    return Slopes(values, gap**2 / (4 * gain + gap) + ~is_whole * sizes * gain, is_whole, sides)


def from_inside(
    each: VectorMap,
    x: Array,
    inward: Array,
    directions: Rows,
    sizes: Array,
    found: Slopes,
    noise: Array,
) -> Slopes:
    """Return the slopes on the `inward` side of a kink at `x`, if they bend less than `found`.

    That is where an orbit ends up if it nears a bound at which the model clips it. The slopes are
    taken a little way in and twice as far, and extrapolated back to `x`. A bend that is under the
    `noise` of the slopes does not count against them.
    """
    centres = x + np.array([[1], [2]], x.dtype) * (CLEARANCE * jnp.max(sizes) * inward)[None]
    pairs = zip(centres, each(centres), strict=True)
    near, far = (slopes(each, centre, image, directions, sizes) for centre, image in pairs)
    change, gain = largest(near.values - far.values), jnp.maximum(largest(near.values), 1)
    bend = 2 * near.bend + far.bend + change**2 / gain
    is_better = bend < found.bend + noise
    values = jnp.where(is_better[:, None], 2 * near.values - far.values, found.values)
    return found._replace(values=values, bend=xp.choose(is_better, bend, found.bend))

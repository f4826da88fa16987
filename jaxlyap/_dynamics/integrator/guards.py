"""Telling a guard from a narrow switch, by whether the field jumps there.

The two are written alike: `where(abs(u) < 1e-6, 1, u / expm1(u))` only avoids 0/0, but Karnopp's
band of sticking friction changes the force. So the field is read in the middle of each narrow band,
and on both sides. The answer shapes the compiled program, so it must not depend on the parameters,
and arbitrary numbers stand in for them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base import internals
from ..._base.checks import is_traced
from ..._base.leaves import is_key, scattered
from ..._base.xp import finite
from ..._tracing.signature import NARROW
from ..._tracing.staged import call_light
from ..._tracing.traced import Traced, arrays_of
from ..state import Layout
from ..stepper import Usage
from .switches import Switches

_NEWTON_STEPS = 60
_REACHES = 1e-5 * 2.0 ** np.arange(20)


def _jumps_in_band(switches: Switches, start: Float[Array, " n"], index: int) -> Bool[Array, ""]:
    def magnitudes(x: Array) -> Array:
        return switches.magnitudes(0 * x[0], x)[index].ravel()

    entry, width = jnp.argmax(magnitudes(start)), switches.found.bands[index][1]
    # Reverse mode cannot pass a while loop, and forward mode is slow for a large state.
    gradient: Any = jax.jacfwd if len(start) <= 256 else jax.grad

    def closer(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, normal = carry
        slope, size = gradient(lambda x: (magnitudes(x)[entry],) * 2, has_aux=True)(x)
        move = finite(size * slope / jnp.sum(slope**2))
        return x - move, jnp.where(size > width, slope / jnp.linalg.norm(slope), normal)

    middle, normal = jax.lax.fori_loop(0, _NEWTON_STEPS, closer, (start, 0 * start))
    reaches = jnp.asarray(_REACHES, start.dtype)
    sizes = jax.vmap(lambda reach: magnitudes(middle + reach * normal)[entry])(reaches)
    offsets = reaches[jnp.argmax(sizes > 1.1 * width)] * jnp.array([0, 1, -1, 8, -8], start.dtype)
    values = jax.vmap(lambda s: switches.as_written(0 * s, middle + s * normal))(offsets)
    inside, near, far = values[0], values[1:3], values[3:]
    rounding = jnp.finfo(start.dtype).eps ** 0.4 * abs(inside)
    return jnp.any(abs(near - inside) > 2 * abs(far - near) + rounding)


def _any_jumps(field: Traced, layout: Layout, others: list[Array]) -> Bool[Array, ""]:
    def slope(_: Array, both: Array) -> tuple[Array, list[Array]]:
        """Of the time and the state as one vector, since a band may be in either."""
        return jnp.asarray(layout.flatten(field(both[0], layout.unflatten(both[1:]), others))), []

    start = jnp.asarray(_arbitrary(jax.ShapeDtypeStruct((1 + layout.size,), layout.dtype), 0))
    switches = Switches(slope, start)
    wide = [index for index, (_, width) in enumerate(switches.found.bands) if width > 0]
    return jnp.any(jnp.array([_jumps_in_band(switches, start, index) for index in wide], bool))


def _arbitrary(like: Any, seed: int) -> Any:
    if is_key(like) or not jnp.issubdtype(like.dtype, jnp.inexact):
        return jnp.zeros(like.shape, like.dtype)
    numbers = 1 + scattered(seed + int(np.prod(like.shape)))[seed:] / 3
    return numbers.reshape(like.shape).astype(like.dtype)


def has_narrow_jump(field: Traced, usage: Usage) -> bool:
    """Whether any of its narrow bands is no guard."""
    if not any(s and s.is_fixed and 0 < abs(s.value) <= NARROW for s in field.program.slots):
        return False
    with internals.eval_context():
        given = field.fields, arrays_of((usage.params, usage.inputs))
        fields, others = ([_arbitrary(a, 7 * i + 3) for i, a in enumerate(part)] for part in given)
        arrays = [_arbitrary(a, 5) if is_traced(a) else a for a in field.captured.arrays]
        field = Traced(field.program, fields, field.captured._replace(arrays=arrays), None)
        return bool(call_light(_any_jumps, field, usage.layout, others))

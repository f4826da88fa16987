"""Each operation that jumps or has a kink, written in terms of two decisions."""

from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._base.internals import Operation


class Decide(Protocol):
    def below(self, a: Any, b: Any, or_equal: bool = False) -> Array:
        """a < b, or a <= b."""

    def floor(self, a: Array) -> Array: ...


def _pick(condition: Array, chosen: Any, otherwise: Any) -> Array:
    return jnp.where(condition, chosen, otherwise)


def _truncated(decide: Decide, a: Array) -> Array:
    return decide.floor(a) + decide.below(a, 0).astype(a.dtype)


def _remainder(decide: Decide, a: Array, b: Array) -> Array:
    rest = a - _truncated(decide, a / b) * b
    # jnp.mod treats a remainder of exactly 0 as a third case, on neither side of the jump.
    return rest + (rest == 0).astype(rest.dtype) * jnp.finfo(rest.dtype).tiny


def _bits(decide: Decide, a: Array, new_dtype: Any) -> Array:
    """How jnp.signbit and jnp.copysign read a sign."""
    sign = jnp.array(-0.0, a.dtype).view(new_dtype)
    bits = lax.bitcast_convert_type(a, new_dtype)
    return _pick(decide.below(a, 0), bits | sign, bits & ~sign)


def _angle(decide: Decide, y: Array, x: Array) -> Array:
    """Continued past its cut, for as long as the side of y is frozen."""
    laps = (y < 0).astype(y.dtype) - decide.below(y, 0).astype(y.dtype)
    return jnp.arctan2(y, x) + 2 * np.pi * laps * (x < 0)


def _place_of_most(decide: Decide, a: Array, axes: tuple[int], index_dtype: Any) -> Array:
    best, *others = jnp.moveaxis(a, axes[0], 0)
    place = jnp.zeros(best.shape, index_dtype)
    for index, other in enumerate(others, 1):
        is_more = decide.below(best, other)
        best, place = _pick(is_more, other, best), _pick(is_more, index, place)
    return place


def _most(decide: Decide, a: Array, b: Array) -> Array:
    return _pick(decide.below(a, b), b, a)


def _least(decide: Decide, a: Array, b: Array) -> Array:
    return _pick(decide.below(b, a), b, a)


Rule = Callable[..., Array]
"""Takes a `Decide`, then the operands and the settings of the operation."""

COMPARISONS: dict[str, Rule] = {
    "lt": lambda d, a, b: d.below(a, b),
    "le": lambda d, a, b: d.below(a, b, True),
    "gt": lambda d, a, b: d.below(b, a),
    "ge": lambda d, a, b: d.below(b, a, True),
    "lt_to": lambda d, a, b: d.below(a, b),
    "le_to": lambda d, a, b: d.below(a, b, True),
}
JUMPS: dict[str, Rule] = COMPARISONS | {
    "sign": lambda d, a: 1 - 2 * d.below(a, 0).astype(a.dtype),
    "floor": lambda d, a: d.floor(a),
    "ceil": lambda d, a: -d.floor(-a),
    "round": lambda d, a, **_: d.floor(a + 0.5),
    "rem": _remainder,
    "atan2": _angle,
    "convert_element_type": lambda d, a, new_dtype, **_: _truncated(d, a).astype(new_dtype),
    "bitcast_convert_type": _bits,
    "argmax": _place_of_most,
    "argmin": lambda d, a, **settings: _place_of_most(d, -a, **settings),
}
KINKS: dict[str, Rule] = {
    "abs": lambda d, a: _pick(d.below(a, 0), -a, a),
    "max": _most,
    "min": _least,
    "clamp": lambda d, low, a, high: _least(d, _most(d, a, low), high),
}


def is_switch(eqn: Operation) -> bool:
    """Whether the operation would be one, if its operands varied."""
    name = eqn.primitive.name
    if name not in JUMPS and name not in KINKS:
        return False
    dtype = eqn.invars[0].aval.dtype  # type: ignore[attr-defined]
    if not jnp.issubdtype(dtype, jnp.floating):
        return False
    new = eqn.params.get("new_dtype")
    if new is None:
        return True
    is_cut = name == "bitcast_convert_type" and np.dtype(new).itemsize != dtype.itemsize
    return jnp.issubdtype(new, jnp.integer) and not is_cut

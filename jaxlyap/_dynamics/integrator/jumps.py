"""Each operation that jumps or has a kink, written in terms of three decisions."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._base.internals import Operation

_MOST_RANKED = 16
"""Ranking takes a decision for each pair. A longer array is left to the witness."""


class Decide(Protocol):
    def below(self, a: Any, b: Any, or_equal: bool = False) -> Array:
        """a < b, or a <= b."""

    def floor(self, a: Array) -> Array: ...

    def equal(self, a: Any, b: Any) -> Array:
        """a == b, where that can change only along with another decision."""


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


def _log(decide: Decide, z: Array, **_: Any) -> Array:
    return lax.complex(jnp.log(abs(z)), _angle(decide, z.imag, z.real))


def _in_order(decide: Decide, keys: Array, arrays: Sequence[Array], axis: int) -> list[Array]:
    """`arrays` by rising `keys`. Equal keys keep their order."""
    keys, size = jnp.moveaxis(keys, axis, -1), keys.shape[axis]
    earlier, later = np.triu_indices(size, 1)
    swaps = decide.below(keys[..., later], keys[..., earlier])
    losers = jnp.where(swaps, earlier, later)
    ranks = jnp.sum(losers[..., None] == jnp.arange(size)[(None,) * losers.ndim], axis=-2)
    order = jnp.moveaxis(jnp.argsort(ranks), -1, axis)
    return [jnp.take_along_axis(array, order, axis) for array in arrays]


def _sorted(decide: Decide, *arrays: Array, dimension: int, **_: Any) -> list[Array]:
    return _in_order(decide, arrays[0], arrays, dimension)


def _top(decide: Decide, a: Array, k: int, axis: int = -1, **_: Any) -> list[Array]:
    places = lax.broadcasted_iota(np.int32, a.shape, axis % a.ndim)
    ordered = _in_order(decide, -a, (a, places), axis)
    return [lax.slice_in_dim(part, 0, k, axis=axis) for part in ordered]


def _extreme(sign: int, decide: Decide, a: Array, axes: tuple[int, ...], **_: Any) -> Array:
    a = jnp.moveaxis(a, axes, range(len(axes))).reshape(-1, *np.delete(a.shape, axes))
    return _in_order(decide, sign * a, [a], 0)[0][0]


def arctan_of_quotient(decide: Decide, a: Array, b: Array) -> Array:
    side = JUMPS["sign"](decide, b)
    return jnp.arctan2(side * a, side * b)


Rule = Callable[..., Any]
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
    "sort": _sorted,
    "top_k": _top,
    "log": _log,
}
KINKS: dict[str, Rule] = {
    "abs": lambda d, a: _pick(d.below(a, 0), -a, a),
    "max": _most,
    "min": _least,
    "clamp": lambda d, low, a, high: _least(d, _most(d, a, low), high),
    "reduce_max": functools.partial(_extreme, -1),
    "reduce_min": functools.partial(_extreme, 1),
}


def _ranked(eqn: Operation) -> int:
    """How many entries it puts in order by one key; 2 for an operation of another kind."""
    name, settings, shape = eqn.primitive.name, eqn.params, eqn.invars[0].aval.shape
    if name == "sort":
        return shape[settings["dimension"]] * (settings["num_keys"] == 1)
    if name == "top_k":
        return shape[settings.get("axis", -1)]
    return math.prod(shape[axis] for axis in settings["axes"]) if "reduce_" in name else 2


def is_switch(eqn: Operation) -> bool:
    """Whether the operation would be one, if its operands varied."""
    name = eqn.primitive.name
    if name not in JUMPS and name not in KINKS:
        return False
    dtype = eqn.invars[0].aval.dtype  # type: ignore[attr-defined]
    if not jnp.issubdtype(dtype, jnp.complexfloating if name == "log" else jnp.floating):
        return False
    if not 1 < _ranked(eqn) <= _MOST_RANKED:
        return False
    new = eqn.params.get("new_dtype")
    if new is None:
        return True
    is_cut = name == "bitcast_convert_type" and np.dtype(new).itemsize != dtype.itemsize
    return jnp.issubdtype(new, jnp.integer) and not is_cut

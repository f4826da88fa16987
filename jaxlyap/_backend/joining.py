"""A long vector joined from parts, as by `jnp.roll`, in the form that XLA runs fastest."""

import functools
import itertools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._base.internals import Operation
from .device import is_cpu

_SHORTEST, _MOST_PARTS = 512, 3


def faster(eqn: Operation, parts: list[Any]) -> list[Array] | None:
    """From jax 0.12 a CPU runs a sum of padded parts faster than their concatenation; else None."""
    if eqn.primitive.name != "concatenate" or jax.__version_info__ < (0, 12) or not is_cpu():
        return None
    whole = eqn.outvars[0].aval
    is_long_vector = whole.ndim == 1 and whole.size >= _SHORTEST and whole.dtype.kind == "f"
    if not is_long_vector or len(parts) > _MOST_PARTS:
        return None
    zero = jnp.asarray(-0.0, whole.dtype)  # Adding it changes no number, not even -0.
    padded = (
        lax.pad(part, zero, [(end - len(part), whole.size - end, 0)])
        for part, end in zip(parts, itertools.accumulate(map(len, parts)), strict=True)
    )
    return [functools.reduce(operator.add, padded)]

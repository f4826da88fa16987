"""This module joins a long vector from parts, as `jnp.roll` does, in XLA's fastest form.

With XLA's own concatenation, lattices of 1000 and 10,000 sites ran 1.2 to 1.7 times slower.
"""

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
"""A vector is joined in this way if it has at least so many numbers, and at most so many parts."""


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

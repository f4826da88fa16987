"""This module chooses the polynomials of a window. The average does not depend on the choice."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base import xp
from ..weights import Weight
from .window import Window

CONTRASTS = 8
"""The noise of an average is measured by this many contrasts, which are its degrees of freedom."""
_SAMPLES = 512
"""The rows are made orthonormal on at most this many steps, spread evenly over the window."""


def envelope(weight: Weight, t: Float[Array, " t"], steps: ArrayLike) -> Float[Array, " t"]:
    """Return the weight of each step before any polynomial, and 0 outside the window."""
    is_inside = (t >= 0) & (t < steps)
    values = weight._envelope(xp.where(is_inside, t, 0), steps)  # type: ignore[arg-type]
    return xp.where(is_inside, values, 0).astype(t.dtype)


def sample_times(steps: Float[Array, ""]) -> Float[Array, " sample"]:
    """Return every step of a short window, or an even spread of the steps of a long one."""
    index = np.arange(_SAMPLES, dtype=steps.dtype)
    return xp.where(steps <= _SAMPLES, index, xp.floor((index + 0.5) * (steps / _SAMPLES)))


def row_norm(steps: Float[Array, ""]) -> Float[Array, ""]:
    """Return the norm over all the steps of a row whose norm is 1 on the sample."""
    return xp.sqrt(xp.maximum(steps / _SAMPLES, 1))


def _orthonormal(g: Array, t: Array, size: int) -> tuple[Array, ...]:
    """Find polynomials whose products with the envelope `g` are orthonormal on the times `t`.

    Return the centre and spread of g², the polynomials' coefficients, and the norm of g.
    """
    norm = xp.sqrt(xp.sum(g * g))
    first = g / norm
    centre = xp.sum(first**2 * t)
    spread = xp.sqrt(xp.sum((first * (t - centre)) ** 2) + 0.25)
    u = (t - centre) / spread

    def next_row(carry: tuple[Array, ...], _: Any = None) -> tuple[tuple[Array, ...], Array]:
        """Apply Stieltjes's recurrence to a row's values and to its polynomial, side by side."""
        row, polynomial, last_row, last_polynomial = carry
        mean = xp.sum(u * row**2)
        new_row = (u - mean) * row - last_row
        new_polynomial = xp.roll(polynomial, 1) - mean * polynomial - last_polynomial
        # A short or narrow window has fewer independent rows than we ask for.
        length = xp.sqrt(xp.sum(new_row**2))
        back = length * (length > 0.02)
        scale = (back > 0) / xp.maximum(length, 0.02)
        return (new_row * scale, new_polynomial * scale, row * back, polynomial * back), polynomial

    constant = np.eye(size, dtype=t.dtype)[0]
    carry: Any = (first, constant / norm, 0 * first, 0 * constant)
    if isinstance(g, jax.Array):
        return centre, spread, jax.lax.scan(next_row, carry, length=size)[1], norm
    coefficients = []
    for _ in range(size):
        carry, polynomial = next_row(carry)
        coefficients.append(polynomial)
    return centre, spread, xp.stack(coefficients), norm


def open_windows(
    weights: Sequence[Weight], steps: Float[Array, ""], age: Float[Array, ""]
) -> Window:
    """Return the windows for weights of one order, along a leading axis."""
    t, order = sample_times(steps), weights[0]._order
    size, samples = 1 + order + CONTRASTS, [envelope(weight, t, steps) for weight in weights]
    parts: Any
    if not any(isinstance(g, jax.Array) for g in samples):
        with np.errstate(all="ignore"):  # A weight that sums to zero is flagged later.
            parts = map(np.stack, zip(*(_orthonormal(g, t, size) for g in samples), strict=True))
    else:
        stacked = xp.stop_gradient(xp.stack(samples))
        parts = jax.vmap(lambda g: _orthonormal(g, t, size))(stacked)
    steps, age = (xp.broadcast_to(part, len(weights)) for part in (steps, age))
    return Window(order, steps, age, *parts)

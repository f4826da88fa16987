"""A fixed number of equal steps, with the frame factored often enough."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from ..points import Growth, Point, Space

# A stable step stretches no two directions by a ratio much over 10, so this many keep the frame
# well within float64.
_MOST_SUBSTEPS_PER_QR = 10
"""The frame is factored at least once in this many substeps."""

Carry = tuple[Point, Growth]


def _timed(
    substep: Callable[[Any, Carry], Carry], substeps: int, space: Space, carry: Carry
) -> Carry:
    """Take the same steps, but factor the frame after each, to learn when it grew."""

    def one(index: Any, carry: Carry) -> Carry:
        point, growth = space.orthonormalise(*substep(index, carry))
        assert growth.timing is not None
        change = space.timed_change(carry, (point, growth))
        start = jnp.asarray(index, change.dtype) / substeps
        timing = growth.timing.with_piece(start, start + 1 / substeps, change)
        return point, growth._replace(timing=timing)

    return lax.fori_loop(0, substeps, one, carry)


def repeat(
    substep: Callable[[Any, Carry], Carry], substeps: int, space: Space, carry: Carry
) -> Carry:
    """carry = substep(index, carry). The caller factors the frame after the last."""
    if carry[1].timing is not None:
        return _timed(substep, substeps, space, carry)
    group = max(size for size in range(1, _MOST_SUBSTEPS_PER_QR + 1) if substeps % size == 0)

    def run_group(first: Any, carry: Carry) -> Carry:
        if group == 1:
            return substep(first, carry)
        return lax.fori_loop(0, group, lambda i, carry: substep(first + i, carry), carry)

    def factor_and_run(index: Any, carry: Carry) -> Carry:
        return run_group(index * group, space.orthonormalise(*carry))

    if group == substeps:
        return run_group(0, carry)
    return lax.fori_loop(0, substeps // group, factor_and_run, carry)

"""Telling whether two arrays differ only by rounding, from a few numbers about each."""

from typing import Any

import numpy as np

_BLOCKS = 64
_ULPS = 16
"""Another version of JAX, or another CPU, may move a computed number by this many last bits."""


def sketch(array: Any, precision: Any = None, cancels: bool = True) -> dict[str, Any] | None:
    """JSON-ready sums over blocks of a real or complex array; None for any other kind.

    Each entry counts by its relative change. With `cancels`, an array that has both signs is
    taken to come from sums, whose small entries are only as good as its typical one.
    """
    if getattr(array.dtype, "kind", None) not in ("f", "c") or not array.size:
        return None
    eps, array = float(np.finfo(precision or array.dtype).eps), np.ravel(array)
    parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
    values = np.nan_to_num(
        np.concatenate(parts, dtype=float), nan=3e300, posinf=2e300, neginf=-2e300
    )
    sizes = np.sort(abs(values[values != 0])) if values.any() else np.ones(1)
    has_both_signs = cancels and len(values) > 4 and values.min() <= 0 <= values.max()
    unit = sizes[(len(sizes) - 1) // 2 if has_both_signs else 0]
    levels = np.sign(values) * (np.log(abs(values) + unit) - np.log(unit))
    # Random signs make rounding errors add up as a root, and keep changes from cancelling.
    levels *= np.random.RandomState(0).choice([-1.0, 1.0], len(levels))
    blocks = np.array_split(levels, min(len(levels), _BLOCKS))
    # A power magnifies the rounding of its exponent by its logarithm.
    reach = min(np.max(abs(np.log([unit, sizes[-1]]))), 50)
    return {
        "sums": [float(np.log(unit)), *(float(b.sum() / len(b) ** 0.5) for b in blocks)],
        "tolerance": float(eps * (_ULPS + 2 * reach)),
    }


def agree(a: dict[str, Any] | None, b: dict[str, Any] | None) -> bool:
    if a is None or b is None or len(a["sums"]) != len(b["sums"]):
        return False
    return np.allclose(a["sums"], b["sums"], 0, min(a["tolerance"], b["tolerance"]))


def are_close(a: Any, b: Any, precision: Any = None) -> bool:
    return a.shape == b.shape and agree(sketch(a, precision), sketch(b, precision))

"""On a CPU, JAX may read a NumPy array in place, long after the call that took it has returned."""

from typing import Any

import numpy as np

_ALIGNMENT, _SMALL = 64, 1 << 14


def snapshot(array: Any) -> Any:
    """A copy that the user cannot change. JAX does not copy an aligned one again."""
    if not isinstance(array, np.ndarray):
        return array
    if array.nbytes < _SMALL:
        return np.array(array)
    room = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    start = -room.ctypes.data % _ALIGNMENT
    copy = room[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy

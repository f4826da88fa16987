"""Messages between the processes of `jax.distributed`, through its coordinator's table.

Unlike a collective, this waits for as long as it takes, and asks nothing of the devices.
"""

import itertools
import pickle
import threading
from typing import Any

import jax

from ..._base.internals import coordinator

_PART = 1 << 21
_POLL = 500
"""Each wait lasts only this many milliseconds, since it cannot be interrupted."""


def _waited_for(key: str) -> bytes:
    while True:
        try:
            return coordinator().blocking_key_value_get_bytes(key, _POLL)
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise


class Channel:
    """One way, and in order."""

    def __init__(self, name: str):
        self._keys, self._lock = (
            (f"jaxlyap/{name}/{i}" for i in itertools.count()),
            threading.Lock(),
        )

    def send(self, message: Any) -> None:
        whole = pickle.dumps(message)
        with self._lock:
            for start in range(0, len(whole), _PART):
                goes_on = b"+" if start + _PART < len(whole) else b"."
                coordinator().key_value_set_bytes(
                    next(self._keys), goes_on + whole[start : start + _PART]
                )

    def receive(self) -> Any:
        parts = [b"+"]
        while parts[-1][:1] == b"+":
            parts.append(_waited_for(key := next(self._keys)))
            coordinator().key_value_delete(key)
        return pickle.loads(b"".join(part[1:] for part in parts))

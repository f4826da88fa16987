"""Which kind of device the work runs on."""

import os
from collections.abc import Sequence
from typing import Any

import jax


def is_cpu(devices: Sequence[Any] = ()) -> bool:
    """Of `devices`, or else of the default device."""
    return (devices[0].platform if devices else jax.default_backend()) == "cpu"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

"""Which kind of device the work runs on."""

import contextlib
import contextvars
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax

from .._base.internals import Tracer
from .host import host_memory

_USUAL_BYTES = 16e9
"""A device that does not report its memory is taken to have this much."""
_chosen: contextvars.ContextVar[str | None] = contextvars.ContextVar("platform", default=None)


def chosen(arrays: Iterable[Any]) -> Any:
    """The device that `arrays` were put on, if any was."""
    for array in arrays:
        if not isinstance(array, Tracer) and getattr(array, "committed", False):
            return next(iter(array.devices()))
    return None


def spare_cpu() -> Any:
    """Return the CPU, if there is one and the work would go elsewhere only by JAX's default."""
    is_chosen = _chosen.get() or jax.config.jax_default_device  # type: ignore[attr-defined]
    if is_chosen or jax.default_backend() == "cpu":
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # `JAX_PLATFORMS` has left it out.
        return None


def platform(arrays: Iterable[Any] = ()) -> str:
    """By JAX's own order: where `arrays` were put, then `jax.default_device`, then the default."""
    if (name := _chosen.get()) is not None:
        return name
    device = chosen(arrays) or jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


@contextlib.contextmanager
def tracing_for(name: str) -> Iterator[None]:
    """What is traced inside takes the form that suits this platform."""
    token = _chosen.set(name)
    try:
        yield
    finally:
        _chosen.reset(token)


def is_cpu(devices: Sequence[Any] = ()) -> bool:
    """Of `devices`, or else of what is being traced."""
    return (devices[0].platform if devices else platform()) == "cpu"


def memory(devices: Sequence[Any] = ()) -> float:
    """The bytes that each of `devices` can hold, or else of those being traced for. CPUs share."""
    if is_cpu(devices):
        return host_memory()
    statistics = (device.memory_stats() or {} for device in devices or jax.local_devices())
    return min(known.get("bytes_limit", _USUAL_BYTES) for known in statistics)

"""The values that a function reads from outside its arguments.

`jax.jit` bakes them in and keys its cache on the function alone, so a notebook that changes a
global and runs the same map again would get the old answer. They go into the cache key instead.
"""

import dis
import functools
import sysconfig
import zlib
from collections.abc import Hashable
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import equinox as eqx
import jax
import numpy as np

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_DEPTH = 6


class _Same:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


@functools.lru_cache(maxsize=1024)
def _names_read(code: CodeType) -> frozenset[str]:
    """Outer names that the code reads and does not itself rebind, as it would a call counter."""
    read, written = set(), set()
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            read.add(instruction.argval)
        elif instruction.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            written.add(instruction.argval)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            read |= _names_read(constant)
    return frozenset(read - written)


def _outer_values(function: FunctionType) -> list[Any]:
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    values = []
    for name in sorted(_names_read(function.__code__)):
        try:
            values.append(
                cells[name].cell_contents if name in cells else function.__globals__[name]
            )
        except (KeyError, ValueError):  # A built-in, or a name that is not bound yet.
            continue
    return values


def captured(value: Any, depth: int = _DEPTH) -> tuple[Hashable, ...]:
    """A key that changes when a number, array or helper that `value` can reach is changed."""
    if depth == 0 or isinstance(value, type | ModuleType | jax.core.Tracer):
        return ()
    if isinstance(value, bool | int | float | complex | str | np.number):
        return (repr(value),)
    if isinstance(value, np.ndarray):
        return (value.shape, zlib.crc32(value.tobytes()))
    if isinstance(value, jax.Array):
        return (_Same(value),)
    own: tuple[Hashable, ...] = ()
    if isinstance(value, FunctionType):
        if value.__code__.co_filename.startswith(_LIBRARIES):
            return ()
        own, parts = (value.__code__,), _outer_values(value)
    elif isinstance(value, MethodType):
        parts = [value.__func__, value.__self__]
    elif isinstance(value, functools.partial):
        parts = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, dict | list | tuple):
        # Ints and strings in a container are skipped: a map may log its own calls there.
        leaves = value.values() if isinstance(value, dict) else value
        parts = [leaf for leaf in leaves if not isinstance(leaf, int | str | type(None))]
    elif callable(value) or isinstance(value, eqx.Module) or _is_users(value):
        parts = [*getattr(value, "__dict__", {}).values(), vars(type(value)).get("__call__")]
    else:
        return ()
    return own + tuple(key for part in parts for key in captured(part, depth - 1))


def _is_users(value: Any) -> bool:
    kind = type(value)
    return kind.__module__ in ("__main__", "types", "argparse") or hasattr(
        kind, "__dataclass_fields__"
    )

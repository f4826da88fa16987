"""The values that a function reads from outside its arguments.

`jax.jit` bakes them in and keys its cache on the function alone, so a notebook that changes a
global and runs the same map again would get the old answer. They go into the cache key instead.
What a function itself assigns to, as it would to a call counter, is left out.
"""

import dis
import functools
import sysconfig
import zlib
from collections.abc import Hashable
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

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
def _names(code: CodeType, operations: tuple[str, ...]) -> frozenset[str]:
    own = {step.argval for step in dis.get_instructions(code) if step.opname in operations}
    inner = (_names(part, operations) for part in code.co_consts if isinstance(part, CodeType))
    return frozenset(own).union(*inner)


def _assigned(function: Any) -> frozenset[str]:
    code = getattr(function, "__code__", None)
    return _names(code, ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")) if code else frozenset()


def _outer_values(function: FunctionType) -> list[Any]:
    code, values = function.__code__, []
    cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
    for name in sorted(_names(code, ("LOAD_GLOBAL", "LOAD_DEREF")) - _assigned(function)):
        try:
            values.append(
                cells[name].cell_contents if name in cells else function.__globals__[name]
            )
        except (KeyError, ValueError):  # A built-in, or a name that is not bound yet.
            continue
    return values


def _is_record(value: Any) -> bool:
    kind = type(value)
    is_users = kind.__module__ in ("__main__", "types", "argparse")
    return callable(value) or is_users or hasattr(kind, "__dataclass_fields__")


def captured(
    value: Any, depth: int = _DEPTH, assigned: frozenset[str] = frozenset()
) -> tuple[Hashable, ...]:
    """A key that changes when a number, array or helper that `value` can reach is changed."""
    if depth == 0 or isinstance(value, type | ModuleType | jax.core.Tracer):
        return ()
    if isinstance(value, int | float | complex | str | np.number):
        return (repr(value),)
    if isinstance(value, np.ndarray):
        return (value.shape, zlib.crc32(value.tobytes()))
    if isinstance(value, jax.Array):
        return (_Same(value),)
    own: tuple[Hashable, ...] = ()
    assigned |= _assigned(value)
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
        parts = [leaf for leaf in leaves if not isinstance(leaf, int | str)]
    elif _is_record(value):
        call = vars(type(value)).get("__call__")
        assigned |= _assigned(call)
        fields = getattr(value, "__dict__", {})
        parts = [call, *(field for name, field in fields.items() if name not in assigned)]
    else:
        return ()
    return own + tuple(key for part in parts for key in captured(part, depth - 1, assigned))

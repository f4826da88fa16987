"""Pickling a user's functions for a process that may not have their files."""

import contextlib
import dataclasses
import io
import site
import sys
import sysconfig
from collections.abc import Iterator
from typing import Any

import cloudpickle
import equinox as eqx
import jax


def _empty_module(make: Any, arguments: tuple[Any, ...], is_static: dict[str, bool]) -> type:
    """Equinox looks at the fields only when a class is made, and cloudpickle sets them later."""
    fields = {name: eqx.field(static=static, kw_only=True) for name, static in is_static.items()}
    namespace = arguments[3] | fields | {"__annotations__": dict.fromkeys(fields, Any)}
    return make(*arguments[:3], namespace, *arguments[4:])


def _empty_node(make: Any, arguments: tuple[Any, ...], is_static: dict[str, bool] | None) -> type:
    kind = make(*arguments)
    if jax.tree_util.is_tree_node(kind):
        return kind
    if is_static is None:
        jax.tree_util.register_pytree_node(
            kind, lambda node: node.tree_flatten(), lambda *parts: kind.tree_unflatten(*parts)
        )
    else:
        data, meta = ([n for n in is_static if is_static[n] == side] for side in (False, True))
        jax.tree_util.register_dataclass(kind, data, meta)
    return kind


class _Pickler(cloudpickle.Pickler):
    """A class that is sent whole must become a pytree again."""

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        is_whole = isinstance(value, type) and reduced is not NotImplemented
        if not is_whole or issubclass(value, tuple) or not jax.tree_util.is_tree_node(value):
            return reduced
        is_static = None
        if dataclasses.is_dataclass(value) and not hasattr(value, "tree_flatten"):
            marks = {field.name: field.metadata for field in dataclasses.fields(value)}
            is_static = {
                name: mark.get("static", not mark.get("pytree_node", True))
                for name, mark in marks.items()
            }
        empty = _empty_module if issubclass(value, eqx.Module) else _empty_node
        return empty, (*reduced[:2], is_static), *reduced[2:]


def _dumps(value: Any) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()


@contextlib.contextmanager
def _with_own_modules_whole() -> Iterator[None]:
    """Those that were not installed, such as a `maps.py` beside the script."""
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    installed = (*folders, *site.getsitepackages(), site.getusersitepackages())
    left = {"jaxlyap", *cloudpickle.list_registry_pickle_by_value()}
    modules = [
        module
        for name, module in list(sys.modules.items())
        if (own := getattr(module, "__dict__", {})).get("__name__") == name
        and not str(own.get("__file__") or installed[0]).startswith(installed)
        and not left & {name, name.partition(".")[0]}
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def pickles(value: Any) -> tuple[bytes, ...]:
    """With what can be imported named; then, if that differs, with the user's modules included."""
    try:
        found = [_dumps(value)]
    except Exception as error:
        raise TypeError(
            f"The system cannot be sent to `executor`'s workers: {error}. Let the map close over "
            "numbers, arrays and functions only."
        ) from error
    with contextlib.suppress(Exception), _with_own_modules_whole():
        found.append(_dumps(value))
    return tuple(dict.fromkeys(found))

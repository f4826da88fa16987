"""The system that a command names: from the catalogue, or from a user's file."""

import codecs
import dataclasses
import inspect
import re
import sys
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, NoReturn

from .. import systems
from .values import spelled

CATALOGUE = {
    re.sub(r"(?<=.)([A-Z])", r"-\1", name).lower(): getattr(systems, name)
    for name in systems.__all__
}
_BY_NAME = 'Parameters come by name here: read p["a"], or write f(x, a, b).'


class Loaded(NamedTuple):
    f: Callable[..., Any]
    x0: Any
    params: dict[str, Any] | None
    spelling: dict[str, str]
    """From each parameter as it was typed to its name in the system."""


class _Missing(ValueError, AttributeError):
    """An AttributeError too, for libraries that ask what an object has."""

    def __init__(self, name: str):
        super().__init__(f"The map needs the parameter {name}. Add {name}=VALUE.")


class _Parameters:
    """Reads as p["a"] or p.a, and remembers what has not been read."""

    __array_ufunc__ = None

    def __init__(self, values: dict[str, Any]):
        self._values, self._unread = values, set(values)

    def get(self, name: str, default: Any = None) -> Any:
        self._unread.discard(name)
        return self._values.get(name, default)

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise TypeError(_BY_NAME)
        if name not in self._values:
            raise _Missing(name)
        return self.get(name)

    __getattr__ = __getitem__

    def __iter__(self) -> NoReturn:
        raise TypeError(_BY_NAME)


def where_in(path: str, error: BaseException) -> str:
    """The last line of the user's file that an error passed through."""
    for cause in filter(None, (error.__cause__, error)):
        lines = [f.lineno for f in traceback.extract_tb(cause.__traceback__) if f.filename == path]
        if lines:
            return f"{path}, line {lines[-1]}: "
    return ""


def _run_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    source: bytes | str = path.read_bytes()
    if source[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):  # As PowerShell saves it.
        source = path.read_text("utf-16")
    module = sys.modules["_users_map"] = ModuleType("_users_map")
    module.__file__ = str(path)
    sys.path.insert(0, str(path.parent))
    exec(compile(source, str(path), "exec"), vars(module))
    return module


def _spelling(typed: Iterable[str], known: list[str], what: str) -> dict[str, str]:
    spelling = {name: spelled(name, known, what) for name in typed}
    for name in known:
        if list(spelling.values()).count(name) > 1:
            raise ValueError(f"{name} is given twice.")
    return spelling


def find(name: str) -> tuple[Any, Any]:
    """The function or system, and the `x0` of its file."""
    if ":" not in name:
        if name.endswith(".py"):
            raise ValueError(f"Name the function too, as in {name}:f.")
        return CATALOGUE[spelled(name, CATALOGUE, "system")](), None
    file, _, attribute = name.rpartition(":")
    module = _run_file(Path(file))
    f = getattr(module, attribute, None)
    if not callable(f):
        own = [
            n for n, v in vars(module).items() if callable(v) and v.__module__ == module.__name__
        ]
        f = getattr(module, spelled(attribute, own, f"function in {file}"))
    return f() if isinstance(f, type) else f, getattr(module, "x0", None)


def bind(f: Any, x0: Any, values: dict[str, float], is_flow: bool) -> Loaded:
    """Give `f` the values: as its fields, as keywords if it names them, or else as one object."""
    if dataclasses.is_dataclass(f):
        fields = [field.name for field in dataclasses.fields(f)]
        names = _spelling(values, fields, f"parameter of {type(f).__name__}")
        system: Any = dataclasses.replace(f, **{names[n]: v for n, v in values.items()})  # type: ignore[type-var]
        return Loaded(system, x0, None, names)
    leading = 2 if is_flow else 1
    extra = list(inspect.signature(f).parameters.values())[leading:]

    def by_object(*arguments: Any) -> Any:
        parameters = _Parameters(arguments[leading])
        try:
            image = f(*arguments[:leading], parameters)
        except (TypeError, ValueError) as error:
            if _Parameters.__name__ in str(error):  # It was used as one number.
                raise _Missing(extra[0].name) from None
            raise
        for name in parameters._unread:  # It would otherwise be swept with no effect.
            raise ValueError(f"The map never reads the parameter {name}. Check its spelling.")
        return image

    def by_keyword(*arguments: Any) -> Any:
        return f(*arguments[:leading], **arguments[leading])

    by_object.__name__ = by_keyword.__name__ = getattr(f, "__name__", "f")
    typed = {*values, *(name.swapcase() for name in values if name != "P")}  # p["P"] is a key.
    is_single = len(extra) == 1 and extra[0].name not in typed
    if is_single and not isinstance(extra[0].default, int | float):
        return Loaded(by_object, x0, values, {})
    names = _spelling(values, [p.name for p in extra], "parameter")
    for name in {p.name for p in extra if p.default is p.empty} - set(names.values()):
        raise _Missing(name)
    return Loaded(by_keyword, x0, {names[n]: v for n, v in values.items()}, names)

"""What a trace does, as a value that can be compared. The arrays that it reads are kept apart."""

import dataclasses
import enum
import functools
import hashlib
import re
import types
import weakref
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._backend.meshes import plain_type
from .._base import internals
from .._base.internals import ClosedJaxpr, Jaxpr, Literal, Operation, Tracer
from .._base.leaves import is_key
from .walk import bind, traces_in

OWN = "jaxlyap_"
"""Begins the name of each of our own compiled functions, which then counts by that name alone. Its
body depends on the device and on the release, which must not make it another function."""
NARROW = 1e-3
"""A plain number up to this may mark a guard around a singularity, which is not a switch."""
_PLAIN = (bool, int, float, complex, str, type(None), np.dtype, np.generic, enum.Enum)
_OF_PLACEMENT = re.compile("sharding|mesh|layout")
_SHOWN_OTHERWISE = ("name", "computation", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
_DEEPEST_RULE = 2
"""The exponents take one derivative of a map, and their gradient a second."""


@dataclasses.dataclass(frozen=True)
class Signature:
    code: str
    """A digest of the operations, shapes and whole numbers; the same in every process."""
    fixed: str
    """A digest of the real numbers that are compiled in."""
    objects: tuple[Hashable, ...]
    """What a trace cannot see into, such as a host callback. Only this process can compare them."""
    has_rules: bool
    """Whether it has a custom derivative."""
    literals: bytes = dataclasses.field(compare=False)
    """The float64 values of all the real numbers that are written into it, for a store."""


class Number(NamedTuple):
    """A real or complex number that is written into a trace."""

    value: Any
    dtype: str
    is_fixed: bool
    """Whether it is compiled in. Any other is an argument, so that a new value compiles nothing."""


class _Same:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def digest(*parts: str | bytes) -> str:
    joined = b"\0".join(part.encode() if isinstance(part, str) else part for part in parts)
    return hashlib.sha256(joined).hexdigest()[:16]


def bytes_of(array: Any) -> bytes:
    return np.asarray(jax.random.key_data(array) if is_key(array) else array).tobytes()


def comparable(value: Any) -> Hashable:
    """Make a key that is equal for two callbacks that do the same, though their closures are new.

    Whatever can be changed later, such as a user's dict of settings, is equal only to itself.
    """
    if isinstance(value, functools.partial):
        return comparable((value.func, value.args, tuple(value.keywords.items())))
    if type(value) is tuple:
        return tuple(map(comparable, value))
    if not isinstance(value, types.FunctionType):
        return value if isinstance(value, Hashable) else _Same(value)
    cells: Any = map(_Same, value.__closure__ or ())
    if (value.__module__ or "").startswith("jax."):  # Its wrappers never assign to theirs.
        contents = (cell.cell_contents for cell in value.__closure__ or ())
        cells = (comparable(tuple(c.items()) if type(c) is dict else c) for c in contents)
    defaults = comparable((value.__defaults__, tuple((value.__kwdefaults__ or {}).items())))
    return value.__code__, _Same(value.__globals__), tuple(cells), defaults


def is_real(atom: Any) -> bool:
    return atom.aval.shape == () and jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def _is_fixed(atom: Any, user: Operation | None) -> bool:
    """A simple power is far faster than any power; and guards are known by their small numbers."""
    if user is None:
        return False
    name, value = user.primitive.name, np.asarray(atom.val)
    if name == "pow" and atom is user.invars[1]:
        return value.item() in (-2, -1, -0.5, 0.5, 1, 2, 3)
    return bool(abs(value) <= NARROW) and name not in ("add", "sub", "mul", "div")


def is_own(operation: Operation) -> bool:
    return operation.primitive.name == "jit" and operation.params["name"].startswith(OWN)


def is_inlined(operation: Operation) -> bool:
    """A call of a jitted helper counts as part of its caller."""
    return operation.primitive.name == "jit" and not is_own(operation)


def is_open(operation: Operation) -> bool:
    """Whether what its bodies read counts as read by the function around it."""
    name = operation.primitive.name
    if name in ("scan", "while", "remat2") or (
        name == "cond" and "branches_platforms" not in operation.params
    ):
        return any(read_once(traced)[1] for traced in traces_in(operation))
    return is_inlined(operation)


def _rule_of(operation: Operation) -> Any:
    """The trace of a custom derivative by all its operands; None if it has none."""
    examples = [plain_type(atom.aval) for atom in operation.invars]
    moving = [i for i, kind in enumerate(examples) if jnp.issubdtype(kind.dtype, jnp.inexact)]
    moving = [i for i in moving if i >= operation.params.get("num_consts", 0)]

    def slopes(*operands: Any) -> Any:
        def moved(new: dict[int, Any]) -> Any:
            return bind(operation, [new.get(i, old) for i, old in enumerate(operands)])

        at = {i: operands[i] for i in moving}
        if internals.name_of(operation) == "custom_jvp_call":
            return jax.jvp(moved, (at,), (at,))
        results, pull = jax.vjp(lambda at: list(filter(eqx.is_inexact_array, moved(at))), at)
        return pull(results)

    try:
        return jax.make_jaxpr(slopes)(*examples)
    except Exception:  # A user's rule may raise anything. It will again, if it is ever needed.
        return None


class _Reader:
    """Collects the parts of one signature, inside the custom derivatives that `rules` names."""

    def __init__(self, rules: tuple[str, ...]) -> None:
        self.words: list[Any] = []
        self.fixed: list[bytes | str] = []
        self.literals: list[bytes] = []
        self.objects: list[Hashable] = []
        self.captured: list[Any] = []
        self.rules, self.has_rules = rules, False

    def signature(self) -> Signature:
        code, fixed, objects = digest(repr(self.words)), digest(*self.fixed), tuple(self.objects)
        return Signature(code, fixed, objects, self.has_rules, b"".join(self.literals))

    def jaxpr(self, traced: Any) -> None:
        (jaxpr, constants), names = internals.jaxpr_and_constants(traced), {}
        self.captured += constants

        def define(variables: Iterable[Any]) -> None:
            for variable in variables:
                names[variable] = len(self.words)
                self.words.append(_type(variable.aval))

        def use(atoms: Iterable[Any], user: Operation | None) -> list[bytes]:
            self.words += [_type(a.aval) if isinstance(a, Literal) else names[a] for a in atoms]
            return [self.literal(atom, user) for atom in atoms if isinstance(atom, Literal)]

        define([*jaxpr.constvars, *jaxpr.invars])
        for operation in jaxpr.eqns:
            literals = use(operation.invars, operation)
            self.operation(operation)
            self.literals += literals  # Stores have them in this order.
            define(operation.outvars)
        self.literals += use(jaxpr.outvars, None)

    def literal(self, atom: Any, user: Operation | None) -> bytes:
        value = np.asarray(atom.val)
        if is_real(atom):
            self.captured.append(Number(atom.val, atom.aval.dtype.name, _is_fixed(atom, user)))
            self.fixed.append(value.tobytes() * self.captured[-1].is_fixed)
        else:
            self.words.append(value.tobytes())
        parts = {"f": [value], "c": [value.real, value.imag]}.get(value.dtype.kind, [])
        return np.array(parts, float).tobytes()

    def operation(self, operation: Operation) -> None:
        name = internals.name_of(operation)
        self.words.append(name)
        self.objects += [operation.primitive, operation.ctx]
        if name.startswith("random_"):
            with internals.context_of(operation):
                self.words.append(jax.config.jax_threefry_partitionable)  # type: ignore[attr-defined]
        if is_own(operation):
            self.words.append(operation.params["name"])
            self.objects.append(_Same(operation.params["jaxpr"]))
        elif name == "jit":
            self.nested(operation.params["jaxpr"], is_open=True)
        else:
            # A rule is never run from here, and asking would trace the rules within it for ever.
            self.settings(internals.settings_of(operation), bool(self.rules) or is_open(operation))
        if name == "custom_jvp_call" or (name == "custom_vjp_call" and not self.rules):
            self.rule(operation)

    def rule(self, operation: Operation) -> None:
        """Two functions with the same values may have different derivatives."""
        self.has_rules = True
        source = traces_in(operation)[0].jaxpr.debug_info.func_src_info
        if source in self.rules or len(self.rules) == _DEEPEST_RULE:
            return
        if (traced := _rule_of(operation)) is not None:
            signature, captured = read(traced, (*self.rules, source))
            self.fixed += [signature.code, *_values(captured)]

    def nested(self, traced: Any, is_open: bool) -> None:
        signature, captured = read(traced, self.rules) if self.rules else read_once(traced)
        self.words.append(signature.code)
        self.fixed.append(signature.fixed)
        self.literals.append(signature.literals)
        self.objects += signature.objects
        self.has_rules |= signature.has_rules
        if is_open:
            self.captured += captured
        else:
            self.words.append(digest(*_values(c for c in captured if not isinstance(c, Number))))
            self.fixed += _values(captured)

    def settings(self, settings: dict[str, Any], is_open: bool = False) -> None:
        for name, value in sorted(settings.items()):
            if _OF_PLACEMENT.search(name):
                self.objects.append(value)
            elif name not in _SHOWN_OTHERWISE:
                self.words.append(name)
                self.setting(value, is_open)

    def setting(self, value: Any, is_open: bool) -> None:
        if isinstance(value, _PLAIN):
            self.words.append(repr(value))
        elif isinstance(value, tuple | list):
            self.words.append(f"{len(value)} items")
            for item in value:
                self.setting(item, is_open)
        elif isinstance(value, Jaxpr | ClosedJaxpr):
            self.nested(value, is_open)
        elif isinstance(value, np.ndarray):
            self.words.append(digest(value.tobytes()))
        else:
            self.words.append(type(value).__name__)
            self.objects.append(comparable(value))


def _values(captured: Iterable[Any]) -> list[bytes]:
    """A tracer among them is left over from an earlier trace; its value comes as an operand."""
    values = (item.value if isinstance(item, Number) else item for item in captured)
    return [bytes_of(value) for value in values if not isinstance(value, Tracer)]


@functools.lru_cache(maxsize=1024)
def _type(aval: Any) -> str:
    return f"{getattr(aval, 'dtype', '')}{getattr(aval, 'shape', '')}"


def read(traced: Any, rules: tuple[str, ...] = ()) -> tuple[Signature, list[Any]]:
    """The signature of a jaxpr, and each array and `Number` that it reads, in order."""
    reader = _Reader(rules)
    reader.jaxpr(traced)
    return reader.signature(), reader.captured


_known: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def read_once(traced: Any) -> tuple[Signature, list[Any]]:
    """JAX hands back the same jaxpr for a helper that it has traced before."""
    if traced not in _known:
        _known[traced] = read(traced)
    return _known[traced]

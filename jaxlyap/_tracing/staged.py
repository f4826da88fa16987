"""`jax.jit` for our own functions, whose arguments hold the traces of the user's."""

import contextlib
import contextvars
import dataclasses
import functools
import math
import re
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._backend import device, meshes, tuning, xla
from .._backend.callback import own_errors
from .._backend.modes import default_promotion
from .._backend.snapshot import snapshot
from .._base import internals, xp
from .._base.checks import is_traced
from .signature import OWN, digest

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

_KEPT = 128
"""This many programs are kept. Each holds up to a few hundred memory maps, and Linux allows
65,530."""
SMALL = 1 << 20
"""An array of up to this many bytes is worth fetching from its device, for NumPy to work on."""
_is_staging = contextvars.ContextVar("is_staging", default=False)
_lock = threading.Lock()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Key:
    """All of a pytree but its arrays."""

    structure: Any
    leaves: tuple[Hashable, ...]
    """None in place of an array."""

    def filled(self, arrays: Sequence[Array]) -> PyTree:
        remaining = iter(arrays)
        leaves = (next(remaining) if leaf is None else leaf for leaf in self.leaves)
        return jax.tree.unflatten(self.structure, leaves)

    @property
    def digest(self) -> str:
        """The same in every process."""
        return digest(re.sub(r"0x[0-9a-f]+", "", repr(self)))


def split(tree: PyTree) -> tuple[Key, list[Array]]:
    leaves, structure = jax.tree.flatten(tree)
    fixed = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return Key(structure, fixed), [meshes.detached(leaf) for leaf in leaves if eqx.is_array(leaf)]


def is_staging() -> bool:
    """Whether the caller is being traced into one of our own compiled functions."""
    return _is_staging.get()


class _Jitted:
    """Threads that need it at once wait for the first, where each would trace and compile it."""

    def __init__(self, function: Callable[..., Any], donated: int):
        jit = functools.partial(jax.jit, function, donate_argnums=tuple(range(donated)))
        self.function, self._unoptimised = jit(), jit(compiler_options=xla.quick_compiling())
        self._first_call, self._is_compiled = threading.RLock(), False
        self._shapes: dict[Any, tuple[Key, list[Any]]] = {}

    def shapes(self, arrays: Sequence[Array]) -> tuple[Key, list[Any]]:
        """JAX remembers them too, but takes a third of a millisecond to look them up."""
        types = tuple((array.dtype, getattr(array, "weak_type", False)) for array in arrays)
        if (key := (types, jax.config.read("jax_enable_x64"))) not in self._shapes:
            self._shapes[key] = self.function.eval_shape(*map(meshes.plain_type, arrays))
        return self._shapes[key]

    def __call__(self, arrays: Sequence[Array], is_light: bool) -> tuple[Key, list[Array]]:
        function = self._unoptimised if is_light else self.function
        with contextlib.nullcontext() if self._is_compiled else self._first_call:
            results, self._is_compiled = function(*arrays), True
        return results


@functools.lru_cache(maxsize=_KEPT)
def _jitted(function: Callable[..., Any], key: Key, platform: str, donated: int, _: Any) -> _Jitted:
    """The last argument holds the shapes. With one program each, eviction bounds them all."""

    def of_arrays(*arrays: Array) -> tuple[Key, list[Array]]:
        args, kwargs = key.filled(arrays)
        token = _is_staging.set(True)
        try:
            with device.tracing_for(platform), default_promotion():
                return split(function(*args, **kwargs))
        finally:
            _is_staging.reset(token)

    def placed(*arrays: Array) -> tuple[Key, list[Array]]:
        return meshes.on_each_device(of_arrays, arrays)

    placed.__name__ = placed.__qualname__ = f"{OWN}{function.__name__.strip('_')}_{key.digest}"
    return _Jitted(placed, donated)


def program_for(
    function: Callable[..., Any], args: Any, kwargs: Any, donated: int = 0
) -> tuple[Any, list[Array]]:
    """Return a jitted function, and the arrays to call it with.

    It gives its result as `split` does, and may overwrite the first `donated` arrays.
    """
    key, arrays = split((args, kwargs))
    shapes = tuple(array.shape for array in arrays), internals.batch_sizes() or ()
    with _lock:
        return _jitted(function, key, device.platform(arrays), donated, shapes), arrays


def _call(
    function: Callable[..., Output], args: Any, kwargs: Any, is_light: bool, donated: int = 0
) -> Output:
    if is_staging():
        return function(*args, **kwargs)
    (jitted, arrays), sizes = program_for(function, args, kwargs, donated), internals.batch_sizes()
    # Only an outermost `jit` can be given options.
    is_light = is_light and sizes is not None and tuning.skips_optimiser(math.prod(sizes), arrays)
    with own_errors():
        key, arrays = jitted(arrays, is_light)
    return key.filled(arrays)


def call_compiled(function: Callable[..., Output], *args: Any, **kwargs: Any) -> Output:
    """Compiled once for each `Key` of the arguments, none of which may be user code."""
    return _call(function, args, kwargs, is_light=False)


def call_light(function: Callable[..., Output], *args: Any, **kwargs: Any) -> Output:
    """`call_compiled`, for so little work that optimising it would take longer than it saves."""
    return _call(function, args, kwargs, is_light=True)


def call_donating(function: Callable[..., Output], *args: Any, **kwargs: Any) -> Output:
    """Do as `call_compiled`, but reuse the memory of the first argument, which is then gone."""
    return _call(function, args, kwargs, is_light=False, donated=len(split(args[0])[1]))


def bound(
    function: Callable[..., Any], first: tuple[Any, ...], like: tuple[Any, ...], is_light: bool
) -> Callable[..., Any]:
    """`function(*first, *rest)` as NumPy's arrays, for many calls with a `rest` `like` that."""
    jitted, arrays = program_for(function, (*first, *like), {})
    fixed = jax.device_put(arrays[: -len(like)])
    is_light = is_light and device.is_cpu()

    def call(*rest: Any) -> Any:
        with own_errors():
            key, results = jitted([*fixed, *rest], is_light)
            return key.filled(list(map(np.asarray, results)))

    return call


def shapes_of(function: Callable[..., Any], *args: Any) -> PyTree[jax.ShapeDtypeStruct]:
    """Of what `call_compiled` would give."""
    if is_staging():
        return jax.eval_shape(lambda: function(*args))
    jitted, arrays = program_for(function, args, {})
    key, shapes = jitted.shapes(arrays)
    return key.filled(shapes)


def staged(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Arrays among its arguments are traced, and all else is static."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Output:
        args, kwargs = jax.tree.map(snapshot, (args, kwargs))
        with default_promotion():
            return call_compiled(function, *args, **kwargs)

    return call


def numpy_or_jit(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """For a function written with `xp`: in NumPy if its arrays are known, and else as one program.

    A whole number given by position is a length, and is traced; give a static one by name.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Output:
        if is_staging() or xp.is_on_host():
            return function(*args, **kwargs)
        if is_traced((args, kwargs)):
            args = tuple(np.asarray(arg) if type(arg) is int else arg for arg in args)
            return xp.to_numpy(call_light(function, *args, **kwargs), SMALL)
        with meshes.outside_any_trace(), np.errstate(all="ignore"):
            return function(*xp.to_numpy(args, SMALL), **kwargs)

    return call

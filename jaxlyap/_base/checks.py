"""Argument checks. Each error names the argument and the remedy."""

import difflib
import inspect
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from .internals import Tracer

_OURS = ("jaxlyap.", "jax.", "equinox.", "contextlib")
COUNTERS = (
    "Every entry of the state is a real number with an exponent of its own, so a counter or a PRNG "
    "key cannot be part of `x0`. Pass one for each step through `inputs`, as in "
    "inputs=jnp.arange(transient + steps) or inputs=jax.random.split(key, transient + steps), or "
    "use jaxlyap.random_map."
)
CHANGES_ITSELF = (
    "changes itself or its parameters when it is called, as a Flax module with dropout does. That "
    "change would be lost, and every step would be the first. For fresh noise use "
    "jaxlyap.random_map(lambda x, key: model(x, rngs=nnx.Rngs(key)), key); for none, call "
    "model.eval(). Anything else that changes belongs in the state."
)
_OR_HOST = "Or leave a map as it is, and pass jaxlyap.simulator(f, on_host=True)."
_NEEDS_INTEGER = (
    r"[Ii]ndexer must have integer|must (be|have) (an? )?integer|PRNG ?key|uint32"
    r"|(shift|and|or)\w* does not accept dtype float|Index type must be an integer"
)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the line in the user's code, however deep in the package we are."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def count(name: str, value: Any, minimum: int) -> int:
    """A whole number that fixes the shape of the program; `1e6` is one."""
    if is_traced(value):
        raise TypeError(
            f"`{name}` fixes the shape of the compiled program, so it cannot be traced. Pass a "
            "Python number: close over it, or list it in jax.jit's static_argnames."
        )
    kind = np.asarray(value).dtype.kind if np.ndim(value) == 0 else None
    if kind not in ("i", "u", "f") and type(value) is not int:
        raise TypeError(f"`{name}` must be a whole number, not {value!r}.")
    if not math.isfinite(value) or value != int(value):
        raise ValueError(f"`{name}` must be a whole number, not {value!r}. Round it.")
    if value < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, not {int(value)}.")
    return int(value)


def positive(name: str, value: Any) -> None:
    """Check a real value now if it is known; a traced one shows in `.status` instead."""
    if is_traced(value):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must be a positive number, not {value!r}.")
    if not np.all(np.isfinite(array) & (array > 0)):
        raise ValueError(f"`{name}` must be positive and finite, not {value!r}.")


def unknown(what: str, name: Any, known: Iterable[str]) -> ValueError:
    known, typed = list(known), str(name).lower()
    close = [other for other in known if len(typed) > 2 and str(other).startswith(typed)]
    close += difflib.get_close_matches(typed, known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return ValueError(f"Unknown {what} {name!r}.{hint} Known: {', '.join(known) or 'none'}.")


def accepts(function: Callable[..., Any], arguments: int) -> bool:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # Some built-ins have none; let the call decide.
        return True
    try:
        signature.bind(*range(arguments))
    except TypeError:
        return False
    return True


@contextmanager
def tracing(name: str) -> Iterator[None]:
    """Turn JAX's complaints about a user's function into advice."""
    use_jax = (
        f"`{name}` hands a traced value to NumPy, `math` or float(), which JAX cannot follow. "
        f"Use jax.numpy instead: jnp.array, jnp.sin and so on. {_OR_HOST}"
    )
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"`{name}` branches on a traced value with a Python `if`, `while`, min() or max(). "
            f"Use jnp.where(condition, a, b), jnp.minimum or jax.lax.cond instead. {_OR_HOST}"
        ) from error
    except jax.errors.TracerIntegerConversionError as error:
        raise TypeError(
            f"`{name}` uses a traced value as a size or a list index. Keep sizes as Python "
            "ints, and index a jax.numpy array."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(use_jax) from error
    except (TypeError, ValueError, IndexError) as error:
        if "0-d" in str(error):
            raise TypeError(
                f"`{name}` indexes or unpacks a single number. Check the shape of `x0` and of "
                "`params`, and that in a vector field the time comes first."
            ) from error
        if re.search(r"xor\w* does not accept dtype|operand type\(s\) for \^", str(error)):
            raise TypeError(
                f"`{name}` uses ^, which in Python is no power. Write x**2 for x^2."
            ) from error
        if re.search(r"(Tracer|int|float)' object is not callable", str(error)):
            raise TypeError(
                f"`{name}` calls a number or an array as a function. Index with brackets and from "
                "zero, as in x[0], and write a product with *, as in r * (1 - x)."
            ) from error
        if re.search(_NEEDS_INTEGER, str(error)):
            raise TypeError(f"`{name}` needs a whole number or a key. {COUNTERS}") from error
        if "immutable" in str(error):
            raise TypeError(
                f"`{name}` assigns to an array in place. Write x = x.at[i].set(value) instead. "
                f"{_OR_HOST}"
            ) from error
        if re.search("setting an array element|converted to Python scalars", str(error)):
            raise TypeError(use_jax) from error
        raise
    except Exception as error:
        if type(error).__name__ == "TraceContextError":  # Flax's, for a module in a closure.
            raise ValueError(f"`{name}` {CHANGES_ITSELF}") from error
        raise

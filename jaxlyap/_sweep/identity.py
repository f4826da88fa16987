"""What makes two sweeps the same, as plain data, and how two of them differ."""

import dataclasses
import hashlib
import inspect
import json
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import weights
from .._base.leaves import restore
from .._base.version import __version__
from .._dynamics.problem import pose
from .._dynamics.state import gather
from .._dynamics.stepper import Call, Space
from .grid import Grid
from .kernel import Task

_PROBES = 24
_LISTED = 8


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def _without_addresses(text: str) -> str:
    return re.sub(r"( at)? 0x[0-9a-f]+", "", text)


def _bytes(array: Any) -> bytes:
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


def plain(value: Any) -> Any:
    """`value` as JSON: small things in full, large arrays by a digest, functions by name."""
    if value is None or isinstance(value, bool | str):
        return value
    if eqx.is_array_like(value):
        array = value if eqx.is_array(value) else np.asarray(value)
        if array.size <= _LISTED and array.dtype in (np.float32, np.float64, np.int32, np.int64):
            return np.asarray(array, float).tolist()
        ends = (
            f" from {array[0]:g} to {array[-1]:g}"
            if array.ndim == 1 and array.dtype == float
            else ""
        )
        return f"{'x'.join(map(str, array.shape))} values{ends} (digest {_digest(_bytes(array))})"
    if isinstance(value, dict):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"type": type(value).__name__} | plain(fields)
    return getattr(value, "__name__", type(value).__name__)


def _behaviour(task: Task, point: list[Array], x: Float[Array, " n"]) -> Float[Array, ""]:
    """One number that depends on what each of the user's functions does at `x`."""
    here = task.system.at(point)
    problem = pose(here["f"], here["x0"], here["params"], length=1, tangents=False)
    inputs = task.settings.get("inputs")
    inputs = () if inputs is None else (jax.tree.map(lambda leaf: leaf[0], gather(inputs)),)
    seen = [problem.stepper._equations(x, Call(Space(), problem.layout, problem.params, inputs, 0))]
    if "observable" in task.settings:
        seen.append(task.settings["observable"](problem.layout.unflatten(x)))
    for weight in here["weight"] if isinstance(here["weight"], list | tuple) else [here["weight"]]:
        if callable(weight):
            seen.append(weights.get(weight)(jnp.sin(x[0]) ** 2))
    flat = jnp.concatenate([jnp.ravel(leaf) * 1.0 for leaf in jax.tree.leaves(seen)])
    return jnp.sum((flat.real + 2 * flat.imag) * (2 + jnp.cos(jnp.arange(len(flat)))))


def fingerprint(task: Task, grid: Grid) -> dict[str, Any]:
    """The user's functions, by their values at fixed states and by their traced code.

    The values can be compared across versions of JAX. The code also tells apart branches that no
    probe reaches, but only within one version.
    """
    random = np.random.RandomState(5)
    points = grid.at(random.randint(grid.slabs * grid.slab_size, size=_PROBES))
    x0 = np.asarray(task.system.layout.flatten(task.system.tree["x0"]))
    reach = np.geomspace(0.01, 3, _PROBES)[:, None] * (1 + abs(x0))
    states = (x0 + reach * random.uniform(-1, 1, (_PROBES, len(x0)))).astype(x0.dtype)

    def probe(points: list[Array], states: Array) -> Array:
        return jax.lax.map(lambda pair: _behaviour(task, *pair), (points, states))

    traced = jax.make_jaxpr(probe)(points, states)
    code = _digest(_without_addresses(str(traced.jaxpr)).encode(), *map(_bytes, traced.consts))
    values = jax.jit(probe)(points, states).tolist()
    return {"values": values, "code": code, "versions": [__version__, jax.__version__]}


def defaults(analysis: Callable[..., Any]) -> dict[str, Any]:
    """Of the settings, which follow `f`, `x0` and `params`."""
    parameters = inspect.signature(analysis).parameters.values()
    return {
        p.name: plain(p.default)
        for position, p in enumerate(parameters)
        if p.default is not p.empty and (p.kind is p.KEYWORD_ONLY or position > 2)
    }


def identity(task: Task, grid: Grid) -> dict[str, Any]:
    tree = restore(task.system.tree)
    settings = task.settings | ({} if tree["weight"] is None else {"weight": tree["weight"]})
    # Defaults are left out, so that a new argument in a later release changes no identity.
    usual = defaults(task.analysis)
    return {
        "analysis": task.name,
        "map": plain(tree["f"]),
        "params": plain(tree["params"]),
        "x0": plain(tree["x0"]),
        "precision": str(task.system.layout.dtype),
        "axes": list(grid.names),
        "grid": dict(zip(grid.names, map(plain, grid.values), strict=True)),
        "continuation": None if grid.continued is None else grid.names[grid.continued],
        "settings": {n: v for n, v in plain(settings).items() if v != usual.get(n, ...)},
    }


def _differences(stored: Any, new: Any, path: str) -> list[str]:
    if isinstance(stored, dict) and isinstance(new, dict):
        keys = dict.fromkeys([*stored, *new])
        pairs = ((key, stored.get(key, "unset"), new.get(key, "unset")) for key in keys)
        return [line for key, a, b in pairs for line in _differences(a, b, f"{path}.{key}")]
    old_text, new_text = (re.sub(r"\.0\b(?!e)", "", json.dumps(value)) for value in (stored, new))
    return [] if old_text == new_text else [f"{path[1:]} is {old_text} there and {new_text} here"]


def differences(stored: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """In words, what separates two records of an identity and a fingerprint."""
    found = _differences(stored["identity"], new["identity"], "")
    if found:
        return found
    a, b = stored["fingerprint"], new["fingerprint"]
    tolerance = np.finfo(new["identity"]["precision"]).eps ** 0.6
    agree = np.allclose(a["values"], b["values"], tolerance, tolerance, equal_nan=True)
    if not agree or (a["versions"] == b["versions"] and a["code"] != b["code"]):
        return ["the map, observable or weight has the same name but different equations"]
    return []

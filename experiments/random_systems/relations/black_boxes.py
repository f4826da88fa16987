"""A model that is known only by its values has the exponents that autodiff gives it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

from ..verdict import Verdict, between, in_errors, one_of, status_of


def _henon(xp: Any, x: Any, p: Any) -> Any:
    return xp.array([1 - p[0] * x[0] ** 2 + x[1], p[1] * x[0]])


def _epidemic(xp: Any, x: Any, p: Any) -> Any:
    """Where the disease dies out, the orbit ends up on the bound that it is clipped at."""
    rates = xp.array([p[0] * (1 - x[0]) - p[1] * x[0] * x[1], (p[1] * x[0] - 1) * x[1]])
    return xp.maximum(0, x + 0.3 * rates)


def _capped_ricker(xp: Any, x: Any, p: Any) -> Any:
    y = x * xp.exp(p[0] * (1 - x))
    return xp.minimum(y, p[1] + 0.3 * (y - p[1]))


def _network(xp: Any, x: Any, p: Any) -> Any:
    return 0.3 * x + xp.tanh(p[0] * xp.roll(x, 1) * xp.array([1, 1, -1], x.dtype) + p[1] * x + 0.1)


def _kicked_rotor(xp: Any, x: Any, p: Any) -> Any:
    """Its angle is not wrapped."""
    momentum = p[1] * x[1] + p[0] * xp.sin(x[0])
    return xp.array([x[0] + momentum, momentum])


FAMILIES = {
    "Hénon": (_henon, [(0.2, 1.4), (0.2, 0.3)], [0.1, 0.1]),
    "clipped epidemic": (_epidemic, [(0.3, 1), (0.3, 2)], [0.9, 0.1]),
    "capped Ricker": (_capped_ricker, [(2.2, 3.2), (1.5, 2.5)], [0.3]),
    "network": (_network, [(0.3, 1.5), (-0.2, 0.2)], [0.1, 0.2, 0.3]),
    "kicked rotor": (_kicked_rotor, [(8, 12), (0.3, 0.9)], [1.0, 0.5]),
}
"""Each is a step in NumPy or JAX, the ranges of its parameters, and a start."""
_FLAWS: dict[str, Callable[[Callable[..., Any], Any], Any]] = {
    "exact": lambda step, x: step(x),
    "float32": lambda step, x: step(x.astype(np.float32)).astype(np.float32).astype(float),
    "7 decimals": lambda step, x: step(x).round(7),
}


_STEP: list[Any] = [None]


def _box(y: Any) -> Any:
    """The cases take turns in this one function, so that they share a compiled program."""
    return _STEP[0](y)


def judge(rng: np.random.Generator, name: str) -> Verdict:
    step, ranges, x0 = FAMILIES[name]
    p, x0 = rng.uniform(*np.transpose(ranges)), np.array(x0)
    # An angle that grows to thousands has no digits to spare.
    flaw = "exact" if name == "kicked rotor" else one_of(rng, _FLAWS)
    unit, far = between(rng, 1e-4, 1e4), one_of(rng, (0, 0, between(rng, 1, 1e5)))
    origin, start = unit * far * rng.uniform(-1, 1, len(x0)), x0
    # With an offset as well, a far start would leave nothing to show the scale of a point of rest.
    if name == "network" and not far:
        start = x0 * between(rng, 1e3, 1e8)
    _STEP[0] = lambda y: origin + unit * _FLAWS[flaw](lambda x: step(np, x, p), (y - origin) / unit)
    settings = {"steps": 2000, "transient": 500, "k": rng.integers(len(x0)) + 1, "progress": False}
    found = jl.spectrum(jl.simulator(_box, on_host=True), origin + unit * start, **settings)
    # The rotor has sinks beside its chaos, and two orbits from one start may not share their fate.
    end = (found.state - origin) / unit if found.ok and name == "kicked rotor" else start
    truth = jl.spectrum(lambda x, p: step(jnp, x, p), end, p, **settings)
    miss = in_errors(found.exponents, truth.exponents, np.hypot(found.error, truth.error))
    words = f"{name}, {flaw}, {far:.2g} from the origin, k={settings['k']}"
    return Verdict("", words, status_of(found, truth), miss)

"""On a cycle, the slope of the exponents equals finite differences, and that of `floquet`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

from ..verdict import Verdict, between, in_tolerances, one_of, status_of
from . import flows
from .flows import Family, View, flow_of

TOLERANCE = 1e-4
"""A slope may miss by this times (the largest |exponent| + the largest |slope|). The slope is taken
along a direction that changes each parameter in proportion to its value."""
_STEPS, _TRANSIENT, _NUDGE = 2000, 1000, 1e-4

_MAPS = {
    "Hénon's 2-cycle": Family(
        lambda _, x, p: jnp.array([1 - p[0] * x[0] ** 2 + x[1], p[1] * x[0]]),
        [(0.6, 0.8), (0.25, 0.3)],
        [0.1, 0.1],
    ),
    "Ricker's 2-cycle": Family(
        lambda _, x, p: x * jnp.exp(p[0] - p[1] * x), [(2.3, 2.5), (0.5, 2)], [0.3]
    ),
}
FAMILIES = _MAPS | {
    "van der Pol": flows.VAN_DER_POL,
    "clock": flows.CLOCK,
    "hopper": flows.HOPPER,
    "neuron": flows.NEURON,
    "driven Duffing": flows.DRIVEN_DUFFING,
}


def _system(name: str, dt: Any, p: Any, **settings: Any) -> tuple[Any, Any, Any]:
    family = FAMILIES[name]
    if name in _MAPS:
        return functools.partial(family.field, 0), family.x0, p
    return flow_of(family, dt, **settings), family.x0, View.plain(family, p)


def _spectrum(name: str, way: str, dt: Any, p: Any) -> Any:
    settings = {"substeps": 16} if way == "RK4" else {}
    system = _system(name, dt, p, **settings)
    return jl.spectrum(*system, steps=_STEPS, transient=_TRANSIENT, progress=False)


@functools.cache
def _slopes(name: str, way: str) -> Callable[..., Any]:
    """Reverse mode takes minutes to compile through adaptive steps or jumps, so it is left out."""
    is_quick = name in _MAPS or (way == "RK4" and name in ("van der Pol", "driven Duffing"))
    mode = jax.jacrev if is_quick else jax.jacfwd
    return jax.jit(mode(lambda p, dt: _spectrum(name, way, dt, p).exponents))


@functools.cache
def _floquet(name: str) -> Callable[..., Any]:
    def found(p: Any, x: Any, guess: Any) -> Any:
        f, _, params = _system(name, 2 * np.pi, p)
        period = 2 if name in _MAPS else 1 if name == "driven Duffing" else guess
        cycle = jl.floquet(f, x, params, period=period)
        return cycle.exponents, cycle

    return jax.jit(jax.jacfwd(found, has_aux=True))


def _point_and_period(name: str, p: Any) -> tuple[Any, float]:
    """A state on the cycle after 40 periods of any drive, and the time to its first near return."""
    dt, system = np.pi / 100, functools.partial(_system, name)
    states = np.asarray(jl.orbit(*system(dt, p), steps=600, transient=8000, progress=False))
    distances = np.linalg.norm(states - states[0], axis=1)
    is_near = distances < 0.05 * distances.max()
    first = np.argmax(is_near & (np.cumsum(~is_near) > 0))
    return states[0], dt * (first + np.argmin(distances[first : first + 12]))


def judge(rng: np.random.Generator, name: str) -> Verdict:
    p, way = FAMILIES[name].draw(rng), "" if name in _MAPS else one_of(rng, ("adaptive", "RK4"))
    x, period = _point_and_period(name, p)
    of_floquet, cycle = _floquet(name)(p, x, period)
    # In a third of the autonomous flows, dt is a simple fraction of the period, which is hardest.
    dt = between(rng, 0.1, 0.4 if way == "RK4" else 3)
    if rng.uniform() < 1 / 3 and way and name != "driven Duffing" and cycle.ok:
        dt = float(cycle.period) / np.ceil(cycle.period / dt)
    along = p * rng.uniform(-1, 1, len(p))
    slope = _slopes(name, way)(p, dt) @ along
    # The differences take a dt of their own, which is unlikely to resonate.
    others = [_spectrum(name, way, 0.278, p + sign * _NUDGE * along) for sign in (1, -1)]
    difference = (others[0].exponents - others[1].exponents) / (2 * _NUDGE)
    tolerance = TOLERANCE * (np.max(abs(cycle.exponents)) + np.max(abs(slope)))
    noise = 5 * (others[0].error + others[1].error) / (2 * _NUDGE)
    truths = np.stack([of_floquet @ along, difference])
    miss = in_tolerances(slope, truths, tolerance + np.stack([0 * noise, noise]))
    return Verdict("", f"{name}, {way}, dt={dt:.3g}", status_of(cycle, *others), miss)

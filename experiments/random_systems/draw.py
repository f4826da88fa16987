"""A random system: one or two units, in changes that do something known to the exponents."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

from .units import UNITS, Unit
from .verdict import Verdict, between, in_errors, one_of

_WAYS = {
    "flow": ("adaptive", "RK4", "Diffrax"),
    "switched flow": ("adaptive", "RK4"),
    "flow with events": ("adaptive", "RK4"),
}
FLOWS = [name for name, unit in UNITS.items() if unit.kind in _WAYS]
_TOLERANCES = 1e-10, 1e-4
_TIME = 2000
_SPROTT = 1e-4
"""The last digit of the one truth that is not exact."""


class System(NamedTuple):
    kind: str
    description: str
    run: Callable[[], Any]
    truth: np.ndarray
    doubt: float


class Coordinates(NamedTuple):
    """The state that jaxlyap sees is y = unit sinh(bend x) / bend, with a row for each copy."""

    unit: Any
    bend: Any

    def outer(self, x: Any) -> Any:
        return self.unit * (x if self.bend is None else jnp.sinh(self.bend * x) / self.bend)

    def inner(self, y: Any) -> Any:
        x = y / self.unit
        return x if self.bend is None else jnp.arcsinh(self.bend * x) / self.bend

    def pushed(self, x: Any, slope: Any) -> Any:
        return self.unit * slope * (1 if self.bend is None else jnp.cosh(self.bend * x))


class Setting(NamedTuple):
    """The parameters, so that systems of one form share a compiled program."""

    own: tuple[dict[str, Any], ...]
    coupling: float
    coordinates: Coordinates

    def each(self, function: Callable[..., Any], *ys: Any) -> Any:
        rows = zip(*map(self.coordinates.inner, ys), self.own, strict=True)
        return jnp.stack([function(*row) for row in rows])


def _as_map(step: Callable[..., Any], y: Any, s: Setting, *key: Any) -> Any:
    x = s.each(lambda x, p: step(x, p, *key), y)
    return s.coordinates.outer(x + s.coupling * (x[::-1] - x))


def _as_field(field: Callable[..., Any], t: Any, y: Any, *rest: Any) -> Any:
    *delayed, s = rest
    x = s.coordinates.inner(y)
    slope = s.each(partial(field, t), y, *delayed) + s.coupling * (x[::-1] - x)
    return s.coordinates.pushed(x, slope)


def _event(unit: Unit, copy: int) -> jl.Event:
    level, reset, direction = unit.more

    def after(t: Any, y: Any, s: Setting) -> Any:
        return y.at[copy].set(s.coordinates.outer(s.each(reset, y))[copy])

    return jl.Event(lambda t, y, s: level(s.coordinates.inner(y)[copy]), after, direction)


def _stepper(
    unit: Unit, function: Any, way: str, copies: int, rng: np.random.Generator, tol: float | None
) -> tuple[Any, float]:
    """With the time of one step."""
    field, key = partial(_as_field, function), jax.random.key(rng.integers(2**31))
    if unit.kind == "map":
        return partial(_as_map, function), 0.02
    if unit.kind == "random map":
        return jl.random_map(partial(_as_map, function), key), 0.02
    if unit.kind == "delay":
        return jl.delay(field, 1.0), 4
    if unit.kind == "SDE":
        dt = rng.uniform(0.01, 0.05)

        def spread(t: Any, y: Any, s: Setting) -> Any:
            return s.coordinates.unit * s.each(unit.more, y)

        return jl.sde(field, spread, dt, key=key), dt
    if unit.kind == "Hamiltonian":
        dt = rng.uniform(0.05, 0.3)

        def energy(y: Any, s: Setting) -> Any:
            return s.each(function, y.reshape(2, -1).T).sum()

        return jl.hamiltonian(energy, dt), dt
    events = [_event(unit, copy) for copy in range(copies * bool(unit.more))]
    if way == "RK4":
        dt = rng.uniform(0.1, 0.5)
        return jl.flow(field, dt, events=events, substeps=10), dt
    dt = rng.choice([0.1, 1.0, np.pi, rng.uniform(0.1, 20)])
    if way == "Diffrax":
        controller = diffrax.PIDController(rtol=1e-8, atol=1e-12)
        return jl.flow(field, dt, solver=diffrax.Tsit5(), stepsize_controller=controller), dt
    return jl.flow(field, dt, events=events, tol=tol), dt


def draw(seed: Any, name: str, is_loose: bool = False) -> System:
    """Draw a system from the unit called `name`. With `is_loose`, a flow gets a random `tol`."""
    rng = np.random.default_rng(seed)
    unit = UNITS[name]
    spelling, way = one_of(rng, unit.spellings), one_of(rng, _WAYS.get(unit.kind, ("",)))
    tol = between(rng, *_TOLERANCES) if is_loose else None
    way = f"tol {tol:.1e}" if is_loose else way
    pairing = one_of(rng, ("alone", "apart", "in step", "coupled")[: 4 if unit.may_pair else 1])
    # Coupling acts between two resets, and noise parts two copies.
    if pairing == "coupled" and unit.kind not in ("map", "flow", "switched flow"):
        pairing = "in step"
    first = unit.draw(rng)
    copies = [first, unit.draw(rng) if pairing == "apart" else first][: 1 + (pairing != "alone")]
    coupling = rng.uniform(-0.02, 0.2) if pairing == "coupled" else 0.0
    shift = np.log(1 - 2 * coupling) if unit.kind == "map" else -2 * coupling
    own, starts, spectra = zip(*copies, strict=True)
    truth = np.sort(np.concatenate([np.add(s, i * shift) for i, s in enumerate(spectra)]))[::-1]

    is_bent = (
        rng.uniform() < 0.5 and unit.kind not in ("SDE", "Hamiltonian") and "slow p" not in name
    )
    units = 10 ** (rng.uniform(-3, 3, (1, len(starts[0]))) * rng.integers(2))
    units = units[:, :1] ** [1, -1] if unit.kind == "Hamiltonian" else units
    coordinates = Coordinates(units, rng.uniform(0.01, 0.1) if is_bent else None)
    x0 = coordinates.outer(np.array(starts, float))
    f, dt = _stepper(unit, unit.spellings[spelling], way, len(copies), rng, tol)
    system = (
        f,
        x0.T.ravel() if unit.kind == "Hamiltonian" else x0,
        Setting(own, coupling, coordinates),
    )

    steps, k = int(_TIME / dt), 1 if unit.kind == "delay" else len(truth)
    run = partial(jl.spectrum, *system, steps=steps, transient=steps // 10, k=k, progress=False)
    if unit.kind == "map" and rng.uniform() < 0.4:
        run = partial(
            jl.estimate, *system, tol=one_of(rng, (1e-2, 1e-3)), transient=1000, progress=False
        )
    words = (name, spelling, pairing, "bent" * is_bent, way, run.func.__name__)
    doubt = _SPROTT * (name == "Lorenz-63") + 4e-16
    return System(unit.kind, ", ".join(filter(None, words)), run, truth[:k], doubt)


def judge(seed: Any, name: str, is_loose: bool = False) -> Verdict:
    with jax.enable_x64():
        system = draw(seed, name, is_loose)
        result = system.run()
    miss = in_errors(result.exponents, system.truth, np.asarray(result.error) + system.doubt)
    return Verdict(system.kind, system.description, result.status.name, miss)

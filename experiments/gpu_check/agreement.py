"""Whether a device gives the exact exponents of regular orbits, and the same as the CPU."""

import contextlib
import importlib.util
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxlyap as jl
from jaxlyap._backend import tuning
from jaxlyap._sweep.executors.threads import Threads
from jaxlyap._sweep.ledger import Ledger

from ..benchmarks import report
from . import exact
from .reporting import attempt

_VALUES = np.array([0.1, 0.15, 0.2])
_ESCAPES = 5.0
"""The map's orbit escapes at this value of its parameter."""


class Case(NamedTuple):
    name: str
    run: Callable[[], Any]
    """It gives a row of numbers for each orbit, which are NaN unless its status is `ok`."""
    known: list[Any]
    tolerance: float
    needs: str = "jax"
    """The package without which this case is left out."""


def _spectra(f: Any, x0: Any, values: Any = _VALUES, **settings: Any) -> Any:
    settings = {"steps": 2003, "transient": exact.TRANSIENT} | settings
    found = jax.vmap(partial(jl.spectrum, f, x0, **settings))(values)
    return np.where(np.asarray(found.status == "ok")[:, None], found.exponents, np.nan)


def _gradients() -> Any:
    def exponents(a: Any) -> Any:
        return jl.spectrum(exact.circle_map, exact.start(3), a, steps=2003, transient=300).exponents

    return jax.vmap(jax.grad(lambda a: exponents(a)[1]))(_VALUES)


class _Stopped(Exception):
    """This stands for Ctrl-C, which the user must still be able to press."""


@contextlib.contextmanager
def _stopped_in_mid_run() -> Iterator[None]:
    """Make a sweep's jobs as short as they can be, and stop it once one has been saved."""
    pause = Ledger.pause

    def save_and_stop(ledger: Ledger, points: Any, paused: Any, at_once: bool = False) -> None:
        pause(ledger, points, paused, at_once=True)
        raise _Stopped

    with (
        mock.patch.object(Ledger, "pause", save_and_stop),
        mock.patch.object(Threads, "seconds", 0.0),
        mock.patch.object(tuning, "brief_work", lambda: 1e5),
        contextlib.suppress(_Stopped),
    ):
        yield


def _resumed_sweep() -> Any:
    with tempfile.TemporaryDirectory() as folder:
        sweep = partial(
            jl.sweep,
            exact.circle_map,
            exact.start(3),
            0.1,
            over={"params": _VALUES},
            steps=20_000,
            transient=exact.TRANSIENT,
            store=Path(folder, "sweep.nc"),
            devices=list(jnp.zeros(()).devices()),
            progress=False,
        )
        with _stopped_in_mid_run():
            sweep()
        if not any(Path(folder).glob("*.parts/*.pause")):
            raise RuntimeError("The stopped sweep left no orbit in mid-run.")
        data = sweep()
        return data.exponents.where(data.ok).values


def cases() -> Iterator[Case]:
    def known(exponents: Callable[..., Any], *size: int) -> list[Any]:
        return [exponents(*size, a) for a in _VALUES]

    for n in (2, 3, 6, 12, 64):
        run = partial(_spectra, exact.circle_map, exact.start(n), np.append(_VALUES, _ESCAPES))
        expected = [*known(exact.map_exponents, n), np.full(n, np.nan)]
        yield Case(f"a map, n = {n}, with an orbit that escapes", run, expected, 1e-10)
    for n in (3, 12):
        step = jl.flow(exact.circle_field, 0.25, substeps=10)
        run = partial(_spectra, step, exact.start(n))
        yield Case(f"a flow by RK4, n = {n}", run, known(exact.flow_exponents, n), 1e-6)
    short = {"steps": 500, "transient": 150}
    run = partial(_spectra, jl.flow(exact.circle_field, 1.0), exact.start(3), **short)
    yield Case("a flow by adaptive steps", run, known(exact.flow_exponents, 3), 1e-10)
    run = partial(_spectra, jl.flow(exact.switched_field, 1.0), np.array([0.7, 0.5]), **short)
    yield Case("a flow with a switch", run, known(exact.switched_exponents), 1e-10)

    def noisy() -> Any:
        step = jl.sde(exact.noisy_drift, exact.turning_noise, 0.01, key=jax.random.key(0))
        return _spectra(step, np.ones(2), transient=0)

    yield Case("an SDE", noisy, known(exact.noisy_exponents), 1e-7)
    yield Case("a gradient", _gradients, known(lambda a: -2 / (1 - 2 * a)), 1e-10)
    run = partial(_spectra, exact.circle_map, exact.start(12, np.float32), np.float32(_VALUES))
    yield Case("a map in float32, n = 12", run, known(exact.map_exponents, 12), 1e-5)
    on_host = jl.simulator(lambda x, a: exact.circle_map(x, a, np), on_host=True)
    run = partial(_spectra, on_host, exact.start(3), steps=300, transient=150)
    yield Case("a simulator on the host", run, known(exact.map_exponents, 3), 1e-8)
    name = "a sweep that is stopped and resumed"
    yield Case(name, _resumed_sweep, known(exact.map_exponents, 3), 1e-10, needs="h5netcdf")


def other_cpu(device: Any) -> Any:
    """Return the CPU to set beside `device`, or None if that is the CPU or JAX may not use one."""
    if device.platform == "cpu":
        return None
    try:
        return jax.devices("cpu")[0]
    except RuntimeError:
        return None


def _distance(found: Any, expected: Any) -> float:
    """Return the largest difference. It is NaN if only one of the two has a failed orbit."""
    both_failed = np.isnan(found) & np.isnan(expected)
    return float(np.max(np.where(both_failed, 0, abs(found - np.asarray(expected)))))


def _cells(case: Case, device: Any) -> list[str]:
    def run_on(there: Any) -> np.ndarray:
        with jax.default_device(there):
            return np.asarray(case.run())

    if importlib.util.find_spec(case.needs) is None:
        return [f"not run, since {case.needs} is not installed"]
    found, cpu = run_on(device), other_cpu(device)
    distances = [_distance(found, case.known), *([_distance(found, run_on(cpu))] if cpu else [])]
    agrees = all(distance <= case.tolerance for distance in distances)
    if not agrees:
        report.disagreements.append(case.name)
    cells = [f"{value:.0e}" for value in (case.tolerance, *distances)]
    return ["agrees" if agrees else "DISAGREES", *cells]


def check(device: Any) -> None:
    distances = ["from the exact values"] + ["from the CPU's"] * bool(other_cpu(device))
    report.table("Agreement", "case", "verdict", "tolerance", *(f"distance {d}" for d in distances))
    for case in cases():
        attempt(case.name, partial(_cells, case, device))

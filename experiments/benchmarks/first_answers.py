"""Time to a first answer.

These are CPU seconds for calls made one after another in a new process with no cache on disk, so a
row may use what an earlier one compiled. The first row takes 100,000 steps.
"""

import importlib.util
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

from . import by_tsdynamics
from .report import ratio, row, table
from .timing import in_a_new_process
from .user_maps import MAPS

Calls = Iterable[tuple[str, Callable[[], Any]]]
START, STEPS = [0.1, 0.1], 100_000
FIRST, FIRST_FLOW = "Hénon, `spectrum`", "Lorenz-63, `spectrum`"


def henon(x: Any, a: Any) -> Any:
    return jnp.array([1 - a * x[0] ** 2 + x[1], 0.3 * x[0]])


def lorenz(t: Any, x: Any, rho: Any) -> Any:
    return 10 * (x[1] - x[0]), x[0] * (rho - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]


def clock(t: Any, x: Any) -> Any:
    return x[1], jnp.sign(x[1]) - x[0] - 0.2 * x[1]


def _notebook() -> Calls:
    def top(a: Any) -> Any:
        return jl.spectrum(henon, START, a, steps=1000, transient=100).exponents[0]

    system = henon, START, 1.4
    yield FIRST, partial(jl.spectrum, *system, steps=STEPS)
    yield "the same, with other `steps`", partial(jl.spectrum, *system, steps=STEPS // 3)
    yield "Hénon, `estimate`", partial(jl.estimate, *system, tol=1e-3)
    yield "Hénon, `classify`", partial(jl.classify, *system)
    grid = {"params": np.linspace(1, 1.4, 200)}
    yield "Hénon, a sweep of 200", partial(jl.sweep, *system, over=grid, steps=1e4)
    yield "Hénon, a gradient", partial(jax.grad(top), 0.3)
    system = jl.flow(lorenz, 1.0), [1, 1, 20], 28.0
    yield FIRST_FLOW, partial(jl.spectrum, *system, steps=1000)
    grid = {"params": np.linspace(25, 40, 64)}
    yield "Lorenz-63, a sweep of 64", partial(jl.sweep, *system, over=grid, steps=200)
    yield "Lorenz-63, `estimate`", partial(jl.estimate, *system, tol=1e-2)
    rk4 = jl.flow(lorenz, 1.0, substeps=100)
    yield "Lorenz-63 by RK4", partial(jl.spectrum, rk4, *system[1:], steps=1000)
    yield "a flow with a switch", partial(jl.spectrum, jl.flow(clock, 1.0), [1, 0.5], steps=2000)


def _seconds(calls: Calls) -> dict[str, float]:
    jax.config.update("jax_enable_compilation_cache", False)
    jnp.zeros(1).block_until_ready()  # Starts the backend.
    seconds = {}
    for name, call in calls:
        started = time.process_time()
        jax.block_until_ready(call())
        seconds[name] = time.process_time() - started
    return seconds


def ours() -> dict[str, float]:
    return _seconds(_notebook())


def of_lyapax() -> dict[str, float]:
    import lyapax

    def call() -> Any:
        return lyapax.lyapunov_spectrum(partial(henon, a=1.4), jnp.array(START), 1.0, STEPS)

    return _seconds([(FIRST, lambda: call().exponents)])


def of_tsdynamics() -> dict[str, float]:
    of_map = by_tsdynamics.of_a_map(MAPS["Hénon"], STEPS)
    of_flow = by_tsdynamics.of_lorenz63([1, 1, 20], 1000.0)
    return _seconds([(FIRST, of_map.run), (FIRST_FLOW, of_flow.run)])


def main(title: str) -> None:
    table(title, "call", "median of three", "our speed over theirs")
    peers = {"lyapax": of_lyapax, "TSDynamics": of_tsdynamics}
    missing = [name for name in peers if not importlib.util.find_spec(name.lower())]
    tools = {"jaxlyap": ours} | {name: tool for name, tool in peers.items() if name not in missing}
    runs = [{name: in_a_new_process(tool) for name, tool in tools.items()} for _ in range(3)]
    for call in runs[0]["jaxlyap"]:
        times = {
            name: np.median([run[name][call] for run in runs])
            for name in tools
            if call in runs[0][name]
        }
        seconds = times.pop("jaxlyap")
        beside = [f"{name} {ratio(theirs / seconds)}" for name, theirs in times.items()]
        beside += [f"{name} is not installed" for name in missing if call == FIRST]
        row(call, f"{seconds:.2f} s", ", ".join(beside))

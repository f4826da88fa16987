"""Memory.

Each case runs in a new process.
"""

import resource
import sys
import time
from typing import Any

import jax
import numpy as np

import jaxlyap as jl

from .report import row, table
from .timing import in_a_new_process
from .user_maps import LORENZ


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def _gradient(steps: float) -> Any:
    return jax.grad(lambda v: jl.spectrum(LORENZ.f, LORENZ.x0, v, steps=steps).exponents[1])(1.8785)


def _maps(count: int) -> Any:
    return [jl.orbit(lambda x, power=power: x**power, 0.5, steps=2) for power in range(count)]


_PLANE = {"a": np.linspace(0, 1.4, 1000), "b": np.linspace(-0.3, 0.3, 1000)}
CASES = {
    "one short `spectrum`": lambda: jl.spectrum(jl.systems.Henon(), steps=100),
    "`convergence`, 5 weights at 100 horizons to 1.5e7": lambda: jl.convergence(
        jl.systems.VolumePreserving(), horizons=np.geomspace(800, 1.5e7, 100)
    ),
    "a gradient over 2e6 steps": lambda: _gradient(2e6),
    "a gradient over 2e7 steps": lambda: _gradient(2e7),
    "a Hénon sweep of 1000 x 1000 at 2000 steps": lambda: jl.sweep(
        jl.systems.Henon(), over=_PLANE, steps=2000, progress=False
    ).ok.size,
    "150 different maps": lambda: _maps(150),
    "300 different maps": lambda: _maps(300),
}  # fmt: skip


def measured(name: str) -> tuple[float, float]:
    started = time.perf_counter()
    jax.block_until_ready(CASES[name]())
    return peak_megabytes(), time.perf_counter() - started


def main(title: str) -> None:
    table(title, "case", "peak memory", "time, with compiling")
    for name in CASES:
        peak, seconds = in_a_new_process(measured, name)
        row(name, f"{peak:.0f} MB", f"{seconds:.0f} s")

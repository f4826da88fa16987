"""What only a new process can show: peak memory."""

import json
import resource
import subprocess
import sys
from typing import Any

from .timing import row, verdict

_HARNESS = """
import json, time
import experiments, jax, jax.numpy as jnp, numpy as np, jaxlyap as jl
from experiments.benchmarks.fresh import peak_megabytes
from experiments.benchmarks.user_maps import LORENZ
f, x0 = LORENZ.f, LORENZ.x0
jax.devices()
started = time.perf_counter()
jax.block_until_ready({call})
print(json.dumps([time.perf_counter() - started, peak_megabytes()]))
"""


def in_a_new_process(program: str) -> Any:
    """The JSON that it prints."""
    # Linux hands a parent's peak memory down to its child, so a small shell stands between.
    command = ["sh", "-c", '"$0" -c "$1"; exit $?', sys.executable, program]
    return json.loads(subprocess.check_output(command))


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def measure(call: str) -> tuple[float, float]:
    """Seconds and peak MB of a new interpreter that evaluates `call`."""
    return tuple(in_a_new_process(_HARNESS.format(call=call)))


def main() -> None:
    case = "convergence, 5 weights at 100 horizons to 1.5e7"
    time, peak = measure(
        "jl.convergence(jl.systems.VolumePreserving(), horizons=np.geomspace(800, 1.5e7, 100))"
    )
    row(case, f"{time:.1f} s", "", verdict(case, time, None, 60))
    row(case, f"{peak:.0f} MB", "", verdict(case, peak, None, 1000))

    case = "500 different maps, memory added after the first 250"
    maps = "[jl.orbit(lambda x: x**p, 0.5, steps=2) for p in range({})]"
    half, all_ = (measure(maps.format(count))[1] for count in (250, 500))
    detail = f"{half:.0f} to {all_:.0f} MB"
    row(case, f"{all_ - half:.0f} MB", detail, verdict(case, all_ - half, None, 100))

    case = "gradient, memory added from 2e6 to 2e7 steps"
    gradient = "jax.grad(lambda v: jl.spectrum(f, x0, v, steps={}).exponents[1])(1.8785)"
    short, long = (measure(gradient.format(steps))[1] for steps in (2e6, 2e7))
    detail = f"{short:.0f} to {long:.0f} MB"
    row(case, f"{long - short:.0f} MB", detail, verdict(case, long - short, None, 200))

    case = "Hénon plane, 1000 x 1000 at 2000 steps"
    plane = (
        "jl.sweep(jl.systems.Henon(), steps=2000, progress=False, "
        "over=dict(a=np.linspace(0, 1.4, 1000), b=np.linspace(-0.3, 0.3, {}))).ok.size"
    )
    runs = {rows: measure(plane.format(rows)) for rows in (1, 100, 300, 1000)}
    peak = runs[1000][1]
    row(case, f"{peak:.0f} MB", "", verdict(case, peak, None, 1000))
    times = ", ".join(f"{runs[rows][0] - runs[1][0]:.1f}" for rows in (100, 300, 1000))
    row(f"{case}: a tenth, 3 tenths, all", f"{times} s", f"beyond {runs[1][0]:.1f} s to compile")

"""The time of whole grids on a device, beside the CPU, a plain scan and a kernel by hand."""

import shutil
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxlyap as jl
from jaxlyap._backend.limits import is_out_of_memory

from ..benchmarks import report
from ..benchmarks.flows import X0, H, lorenz
from ..benchmarks.large import lattice
from ..benchmarks.timing import Job, race
from ..benchmarks.user_maps import LORENZ
from ..benchmarks.yardstick import cuda_yardstick
from . import plain
from .agreement import other_cpu
from .reporting import attempt

SIZES = (1000, 1_000_000, 100_000, 10_000)
"""The numbers of orbits. The two ends come first, in case the time runs out."""
_CPU_SHARE = 0.05
"""The CPU is timed once for each case, on the longest orbits and this share of the work."""


class Case(NamedTuple):
    name: str
    system: Any
    plain_step: Callable[..., Any]
    x0: Any
    family: tuple[float, float]
    """The range of the swept parameter."""
    work: float
    """The steps times the orbits of one run, as far as `lengths` allows."""
    lengths: tuple[int, int]
    """The fewest and the most steps."""
    k: int = 3
    dt: float = 1.0
    is_gradient: bool = False


_MAP = Case("a 3D map", LORENZ.f, LORENZ.f, LORENZ.x0, LORENZ.family, 1e9, (2000, 20_000))
_FLOW, _SITES = jl.flow(lorenz, H, substeps=1), np.random.default_rng(0).uniform(size=64)
CASES = (
    _MAP,
    Case("Lorenz-63 by RK4", _FLOW, plain.rk4(lorenz, H), X0, (28, 32), 1e9, (1000, 2000), dt=H),
    Case("a lattice, n = 64, k = 8", lattice, lattice, _SITES, (3.9, 4), 1e7, (40, 2000), k=8),
    # The map comes to rest over this range, so the slope of its exponent is well behaved.
    _MAP._replace(
        name="the map's gradient",
        family=(1.83, 1.86),
        work=1e8,
        lengths=(100, 4000),
        is_gradient=True,
    ),
)


def _job(case: Case, run: Callable[[Any], Any], orbits: int, steps: int) -> Job:
    # Chaotic orbits part, and their short averages then differ by about so much.
    tolerance = 2 / (steps * case.dt) ** 0.5
    values = np.linspace(*case.family, orbits)
    return Job(
        partial(run, values), orbits * steps, lambda r: np.reshape(r, (orbits, -1)), tolerance
    )


def _compiled(case: Case, exponents: Callable[[Any], Any]) -> Callable[[Any], Any]:
    one = jax.grad(lambda value: exponents(value)[-1]) if case.is_gradient else exponents
    return jax.jit(jax.vmap(one))


def _ours(case: Case, device: Any, orbits: int, steps: int) -> Job:
    def swept(values: Any) -> Any:
        settings = {"steps": steps, "k": case.k, "devices": [device], "progress": False}
        data = jl.sweep(case.system, case.x0, 1.0, over={"params": values}, **settings)
        return data.exponents.values

    def exponents(value: Any) -> Any:
        return jl.spectrum(case.system, case.x0, value, steps=steps, k=case.k).exponents

    return _job(case, _compiled(case, exponents) if case.is_gradient else swept, orbits, steps)


def _timed(job: Job) -> tuple[float, Any]:
    return race({"alone": job}, rounds=1)["alone"]


@cache
def _on_the_cpu(place: int, cpu: Any) -> float:
    case = CASES[place]
    steps = case.lengths[1]
    with jax.default_device(cpu):
        return _timed(_ours(case, cpu, int(_CPU_SHARE * case.work / steps), steps))[0]


def _cells(place: int, device: Any, orbits: int, most_steps: float) -> list[str]:
    def beside(peer: str, run: Callable[[Any], Any]) -> str:
        job = _job(case, run, orbits, steps)
        try:
            theirs, their_answer = _timed(job)
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            return "it ran out of memory"
        dissent = report.dissent(case.name, peer, answer, their_answer, job.tolerance)
        return report.ratio(theirs / seconds) + dissent

    case, cpu = CASES[place], other_cpu(device)
    steps = int(min(np.clip(case.work / orbits, *case.lengths), most_steps))
    seconds, answer = _timed(_ours(case, device, orbits, steps))
    scan = partial(plain.exponents, case.plain_step, case.x0, steps=steps, k=case.k, dt=case.dt)
    has_kernel = case is _MAP and device.platform == "gpu" and shutil.which("nvcc")
    return [
        f"{steps:,}",
        report.duration(seconds),
        report.ratio(_on_the_cpu(place, cpu) / seconds) if cpu else "",
        beside("the plain scan", _compiled(case, scan)),
        beside("the kernel", cuda_yardstick(case.x0, steps)) if has_kernel else "",
    ]


def measure(device: Any, sizes: Sequence[int], most_steps: float, deadline: float) -> None:
    peers = "the CPU's", "a plain vmap of a scan", "a kernel with a thread for each orbit"
    report.table(
        "Speed, after a run that compiles",
        "case",
        "steps",
        "our time for a step of an orbit",
        *(f"our speed over {peer}" for peer in peers),
    )
    for orbits in sizes:
        for place, case in enumerate(CASES):
            cells = partial(_cells, place, device, orbits, most_steps)
            attempt(f"{case.name}, {orbits:,} orbits", cells, deadline)

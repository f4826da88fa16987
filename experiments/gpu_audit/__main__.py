"""Kernel counts for a GPU.

**These are counts, and not times.** `make gpu-audit` compiles 8000 steps of 65,536 orbits for an
H100, and needs no GPU. Each cell has what one step takes: the kernels that are launched, the times
that the host waits for the GPU, the bytes that are read and written for each orbit, and the
libraries that are called. The *driven* program is the one that a plain call or a long sweep runs.

A library call counts as one launch. That flatters lyapax, which at every step calls `orgqr`, and
jaxlib runs that once for each orbit. A chunk that is taken again because it needed more of
Cholesky's passes is not counted.
"""

import argparse
import operator
import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lyapax
import numpy as np

import jaxlyap as jl

from ..benchmarks.large import lattice
from ..benchmarks.user_maps import LORENZ, generalised_henon
from ..report import print_title
from . import programs
from .counting import count

ORBITS, STEPS, H = 65_536, 8000, 0.01
_LOOPS_OVER_A_BATCH = ("orgqr", "ormqr")
_QUICK = ("discrete Lorenz", "Hénon, n = 6", "k = 12", "trial steps")


class Case(NamedTuple):
    ours: Callable[[Any], Any]
    theirs: Callable[[Any], Any] | None = None
    most_launches: float = np.inf
    most_bytes: float = np.inf
    most_waits: float = 0.05
    orbits: int = ORBITS
    is_driven: bool = True
    """Whether it has a driven program, as all but a gradient have."""
    is_counted: bool = True
    """If not, its loops have no fixed length, and so only compiling is checked."""


def with_lyapax(f: Any, x0: Any, value: Any) -> Any:
    return lyapax.lyapunov_spectrum(lambda x: f(x, value), jnp.array(x0), 1.0, STEPS).exponents


def lorenz96(n: int, *most: float) -> Case:
    def step(forcing: Any) -> jl.Flow:
        return jl.flow(jl.systems.Lorenz96(n, forcing), H, substeps=1)

    theirs = partial(with_lyapax, lambda x, forcing: step(forcing)(x), step(8.0).x0)
    return Case(lambda forcing: jl.spectrum(step(forcing), steps=STEPS), theirs, *most)


def of_lattice(n: int, orbits: int, most_launches: float) -> Case:
    x0 = np.random.default_rng(0).uniform(size=n)
    return Case(
        partial(jl.spectrum, lattice, x0, steps=STEPS),
        partial(with_lyapax, lattice, x0),
        most_launches,
        orbits=orbits,
    )


def clock(t: Any, x: Any, damping: Any) -> Any:
    return x[1], -x[0] - damping * x[1] + jnp.sign(x[1])


def of_small_map(n: int) -> Case:
    x0 = np.linspace(0.1, 0.2, n)
    ours = partial(jl.spectrum, generalised_henon, x0, steps=STEPS)
    return Case(ours, partial(with_lyapax, generalised_henon, x0), 12)


def cases() -> dict[str, Case]:
    def adaptive(rho: Any) -> Any:
        return jl.spectrum(jl.flow(jl.systems.Lorenz63(rho=rho), 1), steps=STEPS)

    ours = partial(jl.spectrum, LORENZ.f, LORENZ.x0, steps=STEPS)
    theirs = partial(with_lyapax, LORENZ.f, LORENZ.x0)
    gradients = jax.grad(lambda v: ours(v).exponents[0]), jax.grad(lambda v: theirs(v)[0])
    compiles = partial(Case, is_driven=False, is_counted=False)
    return {
        "discrete Lorenz": Case(ours, theirs, 1.5, 280),
        "its reverse gradient": Case(*gradients, 7, is_driven=False),
        **{f"generalised Hénon, n = {n}": of_small_map(n) for n in (4, 5, 6)},
        "Lorenz-96 by RK4, n = 4": lorenz96(4, 8),
        "Lorenz-96 by RK4, n = 6": lorenz96(6, 20),
        "Lorenz-96 by RK4, n = 16": lorenz96(16, 40, 88_595),
        "a lattice, n = k = 12": of_lattice(12, ORBITS, 30),
        # One of Cholesky's passes may bring it to 30 launches, and the second adds up to 10.
        "a lattice, n = k = 64, 4096 orbits": of_lattice(64, 4096, 30 + 10),
        # Its count is for one row of eight trial steps, and one more.
        "Lorenz-63 by nine trial steps": Case(adaptive, most_waits=0.25 * 9),
        "a switch": compiles(partial(jl.spectrum, jl.flow(clock, 1), [1, 0.5], steps=99)),
        "estimate": compiles(lambda a: jl.estimate(jl.systems.Henon(a), tol=1e-3)),
        "classify": compiles(lambda a: jl.classify(jl.systems.Henon(a))),
    }


class Counts(NamedTuple):
    """What one step takes. The bytes are for one orbit."""

    launches: float
    waits: float
    bytes: float
    libraries: list[str]

    @classmethod
    def of(cls, program: str, steps: int, orbits: int) -> "Counts":
        totals = count(program)
        launches, waits, size = (totals.pop(key, 0) / steps for key in cls._fields[:3])
        return cls(launches, waits, size / orbits, sorted(totals))

    def meet(self, case: Case) -> bool:
        if any(
            bad in call for call in self.libraries for bad in (*_LOOPS_OVER_A_BATCH, "callback")
        ):
            return False
        limits = case.most_launches, case.most_waits, case.most_bytes
        return not case.is_counted or all(map(operator.le, self, limits))

    def __str__(self) -> str:
        calls = ", ".join(f"`{name}`" for name in self.libraries) or "none"
        return f"{self.launches:.2f}; {self.waits:.3f}; {self.bytes:,.0f}; {calls}"


def _row(case: Case, is_quick: bool) -> tuple[list[str], bool]:
    def whole(function: Any) -> Counts:
        return Counts.of(programs.under_jit(function, case.orbits), STEPS, case.orbits)

    ours = [None if is_quick else whole(case.ours), None]
    if case.is_driven:
        program, steps = programs.driven(case.ours, np.array([0.3, 0.4]), case.orbits)
        ours[1] = Counts.of(program, steps, case.orbits)
    theirs = whole(case.theirs) if case.theirs and not is_quick else None
    cells = [str(found or "") for found in (*ours, theirs)]
    is_met = all(found.meet(case) for found in ours if found)
    return cells if case.is_counted else ["compiles", "", ""], is_met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="parts of the names of the cases to run")
    parser.add_argument("--quick", action="store_true", help="count only four driven programs")
    options, missed = parser.parse_args(), []
    only = _QUICK if options.quick else options.only or [""]
    os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")
    print_title(__doc__, "lyapax")
    print("\n| case | under jit | driven | lyapax | |\n| --- | --- | --- | --- | --- |")
    for name, case in cases().items():
        if any(part in name for part in only):
            cells, is_met = _row(case, options.quick)
            print(f"| {name} | {' | '.join(cells)} | {'met' if is_met else 'MISSED'} |", flush=True)
            missed += [name] * (not is_met)
    if missed:
        raise SystemExit(f"Missed: {'; '.join(missed)}")


if __name__ == "__main__":
    main()

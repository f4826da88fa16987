"""Small maps.

Each map runs as one orbit, and under `jax.vmap` over a thousand parameters. The last two rows time
a whole call. There the long orbit has just the length that `estimate`'s tolerance needs.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

from . import by_tsdynamics
from .timing import Case, Job, if_installed
from .user_maps import LORENZ, MAPS, UserMap
from .yardstick import yardstick

_LONG = 3_000_000


def lyapax_exponents(system: UserMap, steps: int) -> Callable[[jax.Array], jax.Array]:
    import lyapax

    def exponents(value: jax.Array) -> jax.Array:
        x0 = jnp.array(system.x0)
        return lyapax.lyapunov_spectrum(lambda x: system.f(x, value), x0, 1.0, steps).exponents

    return exponents


def lyapax_family(system: UserMap, values: np.ndarray) -> Job:
    family = jax.jit(jax.vmap(lyapax_exponents(system, 1000)))
    # In chaos, an average over so few steps is itself off by about 0.03.
    return Job(partial(family, values), 1000 * len(values), tolerance=2 / 1000**0.5)


def _one_orbit(name: str, system: UserMap) -> Case:
    def by_pynamicalsys() -> Job:
        import numba
        from pynamicalsys import DiscreteDynamicalSystem

        theirs = DiscreteDynamicalSystem(
            mapping=numba.njit(system.numpy_f),
            jacobian=numba.njit(system.numpy_jacobian),
            system_dimension=len(x0),
            number_of_parameters=1,
        )
        return Job(partial(theirs.lyapunov, x0, 200_000, parameters=[value]), 2e5)

    def by_lyapax() -> Job:
        return Job(partial(jax.jit(lyapax_exponents(system, 200_000)), value), 2e5)

    def in_c() -> Job:
        return Job(partial(yardstick(x0, 1, _LONG), np.array([value])), _LONG)

    def peers() -> dict[str, Job | None]:
        jobs = {"pynamicalsys": if_installed(by_pynamicalsys), "lyapax": if_installed(by_lyapax)}
        if name != "standard":  # TSDynamics steps this map in Python, which takes minutes.
            jobs["TSDynamics"] = if_installed(by_tsdynamics.of_a_map, system, _LONG)
        return jobs | {"C": if_installed(in_c)} if system is LORENZ else jobs

    x0, value = np.array(system.x0), system.value
    ours = Job(lambda: jl.spectrum(system.f, x0, value, steps=_LONG), _LONG)
    return Case(f"{name}, one orbit", ours, peers)


def _family(name: str, system: UserMap) -> Case:
    run = jax.vmap(lambda value: jl.spectrum(system.f, system.x0, value, steps=2e4))
    values = np.linspace(*system.family, 1000)
    ours = Job(partial(run, values), 2e7)
    theirs = partial(if_installed, lyapax_family, system, values)
    return Case(f"{name}, vmap of 1000", ours, lambda: {"lyapax": theirs()})


def _repeated_call() -> Case:
    """Every call traces the map again, which is most of what a short run costs."""

    def calls(run: Callable[[], Any]) -> Job:
        return Job(lambda: [run() for _ in range(20)][-1], 20)

    def peers() -> dict[str, Job]:
        return {"under `jit`": calls(partial(jax.jit(run), 1.8))}

    run = partial(jl.spectrum, LORENZ.f, LORENZ.x0, steps=100)
    return Case("a repeated call of 100 steps", calls(partial(run, 1.8)), peers, unit="call")


def _to_a_tolerance() -> Case:
    henon, tol, starts = jl.systems.Henon(), 1e-4, np.linspace(0, 0.1, 256)[:, None] * [1, 0]

    def peers() -> dict[str, Job]:
        """One orbit of just the length that gives the same error, under the best weight."""
        run = partial(jl.spectrum, henon, transient=100, weight="uniform")
        spread = jax.vmap(partial(run, steps=1e4))(starts).exponents[:, 0].var()
        steps = round(1e4 * float(spread) / tol**2, -4)
        return {"one long orbit": Job(partial(run, steps=steps), 1, tolerance=10 * tol)}

    ours = Job(lambda: [jl.estimate(henon, x, tol=tol) for x in starts[::64]][-1], 4)
    return Case("Hénon to 1e-4 by `estimate`", ours, peers, unit="call")


def cases() -> Iterator[Case]:
    for name, system in MAPS.items():
        yield _one_orbit(name, system)
        yield _family(name, system)
    yield _repeated_call()
    yield _to_a_tolerance()

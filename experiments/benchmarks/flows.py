"""A flow by RK4.

Each tool takes RK4 steps of 0.01 through Lorenz-63, and lyapax factors every 10. jitcode gets the
loosest tolerance at which it is as accurate as RK4 over one unit of time.
"""

import contextlib
import tempfile
import warnings
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxlyap as jl

from .timing import Case, Job, if_installed

H, X0 = 0.01, np.array([-5.8, -9.1, 17.0])
_APART = 0.05
"""Two sets of exponents over a thousand units of time may be this far apart."""


def lorenz(t: Any, x: Any, rho: Any) -> list[Any]:
    return [10 * (x[1] - x[0]), x[0] * (rho - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


def _field(t: float, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    return np.array([10 * (x[1] - x[0]), x[0] * (p[0] - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def _jacobian(t: float, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    return np.array([[-10.0, 10.0, 0.0], [p[0] - x[2], -1.0, -x[0]], [x[1], x[0], -8 / 3]])


def _pynamicalsys_job() -> Job:
    import numba
    from pynamicalsys import ContinuousDynamicalSystem

    system = ContinuousDynamicalSystem(
        equations_of_motion=numba.njit(_field),
        jacobian=numba.njit(_jacobian),
        system_dimension=3,
        number_of_parameters=1,
    )
    system.integrator("rk4", time_step=H)
    return Job(partial(system.lyapunov, X0, 1000, parameters=[28.0]), 1000 / H, tolerance=_APART)


def _lyapax_job() -> Job:
    import lyapax

    def exponents(rho: float) -> jax.Array:
        problem = lyapax.ode_problem(lambda x: jnp.array(lorenz(0, x, rho)), jnp.array(X0), H)
        return lyapax.lyapunov_spectrum(problem, n_steps=200_000, renorm_every=10).exponents

    return Job(partial(jax.jit(exponents), 28.0), 2e5, tolerance=_APART)


def _jitcode_job() -> Job:
    """At the loosest tolerance whose states, a unit of time on, are as good as RK4's."""
    import jitcode

    starts = np.asarray(jl.orbit(jl.systems.Lorenz63(), X0, steps=400))[::20]
    exact = [
        solve_ivp(lorenz, (0, 1), x, "DOP853", args=(28,), rtol=1e-12, atol=1e-12).y[:, -1]
        for x in starts
    ]
    rk4 = jax.vmap(lambda x: jl.flow(lorenz, 1.0, substeps=100)(x, 28.0))(starts)
    equations = lorenz(0, [jitcode.y(i) for i in range(3)], 28)

    def advance(x: np.ndarray, units: int) -> tuple[np.ndarray, np.ndarray]:
        ode.set_initial_value(x, 0.0)
        results = [ode.integrate(t + 1.0) for t in range(units)]
        return results[-1][0], np.mean([result[1] for result in results], axis=0)

    def miss(ends: Any) -> float:
        return float(np.median(np.linalg.norm(np.array(ends) - exact, axis=1)))

    for tolerance in 10.0 ** -np.arange(4, 10, 0.5):
        ode = jitcode.jitcode_lyap(equations, n_lyap=3, verbose=False)
        ode.set_integrator("dopri5", rtol=tolerance, atol=tolerance)
        if miss([advance(x, 1)[0].copy() for x in starts]) <= miss(rk4):
            break
    return Job(lambda: advance(X0, 1000)[1], 1000 / H, tolerance=_APART)


@cache
def _peers() -> dict[str, Job | None]:
    # jitcode builds with setuptools, which would read this project's own settings.
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        adaptive = if_installed(_jitcode_job)
    return {
        "pynamicalsys": if_installed(_pynamicalsys_job),
        "lyapax": if_installed(_lyapax_job),
        "jitcode": adaptive,
    }


def cases() -> Iterator[Case]:
    for every in (10, 1):
        step = jl.flow(lorenz, every * H, substeps=every)
        ours = Job(partial(jl.spectrum, step, X0, 28.0, steps=1e6 / every), 1e6)
        yield Case(f"Lorenz-63, our QR every {every}", ours, _peers)

"""Before a GPU is timed: whether it gives the CPU's results, on orbits that are not chaotic."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxlyap as jl

from .report import row, table
from .user_maps import LORENZ


def _circle(nu2: Any) -> jl.Spectrum:
    return jl.spectrum(LORENZ.f, LORENZ.x0, nu2, steps=2003, transient=1000)


def _lorenz96(n: int, substeps: int | None) -> Callable[[Any], jl.Spectrum]:
    return lambda forcing: jl.spectrum(
        jl.flow(jl.systems.Lorenz96(n, forcing), 0.02, substeps=substeps), steps=300
    )


CASES = {
    "a map, with an escape": (_circle, [1.83, 1.8785, 4.0]),
    "its gradient": (jax.grad(lambda nu2: _circle(nu2).exponents[1]), [1.83, 1.8785]),
    "RK4, n = 6": (_lorenz96(6, 1), [0.5, 2.0]),
    "RK4, n = 16": (_lorenz96(16, 1), [0.5, 2.0]),
    "adaptive": (_lorenz96(4, None), [0.5, 2.0]),
}


def _parts(result: Any) -> list[Any]:
    if isinstance(result, jl.Spectrum):
        return [result.exponents, result.error, result.status.code]
    return [result]


def check(device: Any) -> None:
    table(f"{device.device_kind} beside the CPU", "case", "")
    for name, (function, values) in CASES.items():
        found = []
        for there in (device, jax.devices("cpu")[0]):
            with jax.default_device(there):
                found.append(_parts(jax.vmap(function)(np.array(values))))
        for ours, reference in zip(*found, strict=True):
            np.testing.assert_allclose(ours, reference, rtol=1e-6, atol=1e-9, err_msg=name)
        row(name, "agrees")

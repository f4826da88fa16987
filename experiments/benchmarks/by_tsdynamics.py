"""These jobs compute spectra with TSDynamics, which needs Python 3.12 or newer."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .timing import Job
from .user_maps import UserMap


def of_a_map(system: UserMap, steps: int) -> Job:
    import tsdynamics

    class Theirs(tsdynamics.DiscreteMap):
        params, dim = {"value": system.value}, len(system.x0)

        @staticmethod
        def _step(x: Any, value: Any) -> Any:
            return tuple(system.numpy_f(x, [value]))

        @staticmethod
        def _jacobian(x: Any, value: Any) -> Any:
            return tuple(map(tuple, system.numpy_jacobian(x, [value])))

    spectrum = tsdynamics.analysis.lyapunov_spectrum
    return Job(partial(spectrum, Theirs(), n=steps, ic=system.x0, transient=0), steps, np.asarray)


def of_lorenz63(x0: Sequence[float], time: float) -> Job:
    """Make a job that factors once in each unit of time, which beats TSDynamics' default speed."""
    import tsdynamics

    spectrum, system = tsdynamics.analysis.lyapunov_spectrum, tsdynamics.systems.Lorenz()
    run = partial(spectrum, system, final_time=time, dt=1.0, ic=x0, transient=0.0)
    return Job(run, time, np.asarray, tolerance=0.05)

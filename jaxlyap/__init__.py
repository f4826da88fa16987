"""Lyapunov exponents of JAX maps and flows, with error bars and derivatives.

Start with `help(jaxlyap.spectrum)`. Every example assumes these lines:

    import jax
    import jax.numpy as jnp
    import jaxlyap as jl
    jax.config.update("jax_enable_x64", True)
"""

from typing import TYPE_CHECKING

from ._base import startup as _startup  # noqa: F401

# isort: split
from . import core, systems, weights
from ._analysis.birkhoff_average import BirkhoffAverage, birkhoff_average
from ._analysis.classify import Classification, Regime, classify
from ._analysis.convergence import Convergence, convergence
from ._analysis.covariant import CovariantVectors, covariant_vectors
from ._analysis.estimate import Estimate, estimate
from ._analysis.finite_time import FiniteTime, finite_time
from ._analysis.fit import Fit, fit
from ._analysis.floquet import Floquet, floquet
from ._analysis.indicators import Indicator, fli, gali, sali
from ._analysis.kaplan_yorke import KaplanYorke, kaplan_yorke
from ._analysis.megno import MegnoResult, megno
from ._analysis.refine import Refined, refine
from ._analysis.rotation import rotation_vector
from ._analysis.sensitivity import Sensitivity, sensitivity
from ._analysis.series import orbit, stretches
from ._analysis.spectrum import Spectrum, spectrum
from ._base.labels import Status
from ._base.version import __version__ as __version__
from ._dynamics.delay import DelayMap, delay
from ._dynamics.event import Event
from ._dynamics.flow import Flow, flow
from ._dynamics.hamiltonian import hamiltonian
from ._dynamics.noise import random_map, sde
from ._dynamics.poincare import PoincareMap, poincare
from ._dynamics.simulator import simulator
from ._sweep.basins import basins
from ._sweep.sweep import sweep

if TYPE_CHECKING:
    from . import plot as plot

del TYPE_CHECKING

__all__ = [
    "BirkhoffAverage",
    "Classification",
    "Convergence",
    "CovariantVectors",
    "DelayMap",
    "Estimate",
    "Event",
    "FiniteTime",
    "Fit",
    "Floquet",
    "Flow",
    "Indicator",
    "KaplanYorke",
    "MegnoResult",
    "PoincareMap",
    "Refined",
    "Regime",
    "Sensitivity",
    "Spectrum",
    "Status",
    "basins",
    "birkhoff_average",
    "classify",
    "convergence",
    "core",
    "covariant_vectors",
    "delay",
    "estimate",
    "finite_time",
    "fit",
    "fli",
    "floquet",
    "flow",
    "gali",
    "hamiltonian",
    "kaplan_yorke",
    "megno",
    "orbit",
    "poincare",
    "random_map",
    "refine",
    "rotation_vector",
    "sali",
    "sde",
    "sensitivity",
    "simulator",
    "spectrum",
    "stretches",
    "sweep",
    "systems",
    "weights",
]


def __getattr__(name: str) -> object:
    if name == "plot":  # Matplotlib is slow to load, so it waits until it is used.
        import importlib

        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

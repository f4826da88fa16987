"""Lyapunov exponents of JAX maps and flows, with error bars and derivatives."""

from . import systems, weights
from ._analysis.averages import BirkhoffAverage, birkhoff_average
from ._analysis.convergence import Convergence, convergence
from ._analysis.megno import MegnoResult, megno
from ._analysis.rotation import rotation_vector
from ._analysis.series import orbit, stretches
from ._analysis.spectrum import Spectrum, spectrum
from ._base.labels import Status

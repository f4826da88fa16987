"""`python -m experiments.paper` runs them all."""

from ..report import launch
from . import attractors, parameter, shear, tinkerbell, unpictured, weights

launch(*(script.main for script in (weights, parameter, attractors, shear, tinkerbell, unpictured)))

"""The paper, reproduced.

`python -m experiments.paper` recomputes the results of Sander and Meiss at their own sizes, and
fails if a claim does not hold. A *rate* is the fitted slope of log error against log T. Lists
follow the order uniform, wba, skew, left, megno.
"""

from ..report import launch
from . import attractors, parameter, shear, tinkerbell, unpictured, weights

launch(*(script.main for script in (weights, parameter, attractors, shear, tinkerbell, unpictured)))

"""Checks of `refine`.

`python -m experiments.refining` compares `refine` with values that were found by other means.
"""

from ..report import launch
from . import hyperbolic, random_maps

launch(hyperbolic.main, random_maps.main)

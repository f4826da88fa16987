"""Calibration of error bars and regimes.

`python -m experiments.calibration` prints this page.
"""

from ..report import launch
from . import coverage, planes

launch(coverage.main, planes.main)

"""`python -m experiments.tangent` runs them all."""

from ..report import launch
from . import angles, double_gyre, indicators, mackey_glass

launch(*(script.main for script in (angles, indicators, double_gyre, mackey_glass)))

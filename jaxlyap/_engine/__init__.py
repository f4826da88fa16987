"""The tangent step, the loop and the accumulator that every analysis runs on."""

from . import xla

xla.configure()

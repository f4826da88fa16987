"""What exists only for JAX and XLA. No other room knows a CPU from a GPU."""

from . import xla

xla.configure()

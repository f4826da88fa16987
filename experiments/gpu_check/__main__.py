"""Checks jaxlyap on JAX's first device and times it there, in a report to paste into a bug."""

import argparse
import os
import platform
import time

import jax

import jaxlyap as jl
from jaxlyap._backend.device import memory
from jaxlyap._backend.host import cores

from ..benchmarks import report
from . import agreement, choices, speed

PARTS = ("agreement", "choices", "speed")
_CHOICES_END = 0.6
"""No choice is begun after this share of the time, so that some is left for the grids."""

parser = argparse.ArgumentParser(prog="python -m experiments.gpu_check", description=__doc__)
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
parser.add_argument("--small", action="store_true", help="time only a few orbits, for any device")
parser.add_argument(
    "--minutes", type=float, default=7, help="begin no timing after so long; 7 by default"
)
options, started = parser.parse_args(), time.monotonic()
if set(options.parts) - set(PARTS):
    parser.error(f"choose parts from {', '.join(PARTS)}")
parts, seconds = options.parts or PARTS, 60 * options.minutes

# The kernel by hand, and a process with other flags, need room on the same card.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
device = jax.devices()[0]
if device.platform == "cpu" and not options.small:
    parser.error('JAX finds no GPU. Install ".[cuda]", or pass --small to run on the CPU.')

print(f"# jaxlyap {jl.__version__} on {device.device_kind}\n")
print(f"- {memory([device]) / 1e9:.0f} GB, {' '.join(device.client.platform_version.split())}")
print(f"- jax {jax.__version__}, Python {platform.python_version()}, {cores()} CPU cores")
print(f"- XLA_FLAGS: {os.environ.get('XLA_FLAGS') or 'none'}", flush=True)

if "agreement" in parts:
    agreement.check(device)
if "choices" in parts:
    orbits, steps = (64, 400) if options.small else (20_000, 4000)
    choices.measure(orbits, steps, started + seconds * (_CHOICES_END if "speed" in parts else 1))
if "speed" in parts:
    sizes, most_steps = ([256], 400) if options.small else (speed.SIZES, float("inf"))
    speed.measure(device, sizes, most_steps, started + seconds)

print(f"\nThis took {time.monotonic() - started:.0f} s.")
if report.disagreements:
    raise SystemExit(f"These failed: {'; '.join(report.disagreements)}")

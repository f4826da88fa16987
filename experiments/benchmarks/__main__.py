"""`python -m experiments.benchmarks [SUITE ...]` prints a Markdown table."""

import argparse
import importlib
import os
import platform

import jax

from . import agreement, timing

SUITES = (
    *("maps", "flows", "adaptive", "gradients", "sweeps", "middle", "large", "fresh"),
    *("first_answers", "segments", "cluster"),
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
chosen = parser.parse_args().suites or SUITES
if set(chosen) - set(SUITES):
    parser.error(f"choose suites from {', '.join(SUITES)}")

device = jax.devices()[0]
print(
    f"jax {jax.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores,", end=" "
)
print(f"running on {device.device_kind}\n\n| case | result | detail | |\n| --- | --- | --- | --- |")
if device.platform != "cpu":
    agreement.check(device)
for suite in chosen:
    importlib.import_module(f".{suite}", __package__).main()
if timing.misses:
    raise SystemExit(f"\nMissed: {'; '.join(timing.misses)}")

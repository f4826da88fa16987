"""Prints our speed beside the peers', or beside a commit's. It fails only if results disagree."""

import argparse
import importlib
import os
from types import ModuleType

import jax

from ..gpu_check import agreement
from ..report import as_heading, print_title
from . import against, first_answers, report

RACES = (
    "maps",
    "sweeps",
    "middle",
    "large",
    "flows",
    "adaptive",
    "charts",
    "cliffs",
    "gradients",
    "networks",
    "segments",
    "witness",
)
COMPARABLE = ("first_answers", *RACES)
PEERS = "pynamicalsys", "lyapax", "jitcode", "heyoka", "tsdynamics"
SUITES = (*COMPARABLE, "forms", "on_host", "memory", "cluster")


def title(suite: ModuleType) -> str:
    return as_heading(suite.__doc__)


def beside_peers(suite: ModuleType) -> None:
    if hasattr(suite, "main"):
        suite.main(title(suite))
    else:
        report.beside_peers(title(suite), suite.cases())


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
parser.add_argument("--against", metavar="COMMIT", help="to set beside the working tree")
options = parser.parse_args()
known = COMPARABLE if options.against else SUITES
if set(options.suites) - set(known):
    parser.error(f"choose suites from {', '.join(known)}")
# The trees' processes share a GPU with this one.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
suites = []
for name in options.suites or known:
    try:
        suites.append(importlib.import_module(f".{name}", __package__))
    except ModuleNotFoundError as error:
        print(f"The suite {name} is left out, since {error.name} is not installed.")

device = jax.devices()[0]
print_title("Output of the benchmark", *PEERS)
print("\nTimes are for one orbit, and in float64 unless a row says otherwise.")
if device.platform != "cpu":
    agreement.check(device)
if options.against:
    with against.checked_out(options.against) as tree:
        for suite in suites:
            if suite is first_answers:
                against.compare_processes(title(suite), first_answers.ours, tree)
            else:
                against.compare_cases(title(suite), suite.__name__, tree)
else:
    for suite in suites:
        beside_peers(suite)
if report.disagreements:
    raise SystemExit(f"\nResults disagree: {'; '.join(report.disagreements)}")

"""What is timed, and how."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

ROOT = Path(__file__).parents[2]


class Job(NamedTuple):
    run: Callable[[], Any]
    count: float
    """Of the case's units in one run: for most, steps times orbits."""
    answer: Callable[[Any], Any] = lambda result: getattr(result, "exponents", result)
    """From what a run gives, the numbers that the others must agree with; or None."""
    tolerance: float = 0.02
    """For the distance from its answer to ours. Chaotic orbits part, so it is wide."""


class Case(NamedTuple):
    name: str
    ours: Job
    """It uses public names alone, so that it runs on other commits too."""
    peers: Callable[[], dict[str, Job | None]] = dict
    """It gives None for a peer that is not installed."""
    unit: str = "step"
    rounds: int = 5


def if_installed(make: Callable[..., Job], *arguments: Any) -> Job | None:
    """Make a peer's job, or return None if it needs a package or a compiler that is missing."""
    try:
        return make(*arguments)
    except (ModuleNotFoundError, FileNotFoundError):
        return None


def timed(job: Job) -> tuple[float, Any]:
    """The seconds for each unit, and the answer."""
    started = time.perf_counter()
    result = jax.block_until_ready(job.run())
    return (time.perf_counter() - started) / job.count, job.answer(result)


def race(jobs: dict[str, Job], rounds: int) -> dict[str, tuple[float, Any]]:
    """The best run of each, after one that compiles. They take turns, so a busy spell slows all."""
    laps = [{name: timed(job) for name, job in jobs.items()} for _ in range(1 + rounds)][1:]
    return {name: min((lap[name] for lap in laps), key=lambda run: run[0]) for name in jobs}


def python(function: Callable[..., Any], arguments: tuple, tree: Path = ROOT) -> subprocess.Popen:
    """Prints `function(*arguments)` as JSON, in a process that imports the jaxlyap of `tree`."""
    call = f"it.{function.__name__}{arguments!r}"
    program = f"import json, {function.__module__} as it; print(json.dumps({call}))"
    return subprocess.Popen(
        # Linux hands a parent's peak memory down to its child, so a small shell stands between.
        ["sh", "-c", '"$0" -c "$1"; exit $?', sys.executable, program],
        cwd=tree,
        env=os.environ | {"PYTHONPATH": f"{tree}{os.pathsep}{ROOT}"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def in_a_new_process(function: Callable[..., Any], *arguments: Any, tree: Path = ROOT) -> Any:
    child = python(function, arguments, tree)
    printed = child.communicate()[0]
    if child.returncode:
        raise RuntimeError(f"{function.__name__} failed in its own process; see above.")
    return json.loads(printed)

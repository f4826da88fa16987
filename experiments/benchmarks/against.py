"""The working tree beside a commit. Each has a process of its own, and they take turns."""

import contextlib
import importlib
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from .report import dissent, duration, ratio, row, table
from .timing import ROOT, in_a_new_process, python, timed

_PAIRS, _PAIRS_OF_PROCESSES = 8, 4
_LEAST = 1.05
"""Two processes with the same code can differ by this for as long as they live."""
_COLUMNS = ("case", "now", "then", "time now over then, with a 99 % interval", "")


@contextlib.contextmanager
def checked_out(commit: str, repository: Path = ROOT) -> Iterator[Path]:
    """A folder with that commit's package. The benchmarks are always the working tree's."""
    command = ["git", "archive", "--end-of-options", commit, "jaxlyap"]
    archive = subprocess.run(command, cwd=repository, capture_output=True)
    if archive.returncode:
        reason = archive.stderr.decode().strip()
        raise SystemExit(f"AGAINST must name a commit, such as main or HEAD~3. git says: {reason}")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def judged(pairs: Sequence[Sequence[float]]) -> list[str]:
    """The cells of a row, from pairs of the times now and then."""
    now, then = np.log(pairs).T
    change, count = np.mean(now - then), len(pairs)
    noise = stats.t.ppf(0.995, count - 1) * np.std(now - then, ddof=1) / count**0.5
    middle, low, high = (ratio(value) for value in np.exp(change + np.array([0, -noise, noise])))
    is_clear = abs(change) > max(noise, np.log(_LEAST))
    mark = ("SLOWER" if change > 0 else "faster") if is_clear else ""
    return [*(duration(np.exp(t.mean())) for t in (now, then)), f"{middle} ({low} to {high})", mark]


def _in_turn(measure: Any, now: Any, then: Any, count: int) -> list[list[Any]]:
    """Each goes first as often as the other."""
    orders = [(-1) ** pair for pair in range(count)]
    return [[measure(one) for one in (now, then)[::order]][::order] for order in orders]


def serve(suite: str) -> None:
    """Prints the suite's cases, and then times each one that is named to it."""
    cases = {case.name: case for case in importlib.import_module(suite).cases()}
    print(json.dumps({name: case.ours.tolerance for name, case in cases.items()}), flush=True)
    for line in sys.stdin:
        try:
            seconds, answer = timed(cases[json.loads(line)].ours)
            reply = {"seconds": seconds, "answer": np.asarray(answer).tolist()}
        except Exception as error:  # An older commit may lack what the case uses.
            reply = {"error": f"{type(error).__name__}: {error}".splitlines()[0]}
        print(json.dumps(reply), flush=True)


def _reply(server: subprocess.Popen) -> dict[str, Any]:
    if not (line := server.stdout.readline()):
        raise RuntimeError("A benchmark's process has ended; see above.")
    return json.loads(line)


def _ask(server: subprocess.Popen, name: str) -> subprocess.Popen:
    print(json.dumps(name), file=server.stdin, flush=True)
    return server


def compare_cases(title: str, suite: str, tree: Path, working_tree: Path = ROOT) -> None:
    table(title, *_COLUMNS)
    with python(serve, (suite,), working_tree) as now, python(serve, (suite,), tree) as then:
        tolerances, _ = _reply(now), _reply(then)
        for name, tolerance in tolerances.items():
            new, old = map(_reply, [_ask(now, name), _ask(then, name)])  # Both compile at once.
            if "error" in new:
                raise RuntimeError(f"{name} fails in the working tree. {new['error']}")
            if "error" in old:
                row(name, "", "", "", f"the commit cannot run it. {old['error']}")
                continue
            pairs = _in_turn(lambda one, n=name: _reply(_ask(one, n))["seconds"], now, then, _PAIRS)
            *cells, mark = judged(pairs)
            mark += dissent(name, "the commit", new["answer"], old["answer"], tolerance)
            row(name, *cells, mark.strip())
        now.communicate(), then.communicate()


def compare_processes(title: str, function: Any, tree: Path) -> None:
    """`function` gives seconds by name, and needs a new process each time."""
    table(title, *_COLUMNS)
    runs = _in_turn(lambda at: in_a_new_process(function, tree=at), ROOT, tree, _PAIRS_OF_PROCESSES)
    for name in runs[0][0]:
        row(name, *judged([[run[name] for run in pair] for pair in runs]))

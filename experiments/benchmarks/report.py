"""The Markdown tables that the benchmarks print."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .timing import Case, race

disagreements: list[str] = []
"""A race is only fair between tools that agree, so these alone fail the benchmark."""


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def table(title: str, *columns: str) -> None:
    print(f"\n## {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def duration(seconds: float) -> str:
    for scale, unit in ((1e9, "ns"), (1e6, "µs"), (1e3, "ms")):
        if seconds * scale < 999.5:
            return f"{seconds * scale:.3g} {unit}"
    return f"{seconds:.3g} s"


def ratio(value: float) -> str:
    return f"{value:.{2 if value < 2 else 1 if value < 9.95 else 0}f}x"


def dissent(case: str, other: str, ours: Any, theirs: Any, tolerance: float) -> str:
    """Nothing if the answers agree. Each exponent is judged alone, by its median over a batch."""
    if ours is None or theirs is None:
        return ""
    ours = np.atleast_2d(ours)
    distance = np.median(abs(ours - np.reshape(theirs, ours.shape)), axis=0).max()
    if distance <= tolerance:
        return ""
    disagreements.append(f"{case}, beside {other}")
    return f" DISAGREES by {distance:.2g}"


def beside_peers(title: str, cases: Iterable[Case]) -> None:
    table(title, "case", "our time", "our speed over theirs; below 1, we are slower")
    for case in cases:
        peers = case.peers()
        jobs = {"jaxlyap": case.ours} | {name: job for name, job in peers.items() if job}
        gaps = (f"{name} is not installed" for name in peers if name not in jobs)
        runs = race(jobs, case.rounds)
        seconds, answer = runs.pop("jaxlyap")
        ratios = (
            f"{peer} {ratio(theirs / seconds)}"
            + dissent(case.name, peer, answer, their_answer, jobs[peer].tolerance)
            for peer, (theirs, their_answer) in runs.items()
        )
        row(case.name, f"{duration(seconds)} a {case.unit}", ", ".join([*ratios, *gaps]))

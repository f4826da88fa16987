"""Draws systems, and prints how many of their results are flagged or far from the truth."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from .draw import Verdict, judge_all
from .units import UNITS


def row(name: str, verdicts: list[Verdict]) -> None:
    misses = [verdict.miss for verdict in verdicts if verdict.status == "ok"]
    beyond = (sum(not miss <= errors for miss in misses) for errors in (5, 20))
    cells = (
        name,
        len(verdicts),
        len(verdicts) - len(misses),
        *beyond,
        f"{max(misses, default=0):.1f}",
    )
    print(f"| {' | '.join(map(str, cells))} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=300)
    options, verdicts = parser.parse_args(), []
    # The units take turns, and one process has all of a unit, so that it compiles each form once.
    names = list(UNITS)
    seeds = [
        [(options.seed, i) for i in range(first, options.count, len(names))]
        for first in range(len(names))
    ]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for own in pool.map(judge_all, seeds, names):
            verdicts += own
    print("\n| kind | systems | flagged | beyond 5 errors | beyond 20 | largest miss, in errors |")
    print("| --- " * 6 + "|")
    for kind in sorted({verdict.kind for verdict in verdicts}, key=str.lower):
        row(kind, [verdict for verdict in verdicts if verdict.kind == kind])
    row("**all**", verdicts)


if __name__ == "__main__":
    main()

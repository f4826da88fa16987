"""Draws cases, and prints how many of their results are flagged or far from what they should be."""

import argparse
import itertools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

from . import draw, relations
from .units import UNITS
from .verdict import Judge, Verdict, judge_all

_HEADER = (
    "| kind | cases | sound, but flagged | rightly flagged | beyond 5 errors | beyond 20 "
    "| largest miss, in errors |"
)


def _row(name: str, verdicts: list[Verdict]) -> str:
    misses = [verdict.miss for verdict in verdicts if verdict.status == "ok"]
    flagged = [verdict.is_sound for verdict in verdicts if verdict.status != "ok"]
    beyond = (sum(not miss <= errors for miss in misses) for errors in (5, 20))
    counts = len(verdicts), sum(flagged), len(flagged) - sum(flagged), *beyond
    return f"| {name} | {' | '.join(map(str, counts))} | {max(misses, default=0):.1f} |"


def _report(judges: list[Judge], seed: int) -> None:
    """One process has all the turns of a judge, so that it compiles each form once."""
    seeds: dict[Judge, list[Any]] = {}
    for number, judge in enumerate(judges):
        seeds.setdefault(judge, []).append((seed, number))
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        verdicts = list(itertools.chain(*pool.map(judge_all, seeds, seeds.values())))
    print(f"\n{_HEADER}")
    print("| --- " * 7 + "|")
    for kind in sorted({verdict.kind for verdict in verdicts}, key=str.lower):
        print(_row(kind, [verdict for verdict in verdicts if verdict.kind == kind]))
    print(_row("**all**", verdicts))


def _in_turn(judges: list[Any], count: int) -> list[Any]:
    return list(itertools.islice(itertools.cycle(judges), count))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=300, help="of the cases in each table")
    parser.add_argument(
        "--only", choices=["exponents", "tolerances", "relations", *relations.RELATIONS]
    )
    options = parser.parse_args()
    if options.only in (None, "exponents"):
        judges = [partial(draw.judge, name=name) for name in UNITS]
        _report(_in_turn(judges, options.count), options.seed)
    if options.only in (None, "tolerances"):
        judges = [partial(draw.judge, name=name, is_loose=True) for name in draw.FLOWS]
        _report(_in_turn(judges, options.count), options.seed)
    names = [name for name in relations.RELATIONS if options.only in (None, "relations", name)]
    of_relations = []
    for name in names:
        families = relations.RELATIONS[name][1]
        judges = [partial(relations.judge, relation=name, family=family) for family in families]
        of_relations += _in_turn(judges, options.count // len(names))
    if of_relations:
        _report(of_relations, options.seed)


if __name__ == "__main__":
    main()

"""Systems drawn at random.

`python -m experiments.random_systems` draws maps, flows, switches, events, Hamiltonians, noise and
delays whose exponents are known exactly. It disguises each with a second copy, other units, curved
coordinates, or another `dt` or integrator. It then counts the results that are flagged, or far from
the truth. A case is *rightly flagged* if it was drawn with steps that are too long for it.
"""

import argparse
import itertools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

from ..report import print_title
from . import draw, relations
from .units import UNITS
from .verdict import Judge, Verdict, judge_all

_HEADER = (
    "| kind | cases | sound, but flagged | rightly flagged | beyond 5 errors | beyond 20 "
    "| largest miss, in errors |"
)
_TOLERANCES = "Flows with a `tol` between 1e-10 and 1e-4"
_RELATIONS = """Relations that need no known answer

Each kind is explained by its module in `relations/`. Where a result has no error bar, a miss of
that module's tolerance counts as five errors."""


def _row(name: str, verdicts: list[Verdict]) -> str:
    misses = [verdict.miss for verdict in verdicts if verdict.status == "ok"]
    flagged = [verdict.is_sound for verdict in verdicts if verdict.status != "ok"]
    beyond = (sum(not miss <= errors for miss in misses) for errors in (5, 20))
    counts = len(verdicts), sum(flagged), len(flagged) - sum(flagged), *beyond
    return f"| {name} | {' | '.join(map(str, counts))} | {max(misses, default=0):.1f} |"


def _report(heading: str, judges: list[Judge], seed: int) -> None:
    """One process has all the turns of a judge, so that it compiles each form once."""
    print(f"\n## {heading}\n\nThe seed is {seed}.\n", flush=True)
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
    print_title(__doc__)
    if options.only in (None, "exponents"):
        judges = [partial(draw.judge, name=name) for name in UNITS]
        _report("Exponents", _in_turn(judges, options.count), options.seed)
    if options.only in (None, "tolerances"):
        judges = [partial(draw.judge, name=name, is_loose=True) for name in draw.FLOWS]
        _report(_TOLERANCES, _in_turn(judges, options.count), options.seed)
    names = [name for name in relations.RELATIONS if options.only in (None, "relations", name)]
    of_relations = []
    for name in names:
        families = relations.RELATIONS[name][1]
        judges = [partial(relations.judge, relation=name, family=family) for family in families]
        of_relations += _in_turn(judges, options.count // len(names))
    if of_relations:
        _report(_RELATIONS, of_relations, options.seed)


if __name__ == "__main__":
    main()

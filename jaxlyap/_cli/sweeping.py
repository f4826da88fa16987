"""The `sweep` command."""

import argparse
import functools
import math
import re
from pathlib import Path
from typing import Any

from .._base.labels import Status
from .._sweep.sweep import sweep
from . import files, tables, values
from .analyses import ANALYSES, Analysis, settings
from .problem import read_problem
from .streams import remark, show

_MOST_PRINTED = 200


def _check_plot(analysis: Analysis, dimensions: int) -> None:
    if dimensions > 2:
        raise ValueError(f"--plot draws a sweep over one or two names, not {dimensions}.")
    if analysis.drawn is None or (analysis.drawn, dimensions) == ("orbit", 2):
        raise ValueError(f"--plot cannot draw this sweep of {analysis.name}. Save it with --out.")


def _over(axes: dict[str, Any], groups: list[str]) -> dict[str, Any]:
    """Names that move together become one axis, under the first one's name."""
    over, free = dict(axes), list(axes)
    for group in groups:
        names = [
            values.spelled(name.strip(), free, "name for --together") for name in group.split(",")
        ]
        if len(set(names)) < 2 or len({len(axes[name]) for name in names}) > 1:
            counts = ", ".join(f"{name} has {len(axes[name])}" for name in names)
            raise ValueError(f"--together needs two or more names with as many values; {counts}.")
        free = [name for name in free if name not in names]
        over = {name: axis for name, axis in over.items() if name not in names[1:]}
        over[names[0]] = {name: axes[name] for name in names}
    return over


def _draw(dataset: Any, variable: str, ax: Any) -> None:
    from .. import plot

    name, *others = dataset["ok"].dims
    if others:
        plot.plane(dataset, variable, ax=ax)
    elif variable == "orbit":
        plot.bifurcation(dataset, ax=[ax])
    elif "exponents" in dataset and "error" in dataset:
        plot.spectrum(dataset, ax=ax)
    else:
        dataset[variable].sortby(name).plot.line(x=name, marker=".", ax=ax)


def run(options: argparse.Namespace) -> bool:
    name = values.spelled(options.analysis, ANALYSES, "analysis")
    analysis, keywords = ANALYSES[name], settings(options, name)
    fixed, axes = values.assignments(options.parameters)
    if not axes:
        raise ValueError("There is nothing to sweep. Give a range, as in a=1:1.4:100.")
    typed = _over(axes, options.together or [])
    points = math.prod(len(axes[name]) for name in typed)
    if points > _MOST_PRINTED and not (options.out or options.plot):
        raise ValueError(
            f"{points:,} points are too many to print. Say where the results go, with "
            "--out FILE.nc, --out FILE.csv or --plot FILE.png."
        )
    if options.plot:
        _check_plot(analysis, len(typed))
    files.check(options, may_be_store=True)
    fixed |= {key: float(axis[0]) for key, axis in axes.items() if not re.match(r"x0($|\[)", key)}
    problem, spelling = read_problem(options, fixed)
    axes = {spelling.get(key, key): axis for key, axis in axes.items()}
    over = _over(axes, options.together or [])
    along = options.continuation and values.spelled(options.continuation, axes, "--continuation")
    # A table is written only at the end, so until then a store stands in for it.
    store = Path(f"{options.out}.resume") if files.is_csv(options.out) else options.out
    dataset = sweep(
        **problem, over=over, analysis=analysis.name, store=store, reuse=options.reuse,
        continuation=along, **keywords,
    )  # fmt: skip
    if files.is_csv(options.out):
        files.save_table(tables.tidy(dataset), options.out)
        store.unlink()
    if not options.out and name == "orbit" and not options.plot:
        show(tables.tidy(dataset).to_string(index=False))
    elif not options.out and name != "orbit" and points <= _MOST_PRINTED:
        show(tables.readable(dataset))
    status, is_any_ok = Status(dataset["status"].data.ravel()), dataset["ok"].any()
    if not options.quiet:
        show(f"{points} orbits: {status}")
    if options.plot:
        files.save_figure(functools.partial(_draw, dataset, str(analysis.drawn)), options.plot)
    files.announce(options)
    if not is_any_ok:
        remark(f"no orbit is ok. The first is {status[0]}")
    return bool(is_any_ok)

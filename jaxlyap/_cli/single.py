"""The commands that follow one orbit. Each returns whether it went well."""

import argparse
from typing import Any

import jax
import numpy as np

from .._analysis.kaplan_yorke import kaplan_yorke
from .._analysis.series import orbit
from .._base.digits import with_error
from .._base.labels import Label
from .._sweep.analyses import BY_NAME, fields_of
from . import files, tables, values
from .analyses import ANALYSES, settings
from .problem import read_problem
from .streams import remark, show


def _arguments(options: argparse.Namespace) -> dict[str, Any]:
    keywords = settings(options, options.command)
    return read_problem(options, values.single_values(options.parameters))[0] | keywords


def analyse(options: argparse.Namespace) -> bool:
    name = ANALYSES[options.command].name
    result = BY_NAME[name](**_arguments(options))
    fields, lines = fields_of(result, name) | {"ok": result.ok}, repr(result).splitlines()
    if name == "spectrum" and (found := kaplan_yorke(result)).ok:
        fields |= {"dimension": found.dimension, "dimension_error": found.error}
        lines.insert(-1, f"  dimension: {with_error(float(found.dimension), float(found.error))}")
    if name == "classify" and not hasattr(result.peaks, "shape"):  # The state is a pytree.
        fields["peaks"] = np.concatenate(list(map(np.ravel, jax.tree.leaves(result.peaks))))
    named = {
        key: value.name if isinstance(value, Label) else value for key, value in fields.items()
    }
    show(tables.as_json(named) if options.json else "\n".join(lines))
    return bool(result.ok)


def _as_columns(states: Any) -> np.ndarray:
    """The flattened state at each step. A complex number is two columns."""
    leaves = [np.array(leaf).reshape(len(leaf), -1) for leaf in jax.tree.leaves(states)]
    return np.hstack([leaf.view(leaf.real.dtype) for leaf in leaves])


def follow(options: argparse.Namespace) -> bool:
    import xarray

    files.check(options, may_be_store=False)
    arguments = _arguments(options)
    states, dt = _as_columns(orbit(**arguments)), getattr(arguments["f"], "dt", None)
    if callable(dt):
        dt = dt(arguments["params"] or arguments["f"].vector_field)
    steps = int(arguments["transient"]) + np.arange(len(states))
    clock = {"step": steps} | ({} if dt is None else {"time": steps * float(dt)})
    columns = clock | {f"x[{i}]": column for i, column in enumerate(states.T)}
    table = xarray.Dataset(
        {name: ("row", column) for name, column in columns.items()}
    ).to_dataframe()
    is_finite = np.isfinite(states).all(axis=1)
    if options.out:
        files.save_table(table, options.out)
    if options.plot:
        from .. import plot

        lines = False if dt is None else None  # A flow's section is dots too.
        files.save_figure(lambda ax: plot.orbit(states, lines=lines, ax=ax), options.plot)
    if options.json:
        print(tables.as_json(clock | {"orbit": states, "ok": is_finite.all()}))
    elif options.out or options.plot:
        files.announce(options)
    else:
        print(files.as_csv(table), end="")
    if not is_finite.all():
        remark(f"the orbit escaped or failed by step {steps[np.argmin(is_finite)]}.")
    return bool(is_finite.all())

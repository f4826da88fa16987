"""The analyses that the command offers, and the options that each takes."""

import argparse
from typing import Any, NamedTuple

from .. import weights
from . import values

OPTIONS = {
    "steps": "steps to take after the transient",
    "tol": "the standard error to reach",
    "max_steps": "the most steps to take (default 1e8)",
    "transient": "steps to discard first",
    "k": "how many exponents (default all)",
    "weight": "the weight's name",
    "period": "in steps; or for an autonomous flow, a guess of the time",
}


class Analysis(NamedTuple):
    name: str
    """As `jaxlyap.sweep` knows it."""
    defaults: dict[str, str | None]
    """Of each option that it takes, in a sweep."""
    drawn: str | None = "exponents"
    """The variable that --plot shows."""


def _over(steps: str, **more: str | None) -> dict[str, str | None]:
    return {"steps": steps, "transient": "1000"} | more


_OF_SPECTRUM = _over("2e4", k=None, weight="wba")
ANALYSES = {
    "spectrum": Analysis("spectrum", _OF_SPECTRUM),
    "estimate": Analysis(
        "estimate", {"tol": "1e-3", "max_steps": None, "transient": "1000", "k": None}
    ),
    "classify": Analysis("classify", _over("2e4", k=None), "regime"),
    "dimension": Analysis("kaplan_yorke", _OF_SPECTRUM, "dimension"),
    "kaplan_yorke": Analysis("kaplan_yorke", _OF_SPECTRUM, "dimension"),
    "refine": Analysis("refine", _over("2e6", k=None)),
    "floquet": Analysis("floquet", {"period": None}),
    "orbit": Analysis("orbit", _over("100"), "orbit"),
    "megno": Analysis("megno", _over("2e4"), "indicator"),
    "rotation_vector": Analysis("rotation_vector", _over("2e4", weight="wba"), None),
    "sensitivity": Analysis("sensitivity", _OF_SPECTRUM, None),
    "finite_time": Analysis("finite_time", _over("100", k=None, transient="0")),
    "gali": Analysis("gali", _over("1000", k="2", transient="0"), "value"),
    "sali": Analysis("sali", _over("1000", transient="0"), "value"),
    "fli": Analysis("fli", _over("1000", transient="0"), "value"),
}


def settings(options: argparse.Namespace, analysis: str) -> dict[str, Any]:
    """The keywords for an analysis."""
    defaults, found = ANALYSES[analysis].defaults, {}
    for name in OPTIONS:
        flag, text = "--" + name.replace("_", "-"), getattr(options, name, None)
        if text is not None and name not in defaults:
            raise ValueError(f"{flag} has no meaning for --analysis {analysis}. Leave it out.")
        text = defaults.get(name) if text is None else text
        if text is None and name == "period" and name in defaults:
            raise ValueError(f"Give {flag}: {OPTIONS[name]}.")
        if text is not None:
            is_name = name == "weight"
            found[name] = (
                values.spelled(text, weights.names, name) if is_name else values.number(text, flag)
            )
    return found | {"progress": False if options.quiet else None}

"""The command line's grammar."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import NoReturn

from .._base.version import __version__
from . import values
from .analyses import ANALYSES, OPTIONS

_OF_ONE_ORBIT: dict[str, tuple[str, dict[str, str]]] = {
    "spectrum": ("the exponents of one orbit, and their dimension", {"steps": "1e5"}),
    "estimate": ("the exponents, to a tolerance", {}),
    "classify": ("the kind of an orbit: periodic, chaotic, ...", {"steps": "1e5"}),
    "dimension": ("the Kaplan-Yorke dimension, and the entropy", {"steps": "1e5"}),
    "refine": ("ten digits, on singular circles and in hyperbolic chaos", {}),
    "floquet": ("the periodic orbit near --x0, stable or not", {}),
    "orbit": ("the states themselves, as CSV", {"steps": "1000", "transient": "0"}),
}
"""What each command gives, and the defaults in which it differs from a sweep."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see `{self.prog} --help`.")


def _add_problem(command: _Parser, defaults: Mapping[str, str | None], ranges: str = "") -> None:
    add = command.add_argument
    add("system", help="a name from `jaxlyap systems`, or FILE.py:FUNCTION")
    add(
        "parameters",
        nargs="*",
        metavar="NAME=VALUE",
        help=f"such as a=1.4, b=8/3 or c=2*pi{ranges}",
    )
    add("--x0", help="the initial state, as in --x0 -0.1,0.2")
    for name, default in defaults.items():
        flags = ["--" + name.replace("_", "-"), *["-k"] * (name == "k")]
        add(*flags, default=default, help=OPTIONS[name] + " (default %(default)s)" * bool(default))
    add("--dt", help="the step of a vector field f(t, x, ...), such as 0.1 or 2*pi/omega")
    add("--substeps", help="RK4 steps in each --dt (default adaptive)")
    add("--step-tol", help="the error allowed in each adaptive step; 1e-6 suits a chart")
    add("--quiet", "-q", action="store_true", help="print only results, warnings and errors")
    add("--no-cache", action="store_true", help="neither read nor keep compiled programs")


def _add_force(command: _Parser) -> None:
    advice = "replace a CSV file or a figure even if jaxlyap did not write it"
    command.add_argument("--force", action="store_true", help=advice)


def _add_sweep(command: _Parser) -> None:
    ranges = "; sweep it with NAME=FIRST:LAST:COUNT or NAME=A,B,C, and a coordinate as x0[0]"
    _add_problem(command, dict.fromkeys(OPTIONS), ranges)
    add = command.add_argument
    add("--analysis", default="spectrum", help=f"{', '.join(ANALYSES)} (default %(default)s)")
    add(
        "--out",
        type=Path,
        help="FILE.nc or FILE.csv; run again to resume (default a printed table)",
    )
    add("--reuse", type=Path, action="append", help="an earlier FILE.nc to take points from")
    add("--plot", type=Path, help="a figure of a sweep over one or two names")
    add("--continuation", metavar="NAME", help="follow one attractor along NAME")
    add(
        "--together",
        metavar="NAME,NAME",
        action="append",
        help="move these names together along one axis, which takes the first one's name",
    )
    _add_force(command)


def _parser() -> _Parser:
    parser = _Parser(
        prog="jaxlyap", description="Lyapunov exponents, in float64.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("systems", help="list the catalogue")
    for name, (summary, defaults) in _OF_ONE_ORBIT.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        _add_problem(command, ANALYSES[name].defaults | defaults)
        command.add_argument("--json", action="store_true", help="print a JSON object")
        if name == "orbit":
            command.add_argument("--out", type=Path, help="write FILE.csv instead of printing")
            command.add_argument("--plot", type=Path, help="draw the first two coordinates instead")
            _add_force(command)
    _add_sweep(
        commands.add_parser(
            "sweep",
            help="any analysis over a grid",
            epilog="Defaults for a spectrum: --steps 2e4 --transient 1000 --weight wba.",
            allow_abbrev=False,
        )
    )
    return parser


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = _parser()
    words = [word.lower() for word in arguments[:1]] + values.with_x0_joined(arguments[1:])
    options, rest = parser.parse_known_args(words)
    stray = [word for word in rest if word.startswith("-") or options.command == "systems"]
    if stray:
        parser.error(f"unrecognized argument {stray[0]}")
    if rest:  # Parameters may follow the options too.
        options.parameters += rest
    return options

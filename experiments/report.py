"""What the experiments share: claims that can fail, figures, and fitted rates."""

import argparse
import os
import platform
import re
import sys
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxlyap as jl
from jaxlyap.plot._canvas import COLOURS as COLOURS
from jaxlyap.plot._canvas import legend_beside as legend_beside

CIRCLE = np.array([0.0, -0.000160991051261, -0.213651232834031])
"""The paper's exponents of the discrete Lorenz map at nu2 = 1.8785."""


class Report:
    """Collects an experiment's claims and figures. `reduced` asks for a short run."""

    def __init__(self, folder: Path, reduced: bool = False):
        self.folder, self.reduced = folder, reduced
        self.failed: list[str] = []
        self.claims = 0
        self.has_table = False
        self.figures: list[str] = []
        """These lines of Markdown show the figures of the present section, below its table."""

    def section(self, docstring: str | None) -> None:
        """Print an experiment's docstring as a heading, with its account of the method below."""
        print(f"\n## {as_heading(docstring)}")
        self.has_table, self.figures = False, []

    def table(self, *columns: str) -> None:
        """Begin a table of claims. Its last column, which holds the verdicts, is added here."""
        print(f"\n| {' | '.join(columns)} | verdict |\n{'| --- ' * (len(columns) + 1)}|")
        self.has_table = True

    def size(self, full: Any, reduced: Any) -> Any:
        return reduced if self.reduced else full

    def claim(self, what: str, expected: str, found: Any, holds: Any) -> None:
        if not self.has_table:
            self.table("claim", "expected", "found")
        self.claims += 1
        if not np.all(holds):
            self.failed.append(what)
        text = found if isinstance(found, str) else numbers(found)
        print(
            f"| {what} | {expected} | {text} | {'holds' if np.all(holds) else 'FAILS'} |",
            flush=True,
        )

    def save(self, figure: Any, name: str, caption: str) -> None:
        self.figures += ["", f"![{name}]({name}.png)", "", f"*{caption}*"]
        self.folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.folder / f"{name}.png", dpi=100)


def numbers(values: Any, form: str = ".3g") -> str:
    return ", ".join(f"{value:{form}}" for value in np.ravel(values))


def panels(rows: int = 1, columns: int = 1) -> tuple[Figure, Any]:
    figure = Figure(figsize=(1.5 + 4 * columns, 0.5 + 3.2 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def one_legend(figure: Figure, axes: Any) -> None:
    """Below panels that share their labels, in place of their own."""
    entries = {}
    for ax in axes:
        entries |= dict(zip(*reversed(ax.get_legend_handles_labels()), strict=True))
        ax.get_legend().remove()
    place = {"loc": "outside lower center", "ncols": len(entries)}
    figure.legend(entries.values(), entries, frameon=False, **place)


def rate(horizons: Any, errors: Any) -> np.ndarray:
    """The log-log slope of each row of errors. Blocks of five smooth over changes of sign."""
    blocks = np.shape(errors)[-1] // 5
    x = np.log(np.asarray(horizons)[: 5 * blocks]).reshape(blocks, 5).mean(axis=-1)
    y = np.reshape(np.asarray(errors)[..., : 5 * blocks], (-1, blocks, 5)).max(axis=-1)
    return np.polyfit(x, np.log(y + 1e-17).T, 1)[0]


def misses(study: jl.Convergence, truth: float | None = None, index: int = 0) -> np.ndarray:
    """|value - truth| by weight and horizon. As in the paper, the last horizon may be the truth."""
    values = np.reshape(study.values, (len(study.weights), len(study.horizons), -1))[..., index]
    return np.asarray(
        abs(values[:, :-1] - values[:, -1:]) if truth is None else abs(values - truth)
    )


def as_heading(docstring: str | None) -> str:
    """Return a docstring without the full stop of its first line, which serves as a heading."""
    heading, _, rest = (docstring or "").strip().partition("\n")
    return f"{heading.rstrip('.')}\n{rest}".rstrip()


def print_title(docstring: str | None, *peers: str) -> None:
    """Begin a page of output with a script's docstring, and say what ran on which machine."""
    print(f"# {as_heading(docstring)}\n\n{_provenance(*peers)}")


def _provenance(*peers: str) -> str:
    """Say which versions ran, and on what machine. Peers that are not installed are left out."""
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    versions = [f"jaxlyap {jl.__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {installed[name]}" for name in ("jax", *peers) if name in installed]
    device = jax.devices()[0]
    machine = f"{os.cpu_count()} cores of {_processor()}"
    if device.platform != "cpu":
        machine = f"{device.device_kind}, beside {machine}"
    return f"This run used {', '.join(versions)}, on {machine}."


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    facts = listing.read_text() if listing.exists() else ""
    name = re.search(r"model name\s*: (.*)", facts)
    vectors = " with AVX-512" if "avx512f" in facts else " with AVX2" if "avx2" in facts else ""
    return (name[1] if name else platform.machine()) + vectors


def launch(*experiments: Callable[[Report], None]) -> None:
    """Run the `experiments`, and print a page of Markdown under the running script's docstring."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the figures")
    parser.add_argument("--reduced", action="store_true", help="run at the sizes of the tests")
    options = parser.parse_args()
    report, started = Report(options.out, options.reduced), time.perf_counter()
    print_title(sys.modules["__main__"].__doc__)
    for experiment in experiments:
        if experiment.__module__ != "__main__":
            report.section(sys.modules[experiment.__module__].__doc__)
        experiment(report)
        for line in report.figures:
            print(line, flush=True)
    held = report.claims - len(report.failed)
    print(f"\n{held} of {report.claims} claims hold ({time.perf_counter() - started:.0f} s).")
    print(f"Figures are in {options.out}/.", file=sys.stderr)
    if report.failed:
        raise SystemExit(f"Failed: {'; '.join(report.failed)}")

"""What the experiments share: claims that can fail, figures, and fitted rates."""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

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

    def size(self, full: Any, reduced: Any) -> Any:
        return reduced if self.reduced else full

    def claim(self, what: str, expected: str, found: Any, holds: Any) -> None:
        self.claims += 1
        if not np.all(holds):
            self.failed.append(what)
        text = found if isinstance(found, str) else numbers(found)
        print(
            f"| {what} | {expected} | {text} | {'holds' if np.all(holds) else 'FAILS'} |",
            flush=True,
        )

    def save(self, figure: Any, name: str) -> None:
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


def launch(*experiments: Callable[[Report], None]) -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the figures")
    parser.add_argument("--reduced", action="store_true", help="run at the sizes of the tests")
    options = parser.parse_args()
    report, started = Report(options.out, options.reduced), time.perf_counter()
    for number, experiment in enumerate(experiments, 1):
        title = (sys.modules[experiment.__module__].__doc__ or "").splitlines()[0]
        print(f"\n[{number}/{len(experiments)}, {time.perf_counter() - started:.0f} s] {title}")
        experiment(report)
    held = report.claims - len(report.failed)
    print(f"\n{held} of {report.claims} claims hold ({time.perf_counter() - started:.0f} s).")
    print(f"Figures are in {options.out}/.")
    if report.failed:
        raise SystemExit(f"Failed: {'; '.join(report.failed)}")

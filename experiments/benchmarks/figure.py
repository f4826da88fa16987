"""This script draws the manual's figure of speeds, from the benchmark's output in results.md."""

import re
from pathlib import Path

from matplotlib.figure import Figure

from ..report import COLOURS, legend_beside

FOLDER = Path(__file__).parent
CASES = {
    "discrete Lorenz, one orbit": "a 3D map, one orbit",
    "logistic, one orbit": "a 1D map, one orbit",
    "discrete Lorenz, sweep of 4096": "a 3D map, 4096 orbits",
    "discrete Lorenz": "a 3D map, its gradient",
    "n = 40, k = 40, QR every 1, 64 orbits": "a lattice, n = k = 40, 64 orbits",
    "n = 1000, k = 100, QR every 1, 1 orbit": "a lattice, n = 1000, k = 100",
    "Lorenz-63, our QR every 1": "a flow by RK4, one orbit",
    "Lorenz-63, one orbit": "an adaptive flow, one orbit",
    "`tol=1e-6`": "an adaptive flow, 1024 orbits",
}
"""This maps the name of a row in the output to its label in the figure."""
MARKERS = {
    "lyapax": "o",
    "pynamicalsys": "s",
    "TSDynamics": "D",
    "jitcode": "^",
    "heyoka": "v",
    "C": "X",
}


def ratios_in(output: str, case: str) -> dict[str, float]:
    """Return our speed over each peer's, from the first row of `output` that is named `case`."""
    row = next(line for line in output.splitlines() if line.startswith(f"| {case} |"))
    return {peer: float(ratio) for peer, ratio in re.findall(r"(\w+) ([\d.]+)x", row)}


def main() -> None:
    output = (FOLDER / "results.md").read_text()
    rows = [ratios_in(output, case) for case in CASES]
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    ax = figure.subplots()
    for (peer, marker), colour in zip(MARKERS.items(), COLOURS, strict=False):
        points = [(row[peer], place) for place, row in enumerate(rows) if peer in row]
        if points:
            ax.plot(*zip(*points, strict=True), marker, color=colour, label=peer)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel="our speed over theirs; left of the line, we are slower")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_yticks(range(len(CASES)), CASES.values())
    ax.invert_yaxis()
    ax.grid(axis="y", alpha=0.3)
    legend_beside(ax)
    figure.savefig(FOLDER / "speeds.png", dpi=100)


if __name__ == "__main__":
    main()

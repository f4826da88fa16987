"""Rows of the report, which is printed as it goes and outlives any one failure."""

import time
from collections.abc import Callable, Sequence

from ..benchmarks import report


def attempt(name: str, cells: Callable[[], Sequence[str]], deadline: float = float("inf")) -> None:
    """Print one row. If `cells` raises an error, print that instead, and count it as a failure.

    The row is left out if `time.monotonic` has passed the `deadline`.
    """
    if time.monotonic() > deadline:
        report.row(name, "not run, since this part has used its time")
        return
    try:
        report.row(name, *cells())
    except Exception as error:
        report.disagreements.append(name)
        message = " ".join(str(error).replace("|", "/").split())
        report.row(name, f"FAILED with {type(error).__name__}: {message[:400]}")

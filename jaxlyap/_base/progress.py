"""Progress: a bar in a terminal or a notebook, and a line now and then in a file or a pipe."""

import contextlib
import sys
import warnings
from typing import Any

_BETWEEN_LINES = 60.0
"""A file or a pipe gets a line of progress once in this many seconds."""


class _Log:
    """Makes a line of each drawing of a bar. If stderr is gone, the work goes on."""

    def write(self, text: str) -> None:
        if line := text.strip():
            with contextlib.suppress(OSError, ValueError, AttributeError):
                sys.stderr.write(f"{line}\n")


def check_progress(wanted: Any) -> None:
    if wanted is not None and wanted not in (True, False):
        raise TypeError(f"`progress` must be True, False or None, not {wanted!r}.")


def _can_redraw() -> bool:
    """In a notebook's kernel stderr is no terminal, but it acts as one."""
    is_kernel = type(sys.stderr).__module__.startswith("ipykernel")
    with contextlib.suppress(ValueError, AttributeError):
        return is_kernel or sys.stderr.isatty()
    return False


def progress_bar(
    total: int, unit: str, wanted: bool | None, done: int = 0, stays: bool = True, delay: float = 2
) -> Any:
    """With `wanted` None, a bar appears after `delay` seconds, and a line after a minute."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets tqdm complains, then draws text.
        from tqdm.auto import tqdm

    style: dict[str, Any] = {"delay": 0 if wanted else delay, "leave": stays}
    if not _can_redraw():
        style = {
            "file": _Log(),
            "bar_format": "{percentage:.0f}%, {n_fmt}/{total_fmt} {unit}s in {elapsed}{postfix}",
            "delay": 0 if wanted else _BETWEEN_LINES,
            "mininterval": _BETWEEN_LINES,
            "maxinterval": float("inf"),
            "position": 0,
        }
    return tqdm(
        total=total,
        initial=done,
        unit=unit,
        unit_scale=total >= 10_000,
        disable=wanted is not None and not wanted,
        miniters=0,
        **style,
    )

"""The files that a command writes. Each name is checked before any work is done."""

import argparse
import csv
import functools
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._base.labels import Status
from .streams import show
from .tables import in_a_csv

_STORES = ("", ".nc", ".nc4", ".netcdf", ".h5", ".hdf5")
_HDF5 = b"\x89HDF"
_SIGNATURE = "Drawn by the jaxlyap command"
_SIGNED_IN = {
    "png": "Software",
    "pdf": "Creator",
    "svg": "Creator",
    "eps": "Creator",
    "ps": "Creator",
}
"""Where a format of figures says what made it."""


def _check_place(path: Path, flag: str, is_ours: Callable[[Path], bool], is_forced: bool) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} for {flag}.")
    if not os.access(path.resolve().parent, os.W_OK):
        raise PermissionError(f"The folder {path.parent} for {flag} cannot be written to.")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} exists, and is not a file. Choose another {flag}.")
    if path.exists() and path.stat().st_size and not (is_forced or is_ours(path)):
        raise ValueError(
            f"{path} exists, and shows no sign that jaxlyap wrote it. Choose another {flag}, or "
            "add --force to replace it."
        )


def _first_line(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.readline(2**20)


def _is_store(path: Path) -> bool:
    return _first_line(path).startswith(_HDF5) or Path(f"{path}.parts").is_dir()


def is_csv(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() == ".csv"


def _is_our_table(path: Path) -> bool:
    """Whether its header and every row are such as `orbit` or `sweep` writes."""
    with path.open(encoding="utf-8", newline="") as file, suppress(UnicodeDecodeError, csv.Error):
        rows = csv.reader(file)
        header = next(rows, [])
        if re.fullmatch(r"step(,time)?(,x\[\d+\])+", ",".join(header)):
            return all(len(row) == len(header) and row[0].isdigit() for row in rows)
        endings = [[str(name == "ok"), name] for name in (*Status.meanings, in_a_csv("nan"))]
        return header[1:][-2:] == ["ok", "status"] and all(
            len(row) == len(header) and row[-2:] in endings for row in rows
        )
    return False


def _is_our_figure(path: Path) -> bool:
    return _SIGNATURE.encode() in path.read_bytes()


def _check_out(path: Path, may_be_store: bool, is_forced: bool) -> None:
    if not is_csv(path):
        if not (may_be_store and (path.suffix.lower() in _STORES or _is_store(path))):
            endings = ".nc (NetCDF) or .csv" if may_be_store else ".csv"
            raise ValueError(f"--out needs a name ending in {endings}, not {path}.")
        return
    if _first_line(path).startswith(_HDF5):
        raise ValueError(
            f"{path} is a NetCDF store, whatever its name. Rename it to end in .nc, and give that "
            "to --reuse."
        )
    _check_place(path, "--out", _is_our_table, is_forced)


def _check_plot(path: Path, is_forced: bool) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--plot needs a name ending in .png, .pdf or .svg, not {path}.")
    _check_place(path, "--plot", _is_our_figure, is_forced)


def check(options: argparse.Namespace, may_be_store: bool) -> None:
    if options.out and options.plot and options.out.resolve() == options.plot.resolve():
        raise ValueError("--out and --plot name the same file.")
    if options.plot:
        _check_plot(options.plot, options.force)
    if options.out:
        _check_out(options.out, may_be_store, options.force)


def _as_text(name: str) -> str:
    """A spreadsheet would otherwise run it as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def as_csv(table: Any, path: Path | None = None) -> Any:
    """The text, unless there is a `path` to write it to."""
    header = list(map(_as_text, table.columns))
    return table.to_csv(path, header=header, index=False, na_rep="NaN", lineterminator="\n")


def _save(write: Callable[[Path], Any], path: Path) -> None:
    """All or nothing."""
    temporary = Path(f"{path.resolve()}.{os.getpid()}.tmp")
    try:
        write(temporary)
        temporary.replace(path.resolve())
    finally:
        temporary.unlink(missing_ok=True)


def save_table(table: Any, path: Path) -> None:
    _save(functools.partial(as_csv, table), path)


def save_figure(draw: Callable[[Any], Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure, kind = Figure(figsize=(7, 4.5), layout="constrained"), path.suffix[1:].lower()
    draw(figure.subplots())
    signed: Any = {"metadata": {_SIGNED_IN[kind]: _SIGNATURE}} if kind in _SIGNED_IN else {}
    _save(lambda to: figure.savefig(to, format=kind, dpi=300, **signed), path)


def announce(options: argparse.Namespace) -> None:
    if (paths := [str(path) for path in (options.out, options.plot) if path]) and not options.quiet:
        show(f"Saved {' and '.join(paths)}")

"""The files that a command writes. Each name is checked before any work is done."""

import csv
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._base.labels import Status

_STORES = ("", ".nc", ".nc4", ".netcdf", ".h5", ".hdf5")
_HDF5 = b"\x89HDF"


def _check_folder(path: Path, flag: str) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} for {flag}.")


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
    with path.open(encoding="utf-8", newline="") as file:
        rows = csv.reader(file)
        header = next(rows, [])
        if re.fullmatch(r"step(,time)?(,x\[\d+\])+", ",".join(header)):
            return all(len(row) == len(header) and row[0].isdigit() for row in rows)
        endings = [[str(name == "ok"), name] for name in Status.meanings]
        return header[1:][-2:] == ["ok", "status"] and all(
            len(row) == len(header) and row[-2:] in endings for row in rows
        )


def _may_replace(path: Path) -> bool:
    try:
        return path.is_file() and (not path.stat().st_size or _is_our_table(path))
    except (UnicodeDecodeError, csv.Error):
        return False


def check_out(path: Path, may_be_store: bool) -> None:
    if not is_csv(path):
        if not (may_be_store and (path.suffix.lower() in _STORES or _is_store(path))):
            endings = ".nc (NetCDF) or .csv" if may_be_store else ".csv"
            raise ValueError(f"--out needs a name ending in {endings}, not {path}.")
        return
    _check_folder(path, "--out")
    if _first_line(path).startswith(_HDF5):
        raise ValueError(
            f"{path} is a NetCDF store, whatever its name. Rename it to end in .nc, and give that "
            "to --reuse."
        )
    if path.exists() and not _may_replace(path):
        raise ValueError(f"{path} exists, and is no table of jaxlyap's. Choose another --out.")


def check_plot(path: Path) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--plot needs a name ending in .png, .pdf or .svg, not {path}.")
    _check_folder(path, "--plot")


def as_csv(table: Any, path: Path | None = None) -> Any:
    """The text, unless there is a `path` to write it to."""
    return table.to_csv(path, index=False, na_rep="NaN", lineterminator="\n")


def save_table(table: Any, path: Path) -> None:
    """All or nothing."""
    temporary = Path(f"{path}.{os.getpid()}.tmp")
    try:
        as_csv(table, temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def save_figure(draw: Callable[[Any], Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    draw(figure.subplots())
    figure.savefig(path, dpi=150)


def announce(*paths: Path | None) -> None:
    if any(paths):
        print("Saved", " and ".join(str(path) for path in paths if path))

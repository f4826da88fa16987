"""A store is a sweep on disk. See docs/store-format.md for its format.

Until it is whole, it is a folder `PATH.parts` of finished blocks. Then it is one NetCDF file.
"""

import contextlib
import errno
import importlib.util
import io
import json
import os
import uuid
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.checks import warn
from .._base.sketch import sketch
from .._base.version import __version__
from .._engine.driver import Saved
from .analyses import Variable
from .comparison import compare, stored_digest
from .grid import Grid
from .kernel import Pause
from .lock import locked
from .task import CARRIED
from .tiling import Tiles

FORMAT = 1
_MANIFEST, _AXES, _LOCK = "manifest.json", "axes", "lock"
_RECORD = ("identity", "fingerprint")
_DAMAGE = (ValueError, KeyError, EOFError, zipfile.BadZipFile, FileNotFoundError)
_ELSEWHERE = "It is left as it is: choose another path, or delete it."
_REUSE = " To keep its points on another grid, name it in `reuse`."
_MOVED = 1e-6
"""A grid value that differs by this share is another one, and not the same one rounded."""
_SLASH = "\N{DIVISION SLASH}"
"""This stands in the file for a slash in a name, which NetCDF would take for a group."""

Versions = dict[str, list[str]]
"""These are the versions that have computed points of a sweep, from the first on."""
OUR_VERSIONS: Versions = {"jaxlyap_version": [__version__], "jax_version": [jax.__version__]}


class Contents(NamedTuple):
    record: dict[str, Any]
    values: dict[str, np.ndarray]
    """Of each swept name."""
    versions: Versions
    dataset: Any
    """None unless it is finished."""


def joined(*all_: Versions) -> Versions:
    return {key: list(dict.fromkeys(v for one in all_ for v in one[key])) for key in OUR_VERSIONS}


def _versions_in(manifest: dict[str, Any]) -> Versions:
    first = dict(zip(OUR_VERSIONS, manifest["fingerprint"]["versions"], strict=False))
    return {key: manifest.get(key, [number]) for key, number in first.items()}


def _renamed(dataset: Any, old: str, new: str) -> Any:
    names = {*dataset.variables, *dataset.dims}
    return dataset.rename({name: name.replace(old, new) for name in names if old in name})


def _axes_of(dataset: Any, identity: dict[str, Any]) -> dict[str, np.ndarray]:
    names = {n: f"{n}_value" if f"{n}_component" in dataset.dims else n for n in identity["axes"]}
    return {name: dataset[coordinate].values for name, coordinate in names.items()}


def _lacking(dataset: Any, grid: Grid, variables: dict[str, Variable], is_our_build: bool) -> str:
    """Name the first axis or variable that is not as the sweep left it, or return "".

    A store from another build may lack a variable that has been added since.
    """
    for name, labels in zip(grid.names, grid.labels, strict=True):
        stored = dataset.coords.get(f"{name}_value" if labels.ndim > 1 else name)
        if stored is None or stored.shape != labels.shape:
            return name
        if not np.allclose(stored, labels, _MOVED, _MOVED * np.ptp(labels * 1.0), equal_nan=True):
            return name
    for name, variable in variables.items():
        if name in dataset and dataset[name].shape != (*grid.shape, *variable.value.shape):
            return name
        if name not in dataset and name != CARRIED and is_our_build:
            return name
    return ""


def _sketches_of_grid(dataset: Any, identity: dict[str, Any]) -> dict[str, Any]:
    """The first stores have no sketches, but a finished one has the grid itself."""
    return {
        digest: sketch(values, identity["precision"])
        for name, values in _axes_of(dataset, identity).items()
        if (digest := stored_digest(identity["grid"][name]))
    }


def _packed(arrays: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def _unpacked(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        return dict(arrays)


def _as_netcdf(dataset: Any) -> bytes:
    """Made in memory, because HDF5 does not fail cleanly on a full disk."""
    from xarray.backends import H5NetCDFStore

    buffer = io.BytesIO()
    # `to_netcdf` would ask any Dask client for a lock, which fails for a file with no name.
    with contextlib.closing(H5NetCDFStore.open(buffer, mode="w", lock=False)) as file:
        _renamed(dataset, "/", _SLASH).dump_to_store(file)
    return buffer.getvalue()


def _sync(folder: Path) -> None:
    """A new name is not safe from a power cut until its folder is written too."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:  # Windows and some file systems cannot, and need not.
        if error.errno not in (errno.EACCES, errno.EINVAL, errno.ENOTSUP):
            raise


def _check_netcdf() -> None:
    """Refuse at once a sweep that could not write its file at the end."""
    for name in ("h5netcdf", "h5py"):
        if importlib.util.find_spec(name) is None:
            raise ModuleNotFoundError(
                f"`store` and `reuse` need the package {name}. Run `pip install {name}`.", name=name
            )


class Store:
    """A record holds the identity and the fingerprint of a sweep."""

    def __init__(self, path: str | os.PathLike[str], remedy: str = _ELSEWHERE):
        _check_netcdf()
        self.path, self._remedy = Path(path).expanduser(), remedy
        self.parts = self.path.with_name(self.path.name + ".parts")

    def refusal(self, reason: str, hint: str = "") -> ValueError:
        where = self.path if self.path.exists() else self.parts
        return ValueError(f"{where} {reason}. {self._remedy}{hint}")

    def _check_format(self, version: int) -> None:
        if version > FORMAT:
            raise self.refusal(f"has format {version}, which needs a newer jaxlyap")

    def check(self, stored: dict[str, Any], ours: dict[str, Any]) -> None:
        differences, unchecked = compare(stored, ours)
        if differences:
            hint = _REUSE * any(difference.startswith("grid.") for difference in differences)
            raise self.refusal(f"holds a different sweep: {'; '.join(differences)}", hint)
        if unchecked:
            warn(
                f"{self.path} was made with another version of jax or jaxlyap, so "
                f"{' and '.join(unchecked)} could not be compared. All else agrees. If you have "
                "changed that, choose another path."
            )

    def _whole(self) -> tuple[dict[str, Any], Any]:
        import xarray

        try:
            dataset = xarray.load_dataset(self.path, engine="h5netcdf")
            version = int(dataset.attrs["jaxlyap_format"])
            record = {key: json.loads(dataset.attrs[key]) for key in _RECORD if version <= FORMAT}
        except (OSError, ValueError, KeyError) as error:
            raise self.refusal("exists and is not a jaxlyap store") from error
        self._check_format(version)
        if _SLASH not in "".join(record["identity"]["axes"]):
            dataset = _renamed(dataset, _SLASH, "/")
        if "sketches" not in record["fingerprint"]:
            record["fingerprint"]["sketches"] = _sketches_of_grid(dataset, record["identity"])
        return record, dataset

    def _manifest(self) -> dict[str, Any]:
        try:
            stored = json.loads((self.parts / _MANIFEST).read_text())
            version = stored["format"]
        except (ValueError, KeyError) as error:
            raise self.refusal("has a damaged manifest") from error
        self._check_format(version)
        return stored

    def finished(self, record: dict[str, Any], grid: Grid, variables: dict[str, Variable]) -> Any:
        """The whole dataset, if an earlier run got that far."""
        if not self.path.exists():
            return None
        stored, dataset = self._whole()
        self.check(stored, record)
        is_our_build = stored["fingerprint"]["versions"] == record["fingerprint"]["versions"]
        if lacking := _lacking(dataset, grid, variables, is_our_build):
            raise self.refusal(f"has been edited, and no longer holds all of {lacking!r}", _REUSE)
        return dataset

    def contents(self) -> Contents:
        if self.path.exists():
            record, dataset = self._whole()
            versions = {key: dataset.attrs[key].split(", ") for key in OUR_VERSIONS}
            return Contents(record, _axes_of(dataset, record["identity"]), versions, dataset)
        if not (self.parts / _MANIFEST).exists():
            raise FileNotFoundError(f"There is no store at {self.path}. {self._remedy}")
        record = self._manifest()
        try:
            axes = _unpacked(self.parts / _AXES)
        except _DAMAGE as error:
            raise self.refusal("is unfinished and has no list of its grid") from error
        values = dict(zip(record["identity"]["axes"], axes.values(), strict=True))
        return Contents(record, values, _versions_in(record), None)

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """For this sweep alone."""
        self.parts.mkdir(parents=True, exist_ok=True)
        names = {path.name for path in self.parts.iterdir() if path.suffix != ".tmp"}
        if _MANIFEST not in names and names - {_LOCK}:
            raise self.refusal("exists and is not a jaxlyap store")
        with locked(self.parts / _LOCK, self.path):
            try:
                yield
            finally:
                self._tidy()

    def begin(self, record: dict[str, Any], axes: Sequence[np.ndarray], tiles: Tiles) -> int:
        """Open or make the parts, and return the tile to go on with."""
        if not (self.parts / _MANIFEST).exists():
            manifest = json.dumps({"format": FORMAT, "tile": tiles.best} | record)
            self._write(self.parts / _MANIFEST, manifest.encode())
        stored = self._manifest()
        self.check(stored, record)
        if not (self.parts / _AXES).exists():
            self._write(self.parts / _AXES, _packed({str(i): v for i, v in enumerate(axes)}))
        paused = {pause.kernel for _, pause in self.pauses()}
        if (tile := tiles.for_store(stored["tile"], paused)) != stored["tile"]:
            for path in self.parts.glob("*.pause"):  # Only a tile of their size could go on.
                path.unlink()
            self._write(self.parts / _MANIFEST, json.dumps(stored | {"tile": tile}).encode())
        return tile

    def note(self, versions: Versions) -> Versions:
        """Add to the versions that have worked on the parts, and give them all."""
        stored = self._manifest()
        if (all_ := joined(_versions_in(stored), versions)) != _versions_in(stored):
            self._write(self.parts / _MANIFEST, json.dumps(stored | all_).encode())
        return all_

    def blocks(self) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        for path in self.parts.glob("*.npz"):
            with contextlib.suppress(*_DAMAGE):  # A damaged block is simply computed again.
                yield int(path.stem), _unpacked(path)

    def add(self, first: int, block: dict[str, Any]) -> None:
        self._write(self.parts / f"{first}.npz", _packed(block))

    def pauses(self) -> Iterator[tuple[np.ndarray, Pause]]:
        for path in self.parts.glob("*.pause"):
            with contextlib.suppress(*_DAMAGE):
                arrays = _unpacked(path)
                points, about = arrays.pop("points"), json.loads(arrays.pop("about").item())
                carries = [
                    [Saved(arrays[f"{i}.{j}"], tuple(flags)) for j, flags in enumerate(carry)]
                    for i, carry in enumerate(about["mapped"])
                ]
                yield points, Pause(about["kernel"], len(points), about["share"], carries)

    def add_pause(self, points: np.ndarray, pause: Pause) -> None:
        mapped = [[saved.is_mapped for saved in carry] for carry in pause.carries]
        about = {"kernel": pause.kernel, "share": pause.share, "mapped": mapped}
        names = (f"{i}.{j}" for i, carry in enumerate(mapped) for j in range(len(carry)))
        arrays = dict(zip(names, pause.arrays, strict=True))
        content = _packed(arrays | {"points": points, "about": json.dumps(about)})
        self._write(self.parts / f"{points[0]}.pause", content)

    def drop_pause(self, first: int) -> None:
        (self.parts / f"{first}.pause").unlink(missing_ok=True)

    def finish(self, dataset: Any) -> None:
        self._write(self.path, _as_netcdf(dataset))
        _sync(self.path.parent)
        self.drop_parts()

    def drop_parts(self) -> None:
        with contextlib.suppress(OSError):
            for pattern in ("*.npz", "*.pause", "*.tmp", _AXES, _MANIFEST):
                for path in self.parts.glob(pattern):
                    path.unlink()

    def _tidy(self) -> None:
        """Remove the folder if nothing but the lock is in it."""
        with contextlib.suppress(OSError):
            if not (self.parts / _MANIFEST).exists():
                (self.parts / _LOCK).unlink()
                self.parts.rmdir()

    def _write(self, path: Path, content: bytes) -> None:
        """All or nothing, even across a crash."""
        temporary = self.parts / f"{uuid.uuid4().hex}.tmp"
        try:
            with temporary.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
        except OSError as error:
            temporary.unlink(missing_ok=True)
            raise OSError(
                error.errno,
                f"Cannot write {path}: {error.strerror}. Finished tiles are kept; mend that and "
                "make the same call again to resume",
            ) from error

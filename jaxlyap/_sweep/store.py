"""A sweep on disk. See docs/sweeps.md for the format.

Until it is whole, it is a folder `PATH.parts` of finished blocks. Then it is one NetCDF file.
"""

import contextlib
import io
import json
import os
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._base.checks import warn
from .._base.sketch import sketch
from .comparison import compare, stored_digest

FORMAT = 1
_MANIFEST = "manifest.json"


def _sketches_of_grid(dataset: Any, identity: dict[str, Any]) -> dict[str, Any]:
    """The first stores have no sketches, but a finished one has the grid itself."""
    sketches = {}
    for name, description in identity["grid"].items():
        if digest := stored_digest(description):
            values = dataset.get(f"{name}_value", dataset[name]).values
            sketches[digest] = sketch(values, identity["precision"])
    return sketches


class Store:
    def __init__(self, path: str | os.PathLike[str], record: dict[str, Any]):
        """`record` holds the identity and the fingerprint of the sweep."""
        self.path, self.record = Path(path).expanduser(), record
        self.parts = self.path.with_name(self.path.name + ".parts")

    def _refuse(self, reason: str, where: Path) -> ValueError:
        return ValueError(
            f"{where} {reason}. It is left as it is: choose another path, or delete it."
        )

    def _check(self, version: int, record: dict[str, Any], where: Path) -> None:
        if version > FORMAT:
            raise self._refuse(f"has format {version}, which needs a newer jaxlyap", where)
        differences, unchecked = compare(record, self.record)
        if differences:
            raise self._refuse(f"holds a different sweep: {'; '.join(differences)}", where)
        if unchecked:
            warn(
                f"{where} was made with another version of jax or jaxlyap, so "
                f"{' and '.join(unchecked)} could not be compared. All else agrees. If you have "
                "changed that, choose another path."
            )

    def finished(self) -> Any:
        """The whole dataset, if an earlier run got that far."""
        import xarray

        if not self.path.exists():
            return None
        try:
            dataset = xarray.load_dataset(self.path, engine="h5netcdf")
            version = int(dataset.attrs["jaxlyap_format"])
            record = {
                key: json.loads(dataset.attrs[key]) for key in self.record if version <= FORMAT
            }
        except (OSError, ValueError, KeyError) as error:
            raise self._refuse("exists and is not a jaxlyap store", self.path) from error
        if record and "sketches" not in record["fingerprint"]:
            record["fingerprint"]["sketches"] = _sketches_of_grid(dataset, record["identity"])
        self._check(version, record, self.path)
        return dataset

    def begin(self, tile: int) -> int:
        """Open or make the folder of parts. Returns the tile that its sweep was begun with."""
        manifest = self.parts / _MANIFEST
        if not manifest.exists():
            self.parts.mkdir(parents=True, exist_ok=True)
            if {path.suffix for path in self.parts.iterdir() if path != manifest} - {".tmp"}:
                raise self._refuse("exists and is not a jaxlyap store", self.parts)
            self._write(
                manifest, json.dumps({"format": FORMAT, "tile": tile} | self.record).encode()
            )
        try:
            stored = json.loads(manifest.read_text())
            version = stored["format"]
        except (ValueError, KeyError) as error:
            raise self._refuse("has a damaged manifest", self.parts) from error
        self._check(version, stored, self.parts)
        return stored["tile"]

    def blocks(self) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        for path in self.parts.glob("*.npz"):
            # A block that was damaged after it was written is simply computed again.
            with (
                contextlib.suppress(ValueError, EOFError, zipfile.BadZipFile),
                path.open("rb") as file,
                np.load(file, allow_pickle=False) as block,
            ):
                yield int(path.stem), dict(block)

    def add(self, first: int, block: dict[str, Any]) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, **block)
        self._write(self.parts / f"{first}.npz", buffer.getvalue())

    def finish(self, dataset: Any) -> None:
        # Made in memory, because HDF5 does not fail cleanly on a full disk.
        self._write(self.path, bytes(dataset.to_netcdf(engine="h5netcdf")))
        with contextlib.suppress(OSError):
            for pattern in ("*.npz", "*.tmp", _MANIFEST):
                for path in self.parts.glob(pattern):
                    path.unlink()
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

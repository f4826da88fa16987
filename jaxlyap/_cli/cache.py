"""Keeping compiled programs between commands, with JAX's own cache."""

import contextlib
import glob
import os
import platform
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from .._backend import xla
from .._tracing.signature import digest

MOST_BYTES = 1 << 28
_DAMAGED = re.compile("Error reading persistent compilation cache entry for '(.*?)'")
_PROCESSORS = Path("/proc/cpuinfo")


def _folder() -> Path:
    usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA")}
    base = os.environ.get("XDG_CACHE_HOME") or usual.get(sys.platform) or "~/.cache"
    return Path(base).expanduser() / "jaxlyap"


def _processor() -> str:
    """Code for one CPU can crash another. Where the kind is unknown, the host stands for it."""
    with contextlib.suppress(OSError):
        lines = _PROCESSORS.read_text().splitlines()
        if kind := {line for line in lines if line.startswith(("flags", "Features"))}:
            return digest(*sorted(kind), *{line for line in lines if line.startswith("cpu family")})
    return digest(platform.machine(), platform.node())


def _trim(folder: Path) -> None:
    """Those unused for longest go first. JAX's own limit would hold for each CPU by itself."""
    with contextlib.suppress(OSError):  # Another command may be at it too.
        entries = [(path.stat(), path) for path in folder.glob("*/*-cache")]
        room = MOST_BYTES
        for facts, path in sorted(entries, key=lambda e: -max(e[0].st_atime, e[0].st_mtime)):
            if (room := room - facts.st_size) < 0:
                path.unlink()


def _mend_when_warned(folder: Path) -> None:
    """JAX warns of an entry that it cannot read, and then will not write over it.

    The warning names only the function, so all of that function's entries go.
    """
    usual = warnings.showwarning

    def show(message: Any, *rest: Any, **more: Any) -> None:
        if not (found := _DAMAGED.match(str(message))):
            return usual(message, *rest, **more)
        with contextlib.suppress(OSError):
            for entry in folder.glob(f"{glob.escape(found[1])}-*-cache"):
                entry.unlink()
        return None

    warnings.filterwarnings("always", _DAMAGED.pattern)
    warnings.showwarning = show


@contextlib.contextmanager
def kept(is_wanted: bool) -> Iterator[None]:
    """A folder that the user gave to JAX is left as it is. One that fails costs only time."""
    folder = None
    if not is_wanted:
        jax.config.update("jax_enable_compilation_cache", False)
    elif jax.config.values["jax_enable_compilation_cache"]:
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        with contextlib.suppress(OSError, RuntimeError):
            if jax.config.values["jax_compilation_cache_dir"] is None and xla.reloads_quietly():
                (folder := _folder()).mkdir(0o700, parents=True, exist_ok=True)  # It holds code.
                jax.config.update("jax_compilation_cache_dir", str(folder / _processor()))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        with warnings.catch_warnings():
            if folder is not None:
                _mend_when_warned(folder / _processor())
            yield
    finally:
        if folder is not None:
            _trim(folder)

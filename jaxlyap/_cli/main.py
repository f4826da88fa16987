"""From a command line to an exit code."""

import argparse
import dataclasses
import sys
from pathlib import Path

import jax

from .._base import startup
from . import arguments as grammar
from . import cache, loading, single, streams, sweeping
from .streams import remark

_FAILED, _MISTAKE = 1, 2


def _list_systems(_: argparse.Namespace) -> bool:
    for name, kind in loading.CATALOGUE.items():
        fields = " ".join(f"{field.name}={field.default:.8g}" for field in dataclasses.fields(kind))
        nature = f"flow, dt={kind.dt:.4g}" if hasattr(kind, "dt") else "map"
        print(f"{name:21}{'delay' if hasattr(kind, 'tau') else nature:16}{fields}".rstrip())
    return True


_COMMANDS = {"systems": _list_systems, "sweep": sweeping.run, "orbit": single.follow}


@streams.forgiving()
def main(arguments: list[str] | None = None) -> int:
    jax.config.update("jax_enable_x64", True)
    options = argparse.Namespace()
    try:
        startup.end()
        options = grammar.parse(sys.argv[1:] if arguments is None else arguments)
        with cache.kept(not getattr(options, "no_cache", False)):
            return 0 if _COMMANDS.get(options.command, single.analyse)(options) else _FAILED
    except KeyboardInterrupt:
        can_resume = getattr(options, "out", None) and options.command == "sweep"
        remark("interrupted." + " Run the same command to resume." * bool(can_resume))
        return startup.INTERRUPTED
    except Exception as error:  # A user's file can raise anything.
        file = str(Path(getattr(options, "system", "").rpartition(":")[0]))
        is_plain = isinstance(error, ValueError | TypeError | OSError | MemoryError)
        cause = (str(error).strip().splitlines() or [""])[0]
        cause = cause if is_plain else f"{type(error).__name__}: {cause}"
        remark(f"{loading.where_in(file, error)}{cause}")
        return _MISTAKE

"""Ctrl-C while the command is still importing JAX, which is before any code of its own runs."""

import contextlib
import os
import signal
import sys
from typing import Any

INTERRUPTED = 130


def _leave(*_: Any) -> None:
    """At once, since a compiled module may turn an exception into a crash."""
    with contextlib.suppress(OSError):
        os.write(2, b"jaxlyap: interrupted.\n")
    os._exit(INTERRUPTED)


def _is_the_command() -> bool:
    if sys.argv[:1] == ["-m"]:  # While Python looks for the module.
        return sys.orig_argv[-len(sys.argv)] in ("jaxlyap", "-mjaxlyap")
    return bool(sys.argv) and os.path.basename(sys.argv[0]) in ("jaxlyap", "jaxlyap.exe")


def end() -> None:
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _leave)

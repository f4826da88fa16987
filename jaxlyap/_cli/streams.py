"""The command's stdout and stderr, either of which may be closed before its work is done."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO


class _Forgiving:
    """After an error, all that is written goes nowhere."""

    def __init__(self, stream: TextIO, harmless: type[OSError]):
        self._stream, self._harmless = stream, harmless

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            if not isinstance(error, self._harmless):
                raise
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextlib.contextmanager
def forgiving() -> Iterator[None]:
    """A reader such as `head` may leave early. But a result lost to a full disk is an error."""
    with contextlib.ExitStack() as stack:
        # This also takes the number of a closed stream, which a store might otherwise be given.
        out, err = (
            s or stack.enter_context(open(os.devnull, "w")) for s in (sys.stdout, sys.stderr)
        )
        stack.enter_context(contextlib.redirect_stdout(_Forgiving(out, BrokenPipeError)))  # type: ignore[type-var]
        stack.enter_context(contextlib.redirect_stderr(_Forgiving(err, OSError)))  # type: ignore[type-var]
        yield


def remark(message: str) -> None:
    """Beside the results, so that those can be piped."""
    print(f"jaxlyap: {message}", file=sys.stderr)


def show(text: str) -> None:
    encoding = sys.stdout.encoding or "ascii"
    text = text if "±".encode(encoding, "ignore") else text.replace("±", "+/-")
    print(text.encode(encoding, "backslashreplace").decode(encoding))

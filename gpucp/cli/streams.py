"""Standard output that may be full or closed."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any, TextIO

from gpucp.base import InputError


class OutputLost(InputError):
    """Standard output takes nothing more."""


class _Checked:
    """Each write is flushed, so that it fails where the command can still do something about it."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        try:
            count = self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            silence(self._stream)
            if isinstance(error, BrokenPipeError):
                raise
            raise OutputLost(f"standard output can't be written: {error.strerror or error}.") from None
        return count

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def checked_stdout() -> Iterator[None]:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A label must not fail on a narrow code page.
    stream: Any = sys.stdout and _Checked(sys.stdout)
    with redirect_stdout(stream):
        yield


def tell(text: str) -> None:
    """On stderr. If that fails too, the work goes on and the exit status still holds."""
    try:
        if sys.stderr is not None:
            print(text, file=sys.stderr, flush=True)
    except OSError:
        silence(sys.stderr)


def silence(stream: TextIO) -> None:
    """Keep Python's last flush from failing on what the stream still holds."""
    with suppress(OSError):
        number = stream.fileno()
        os.dup2(nowhere := os.open(os.devnull, os.O_WRONLY), number)
        os.close(nowhere)

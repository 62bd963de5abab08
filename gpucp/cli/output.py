"""What the commands print, on streams that may be full or closed."""

import io
import json
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import asdict
from typing import Any, TextIO

from gpucp import Result, SparseTensor
from gpucp.base import InputError, printable
from gpucp.base.errors import ProcessError

INTERRUPTED = 130
REPORTED = InputError, MemoryError, ProcessError, KeyboardInterrupt  # In one line, with no traceback.
_HOW_FITTED = "method", "loss", "device", "seed", "objective", "estimated", "restarts"
_HOW_IT_ENDED = "fit", "iterations", "seconds", "stop_reason", "converged", "degenerate", "ridge", "missing"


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


def failure(error: BaseException) -> tuple[int, str]:
    """The exit status and the message."""
    if isinstance(error, InputError):
        return 2, str(error)
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED, "interrupted."
    return 1, f"out of memory. {error}" if isinstance(error, MemoryError) else str(error)


def complain(message: str) -> None:
    tell(f"gpucp: {printable(message)}")


def json_text(facts: dict[str, Any]) -> str:
    return json.dumps(_without_infinities(facts), indent=2, allow_nan=False)


def print_json(facts: dict[str, Any]) -> None:
    print(json_text(facts))


def print_result(text: str, facts: dict[str, Any] | None) -> None:
    """Of long work: the facts as JSON if there are any, else the text. That goes to stderr if stdout is full."""
    try:
        print(text if facts is None else json_text(facts))
    except OutputLost:
        tell(text)
        raise


def _without_infinities(value: Any) -> Any:
    """JSON has no infinity; an objective that passed through one shows as null."""
    if isinstance(value, dict):
        return {key: _without_infinities(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_without_infinities, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def result_facts(result: Result) -> dict[str, Any]:
    return {
        **{name: getattr(result, name) for name in (*_HOW_FITTED, *_HOW_IT_ENDED)},
        "shape": result.model.shape,
        "rank": result.model.rank,
        "weights": result.model.weights.tolist(),
        "starts": list(map(asdict, result.starts)),
        "history": list(map(asdict, result.history)),
    }


def cell_facts(tensor: SparseTensor) -> dict[str, Any]:
    """`nnz` counts the listed cells, which are the observed ones if the others are missing."""
    return {"nnz": tensor.nnz, "unlisted": tensor.unlisted, "missing": tensor._missing}


def exit_status(result: Result) -> int:
    return INTERRUPTED if result.stop_reason == "interrupted" else 0

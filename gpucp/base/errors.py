"""The errors and warnings that users see, and the text of sizes and shapes in them."""

import sys
import warnings
from types import FrameType


class InputError(ValueError):
    """Something that the caller can fix: a bad value, option or file. The message names the cause."""


class OutOfMemory(InputError, MemoryError):
    """The fit doesn't fit in the machine or on the GPU."""


class ProcessError(RuntimeError):
    """Another process of the job has failed."""


def shape_text(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def size_text(count: float) -> str:
    unit, name = next((own for own in ((1e12, "TB"), (1e9, "GB"), (1e6, "MB")) if count >= own[0]), (1e3, "kB"))
    return f"{count / unit:,.1f} {name}"


def printable(text: object) -> str:
    """`text` with control characters spelled out, so that a label or a path can't drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the caller's own line, however deep in the package it arises."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("gpucp."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

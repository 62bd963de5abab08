"""The errors and warnings that users see, and checks of plain arguments."""

import math
import sys
import warnings
from numbers import Integral, Real
from types import FrameType
from typing import Any

import numpy as np
from numpy.typing import NDArray


class InputError(ValueError):
    """Something that the caller can fix: a bad value, option or file. The message names the cause."""


class OutOfMemory(InputError, MemoryError):
    """The fit doesn't fit in the machine or on the GPU."""


class ProcessError(RuntimeError):
    """Another process of the job has failed."""


def whole_number(name: str, value: object, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def real_number(name: str, value: object, *, positive: bool = False) -> float:
    """`value` as a finite float that is at least zero, or above it if `positive`."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        raise InputError(f"{name} must be a finite number {'above' if positive else 'of at least'} 0, not {value!r}.")
    return number


def is_on_gpu(value: object) -> bool:
    """Whoever holds a CuPy array has imported CuPy already; nobody else should wait for it."""
    return isinstance(value, getattr(sys.modules.get("cupy"), "ndarray", ()))


def real_array(name: str, value: Any) -> NDArray[Any]:
    """`value` as a host array of booleans, integers or floats, copied only if it must be converted."""
    if is_on_gpu(value):
        value = value.get()
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries, but missing values can't be modelled. Fill them first.")
    try:
        array = np.asarray(value)
        if array.dtype == object and not any(isinstance(item, str | bytes | None) for item in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        found = f"an array of {array.dtype.name}" if array.ndim else type(value).__name__
        raise InputError(f"{name} must be an array of real numbers, not {found}.")
    return array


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

"""Checks of plain arguments."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.base.errors import InputError
from gpucp.base.interop import is_on_gpu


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


def real_array(name: str, value: Any) -> NDArray[Any]:
    """`value` as a host array of booleans, integers or floats, copied only if it must be converted."""
    if is_on_gpu(value):
        value = value.get()
    if np.ma.is_masked(value):
        raise InputError(
            f"{name} has masked entries, which only the cells of a dense tensor may be. Fill or remove them."
        )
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

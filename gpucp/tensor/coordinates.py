"""Checking and sorting (count, order) arrays of coordinates."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.base import InputError, real_array, whole_number

LONGEST_MODE = 2**62
_FOLD = 256


def checked_shape(shape: Any) -> tuple[int, ...]:
    if isinstance(shape, str) or not isinstance(shape, Iterable):
        raise InputError(f"shape must be a sequence of lengths, not {shape!r}.")
    lengths = tuple(whole_number(f"The length of mode {mode}", size, 1) for mode, size in enumerate(shape))
    if max(lengths, default=0) > LONGEST_MODE:
        raise InputError(f"A mode can't be longer than 2^62, but the shape is {lengths}.")
    return lengths


def checked_coordinates(indices: object, shape: tuple[int, ...] | None) -> tuple[NDArray[Any], tuple[int, ...]]:
    """A fresh integer copy of `indices`, and the shape: as given, else the smallest that holds them."""
    array = real_array("indices", indices)
    if array.size == 0 and shape is not None:
        array = np.empty((0, len(shape)), np.int32)
    elif array.size == 0:
        raise InputError("The tensor is empty: there are no indices, and no shape was given.")
    if array.ndim != 2 or (shape is not None and array.shape[1] != len(shape)):
        columns = "order" if shape is None else len(shape)
        raise InputError(f"indices must have shape (count, {columns}), one row per cell, not {array.shape}.")
    if array.dtype.kind == "f":
        _refuse(array, ~np.isfinite(array) | (array != np.floor(array)), "is not a whole number")
    if array.min(initial=0) < 0:
        _refuse(array, array < 0, "is negative")
    needed = smallest_shape(array)
    shape = shape or checked_shape(needed)
    if any(need > size for need, size in zip(needed, shape, strict=True)):
        _refuse(array, array >= np.array(shape), f"is beyond the shape {shape} (indices start at 0)")
    return np.array(array, np.int32 if max(shape) < 2**31 else np.int64, order="C"), shape


def smallest_shape(indices: NDArray[Any]) -> tuple[int, ...]:
    """NumPy is slow down a column and along a short row, so many rows are first folded into one long one."""
    whole, order = len(indices) // _FOLD * _FOLD, indices.shape[1]
    folded = indices[:whole].reshape(-1, _FOLD * order).max(axis=0, initial=0).reshape(_FOLD, order)
    return tuple(int(largest) + 1 for largest in np.vstack([folded, indices[whole:]]).max(axis=0))


def sort_and_sum(
    indices: NDArray[Any], values: NDArray[np.float64], shape: tuple[int, ...]
) -> tuple[NDArray[Any], NDArray[np.float64]]:
    """The entries in row-major order, each cell once."""
    keys = packed_keys(indices, shape)
    if _strictly_increasing(keys):
        return indices, values
    order = np.lexsort(keys[::-1])
    new_cell = np.zeros(len(order), bool)
    new_cell[0] = True
    while keys:
        key = keys.pop()[order]
        new_cell[1:] |= key[1:] != key[:-1]
    starts = np.flatnonzero(new_cell)
    with np.errstate(over="ignore", invalid="ignore"):  # The caller names the cell whose sum overflows.
        return indices.take(order[starts], axis=0), np.add.reduceat(values[order], starts)


def _refuse(array: NDArray[Any], bad: NDArray[np.bool_], reason: str) -> None:
    if bad.any():
        row, mode = np.unravel_index(bad.argmax(), bad.shape)
        raise InputError(f"Row {row} of indices: index {array[row, mode]} in mode {mode} {reason}.")


def packed_keys(indices: NDArray[Any], shape: tuple[int, ...]) -> list[NDArray[np.int64]]:
    """Sort keys, most significant first: as many modes share a key as 63 bits allow."""
    keys: list[NDArray[np.int64]] = []
    span: float = math.inf
    for column, size in zip(indices.T, shape, strict=True):
        if span * size < 2**63:
            keys[-1] *= size
            keys[-1] += column
            span *= size
        else:
            keys.append(column.astype(np.int64))
            span = size
    return keys


def _strictly_increasing(keys: list[NDArray[np.int64]]) -> bool:
    rising = keys[-1][1:] > keys[-1][:-1]
    for key in keys[-2::-1]:
        rising = (key[1:] > key[:-1]) | ((key[1:] == key[:-1]) & rising)
    return bool(rising.all())

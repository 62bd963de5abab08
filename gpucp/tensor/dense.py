"""A dense array that stays as it is, for the methods that sample."""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.base import InputError, real_array
from gpucp.base.interop import is_on_gpu
from gpucp.tensor.data import TensorData
from gpucp.tensor.sparse import SparseTensor
from gpucp.tensor.statistics import Entries, digest

Slab = tuple[Any, ...]  # An index of an array: whole numbers for the first modes, then one slice.

_SLAB_CELLS = 2**16


class HoldsNaN(InputError):
    """An array with NaN, which a caller may take for missing cells."""


class DenseData(TensorData):
    """The caller's NumPy or CuPy array, never copied or changed, and what one pass over it finds."""

    is_dense = True

    def __init__(self, array: Any) -> None:
        super().__init__(SparseTensor([], [], array.shape))
        self.array, self.on_gpu = array, is_on_gpu(array)
        self.nnz, self.total, self.magnitude, self.squared_norm = 0, 0.0, 0.0, 0.0
        self._occupied = [np.zeros(size, bool) for size in self.shape]
        self._first_zero: tuple[int, ...] | None = None
        self._extremes: dict[str, tuple[float, tuple[int, ...], float]] = {}
        with array.device if is_on_gpu(array) else nullcontext(), np.errstate(all="ignore"):
            for slab in slabs(self.shape, _SLAB_CELLS * (64 if is_on_gpu(array) else 1)):
                self._add(slab, np.ascontiguousarray(real_array("A dense tensor", array[slab]), np.float64))
        cells = {cell: value for _, cell, value in self._extremes.values()}
        try:
            self.extremes = Entries.of(cells, self.ndim)
        except InputError as error:
            raise (HoldsNaN if any(map(math.isnan, cells.values())) else InputError)(*error.args) from None

    def occupied(self, mode: int) -> NDArray[np.bool_]:
        return self._occupied[mode]

    def first_zero(self) -> tuple[int, ...] | None:
        return self._first_zero

    def digest(self) -> int:
        total = 0
        for slab in slabs(self.shape, 16 * _SLAB_CELLS):
            block = real_array("A dense tensor", self.array[slab])[(None,) * (len(slab) - 1)]
            origin = [*slab[:-1], slab[-1].start] + [0] * (self.ndim - len(slab))
            total += digest(np.argwhere(block), block[block != 0].astype(np.float64), origin)
        return total

    def _add(self, slab: Slab, values: NDArray[np.float64]) -> None:
        flat, nonzero = values.ravel(), values != 0
        sizes, count = np.abs(flat), int(np.count_nonzero(nonzero))
        if count < flat.size and self._first_zero is None:
            self._first_zero = _cell(slab, values, int(nonzero.argmin()))
        if count == 0:
            return
        self.nnz += count
        self.total += float(flat.sum())
        self.magnitude += float(sizes.sum())
        self.squared_norm += float(flat @ flat)
        for mode, rows in enumerate(self._occupied):
            axis, index = mode - len(slab) + 1, slab[mode] if mode < len(slab) else slice(None)
            others = tuple(n for n in range(values.ndim) if n != axis)
            rows[index] |= True if axis < 0 or count == flat.size else nonzero.any(axis=others)
        scores = {"highest": flat, "lowest": -flat, "faintest": np.where(nonzero.ravel(), -sizes, -np.inf)}
        if "fraction" not in self._extremes and (fractions := flat != np.floor(flat)).any():
            scores["fraction"] = fractions
        for kind, own in scores.items():
            at = int(own.argmax())  # A NaN counts as the largest, and is refused in the end.
            score = math.inf if math.isnan(own[at]) else float(own[at])
            if kind not in self._extremes or score > self._extremes[kind][0]:
                self._extremes[kind] = score, _cell(slab, values, at), float(flat[at])


def as_dense(obj: Any) -> DenseData | None:
    """None for anything but an array that could be a tensor: `as_tensor` converts the rest, or says why it can't."""
    if isinstance(obj, np.ndarray):
        obj = real_array("A dense tensor", obj)
    elif not is_on_gpu(obj):
        return None
    return DenseData(obj) if obj.ndim >= 2 and obj.size else None


def slabs(shape: tuple[int, ...], cells: int) -> Iterator[Slab]:
    """Pieces of at most so many cells that cover an array, in row-major order."""
    cut = next(mode for mode in range(len(shape)) if math.prod(shape[mode + 1 :]) <= cells)
    height = cells // math.prod(shape[cut + 1 :])
    for before in np.ndindex(shape[:cut]):
        for top in range(0, shape[cut], height):
            yield *before, slice(top, top + height)


def _cell(slab: Slab, values: NDArray[Any], at: int) -> tuple[int, ...]:
    row, *after = map(int, np.unravel_index(at, values.shape))
    return *slab[:-1], slab[-1].start + row, *after

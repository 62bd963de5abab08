"""A dense array that stays as it is: in any layout and type, in main memory, in a mapped file or on a GPU."""

import copy
import math
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.base import InputError, real_array
from gpucp.base.interop import is_on_gpu
from gpucp.tensor.data import TensorData
from gpucp.tensor.sparse import SparseTensor, adopted
from gpucp.tensor.statistics import Entries, digest

Slab = tuple[Any, ...]  # An index of an array: whole numbers for the first modes, then one slice.

_SLAB_CELLS, _GPU_SLAB_CELLS = 2**16, 2**22  # The first stays in a core's cache while it is summed in several ways.
_DOT_CELLS = 2**12  # BLAS starts threads of its own for a longer dot product, whatever the fit's `threads`.
_ONES = np.ones(_DOT_CELLS)


class HoldsNaN(InputError):
    """An array with NaN, which a caller may take for missing cells."""


class DenseData(TensorData):
    """The caller's NumPy or CuPy array, never copied or changed, and what one pass over it finds."""

    is_dense = True

    def __init__(self, array: Any) -> None:
        super().__init__(SparseTensor([], [], array.shape))
        self.array, self.on_gpu, self.modes = array, is_on_gpu(array), memory_order(array)
        with beside(array), np.errstate(all="ignore"):
            survey = _Survey(array.transpose(self.modes))
            found = survey.extremes()
            self._occupied = dict(zip(self.modes, survey.occupied(), strict=True))
        self.nnz, (self.total, self.magnitude, self.squared_norm) = survey.nnz, np.sum(survey.sums, axis=1).tolist()
        cells = {tuple(cell[self.modes.index(n)] for n in range(self.ndim)): value for cell, value in found.items()}
        try:
            self.extremes = Entries.of(cells, self.ndim)
        except InputError as error:
            raise (HoldsNaN if any(map(math.isnan, cells.values())) else InputError)(*error.args) from None

    def held_in(self, array: Any) -> "DenseData":
        """The same data, read from a copy of the array."""
        other = copy.copy(self)
        other.array, other.on_gpu, other.modes = array, is_on_gpu(array), memory_order(array)
        return other

    def occupied(self, mode: int) -> NDArray[np.bool_]:
        return self._occupied[mode]

    def first_zero(self) -> tuple[int, ...] | None:
        with beside(self.array):
            for slab in slabs(self.shape, _GPU_SLAB_CELLS) if self.nnz < self.cells else ():
                if (zeros := self.array[slab] == 0).any():
                    return _cell(slab, zeros.shape, int(zeros.argmax()))
        return None

    def digest(self) -> int:
        return sum(digest(*entries) for entries in self._nonzeros())

    def as_coordinates(self) -> SparseTensor:
        """It takes no memory for the zeros."""
        indices = np.empty((self.nnz, self.ndim), SparseTensor([], [], self.shape).indices.dtype)
        values, first = np.empty(self.nnz), 0
        for entries in self._nonzeros():
            part = slice(first, first := first + len(entries.values))
            indices[part], values[part] = entries
        return adopted(indices, values, self.shape)

    def _nonzeros(self) -> Iterator[Entries]:
        """On the host, some at a time, in the order in which they are stored."""
        stored = self.array.transpose(self.modes)
        for slab in slabs(stored.shape, _GPU_SLAB_CELLS if self.on_gpu else 4 * _SLAB_CELLS):
            with beside(stored):
                places = module_of(stored).flatnonzero((flat := (block := stored[slab]).ravel()) != 0)
                places, values = real_array("indices", places), real_array("A dense tensor", flat[places])
            indices = np.empty((len(places), self.ndim), np.int64)
            row, *after = np.unravel_index(places, block.shape)
            for mode, column in zip(self.modes, [*slab[:-1], slab[-1].start + row, *after], strict=True):
                indices[:, mode] = column
            yield Entries(indices, values.astype(np.float64))


class _Survey:
    """The pass over an array. It is part of every fit's time, so a slab gets only the work that its values call for."""

    def __init__(self, array: Any) -> None:
        self._array, self._xp, self.nnz = array, module_of(array), 0
        self.sums: tuple[list[float], ...] = [], [], []  # Σ x, Σ |x| and Σ x² of each slab.
        self._occupied = [self._xp.zeros(size, bool) for size in array.shape]
        self._all_occupied = [False] * array.ndim
        self._records: dict[str, tuple[float, Slab]] = {}  # The best score of each kind, and the slab that has it.
        cells = slab_cells(array.size, _GPU_SLAB_CELLS) if is_on_gpu(array) else _SLAB_CELLS
        self._scratch = self._xp.empty(min(cells, array.size))  # New memory would cost more than the work on it.
        for slab in slabs(array.shape, cells):
            if not self._add(slab, self._values(slab)):
                break

    def occupied(self) -> list[NDArray[np.bool_]]:
        return [real_array("occupied", rows) for rows in self._occupied]

    def extremes(self) -> dict[tuple[int, ...], float]:
        """Only now are they looked for within their slabs."""
        cells = {}
        for kind, (score, slab) in self._records.items():
            flat = (values := self._values(slab)).ravel()
            if kind in ("highest", "lowest"):  # A NaN counts as both.
                at = flat.argmax() if kind == "highest" else flat.argmin()
            else:
                at = (self._sizes(flat) == -score if kind == "faintest" else self._fractions(flat)).argmax()
            cells[_cell(slab, values.shape, int(at))] = float(flat[int(at)])
        return cells

    def _values(self, slab: Slab) -> Any:
        return self._xp.ascontiguousarray(self._array[slab], np.float64)

    def _sizes(self, flat: Any) -> Any:
        """Like the next two, it overwrites the scratch."""
        return self._xp.abs(flat, out=self._scratch[: len(flat)])

    def _fractions(self, flat: Any) -> Any:
        return flat != self._xp.floor(flat, out=self._scratch[: len(flat)])

    def _least_above_zero(self, sizes: Any) -> float:
        """Their bits are in the order of their values. Less one, those of 0 wrap round, and those of −0 stay large."""
        bits = self._xp.subtract(sizes.view(np.uint64), np.uint64(1), out=self._scratch[: len(sizes)].view(np.uint64))
        return float(np.uint64(int(bits.min()) + 1).view(np.float64))

    def _add(self, slab: Slab, values: Any) -> bool:
        """False at a NaN, which ends the pass."""
        flat = values.ravel()
        low, high = float(flat.min()), float(flat.max())
        if math.isnan(high):
            self._records = {"highest": (high, slab)}
            return False
        if low == high == 0:
            return True
        sizes = flat if low >= 0 else self._sizes(flat)
        faintest = low if low >= 0 else float(sizes.min())
        nonzero = None if faintest else values != 0
        count = flat.size if nonzero is None else int(self._xp.count_nonzero(nonzero))
        self.nnz += count
        self._mark_occupied(slab, nonzero)
        self.sums[0].append(total := _dot(flat))
        self.sums[1].append(total if low >= 0 else _dot(sizes))
        self.sums[2].append(_dot(flat, flat))
        faintest = faintest or self._least_above_zero(sizes)
        for kind, score in ("highest", high), ("lowest", -low), ("faintest", -faintest):
            if kind not in self._records or score > self._records[kind][0]:
                self._records[kind] = score, slab
        if self._array.dtype.kind == "f" and "fraction" not in self._records and self._fractions(flat).any():
            self._records["fraction"] = 0, slab
        return True

    def _mark_occupied(self, slab: Slab, nonzero: Any) -> None:
        """`nonzero` is None for a slab without zeros."""
        for mode, rows in enumerate(self._occupied):
            if self._all_occupied[mode]:
                continue
            axis, index = mode - len(slab) + 1, slab[mode] if mode < len(slab) else slice(None)
            if axis < 0 or nonzero is None:
                rows[index] = True
            else:
                rows[index] |= nonzero.any(axis=tuple(n for n in range(nonzero.ndim) if n != axis))
            self._all_occupied[mode] = axis > 0 and bool(rows.all())


def _dot(a: Any, b: Any = None) -> float:
    """With ones, if there is no `b`."""
    if not isinstance(a, np.ndarray):
        return float((a if b is None else a * b).sum())
    whole = len(a) - len(a) % _DOT_CELLS
    others = _ONES[:, None] if b is None else b[:whole].reshape(-1, _DOT_CELLS, 1)
    rest = a[whole:] @ (_ONES[: len(a) - whole] if b is None else b[whole:])
    return float((a[:whole].reshape(-1, 1, _DOT_CELLS) @ others).sum() + rest)


def as_dense(obj: Any) -> DenseData | None:
    """None for anything but an array that could be a tensor: `as_tensor` converts the rest, or says why it can't."""
    if isinstance(obj, np.ndarray):
        obj = real_array("A dense tensor", obj)
    elif not is_on_gpu(obj) or obj.dtype.kind not in "biuf":
        return None
    return DenseData(obj) if obj.ndim >= 2 and obj.size else None


def memory_order(array: Any) -> tuple[int, ...]:
    """The modes, from the one with the longest stride to the one with the shortest."""
    if array.flags.c_contiguous:
        return tuple(range(array.ndim))
    return tuple(sorted(range(array.ndim), key=lambda mode: -abs(array.strides[mode])))


def module_of(array: Any) -> Any:
    return sys.modules["cupy"] if is_on_gpu(array) else np


def beside(array: Any) -> AbstractContextManager[Any]:
    """For work on an array where it is: its GPU is current meanwhile."""
    return sys.modules["cupy"].cuda.Device(array.device.id) if is_on_gpu(array) else nullcontext()


def slab_cells(cells: int, most: int) -> int:
    """Few enough that some copies of a slab are small beside the array."""
    return min(most, max(_SLAB_CELLS // 2, cells // 32))


def slabs(shape: tuple[int, ...], cells: int) -> Iterator[Slab]:
    """Pieces of at most so many cells that cover an array, in row-major order."""
    cut = next(mode for mode in range(len(shape)) if math.prod(shape[mode + 1 :]) <= cells)
    height = cells // math.prod(shape[cut + 1 :])
    for before in np.ndindex(shape[:cut]):
        for top in range(0, shape[cut], height):
            yield *before, slice(top, top + height)


def _cell(slab: Slab, shape: tuple[int, ...], at: int) -> tuple[int, ...]:
    row, *after = map(int, np.unravel_index(at, shape))
    return *slab[:-1], slab[-1].start + row, *after

"""Data with missing cells: a list of the observed ones, or a whole tensor and a mask."""

import math
import zlib
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.base import InputError, real_array
from gpucp.tensor.coordinates import packed_keys
from gpucp.tensor.data import SparseData, TensorData
from gpucp.tensor.dense import DenseData, slabs
from gpucp.tensor.sparse import SparseTensor, adopted
from gpucp.tensor.statistics import Entries, digest, extreme_cells

_MOST_LISTED = 10**9  # Indices that a mask may be spelled out into, unless it is that large itself.


class ListedData(SparseData):
    """A `SparseTensor` whose unlisted cells are missing."""

    def __init__(self, tensor: SparseTensor) -> None:
        super().__init__(tensor)
        self.nnz, self.missing = int(np.count_nonzero(tensor.values)), self.cells - tensor.nnz
        if self.observed_zeros:  # A copy of the list without them would cost too much.
            self.extremes = Entries.of(extreme_cells(tensor.indices, tensor.values), self.ndim)

    def occupied(self, mode: int) -> NDArray[np.bool_]:
        if mode not in self._occupied:
            self._occupied[mode] = np.zeros(self.shape[mode], bool)
            self._occupied[mode][self.local.indices[:, mode][self.local.values != 0]] = True
        return self._occupied[mode]

    def observed_in(self, mode: int) -> NDArray[Any]:
        return np.bincount(self.local.indices[:, mode], minlength=self.shape[mode])

    def observed_entries(self) -> SparseTensor:
        return self.local

    def first_zero(self) -> tuple[int, ...] | None:
        return tuple(self.local.indices[(self.local.values == 0).argmax()].tolist()) if self.observed_zeros else None

    def digest(self) -> int:
        return digest(self.local.indices, self.local.values)


class MaskedData(TensorData):
    """`whole` has zeros where `mask` is false. That has an axis for each mode, of its length or of length 1."""

    def __init__(self, whole: SparseData | DenseData, mask: NDArray[np.bool_]) -> None:
        vars(self).update({name: getattr(whole, name) for name in _SHARED})
        self.whole, self.mask = whole, mask
        self.missing = (mask.size - int(np.count_nonzero(mask))) * (self.cells // mask.size)

    @property
    def stored(self) -> TensorData:
        return self.whole

    @cached_property
    def holes(self) -> SparseTensor:
        """The missing cells, in the mask's own shape, each with the value 0."""
        indices = _broadcast_cells(~self.mask, self.mask.shape, "missing")
        return adopted(indices, np.zeros(len(indices)), self.mask.shape, unlisted="missing")

    def spelled_out(self) -> "MaskedData":
        """With `holes` in the tensor's own shape."""
        data = MaskedData(self.whole, self.mask)
        indices = _broadcast_cells(~self.mask, self.shape, "missing")
        data.holes = adopted(indices, np.zeros(len(indices)), self.shape, unlisted="missing")
        return data

    def occupied(self, mode: int) -> NDArray[np.bool_]:
        return self.whole.occupied(mode)

    def observed_in(self, mode: int) -> NDArray[Any]:
        counts = self.mask.sum(axis=tuple(n for n in range(self.ndim) if n != mode))
        return np.broadcast_to(
            counts * float(self.cells // self.shape[mode] * len(counts) // self.mask.size), self.shape[mode]
        )

    def observed_entries(self) -> SparseTensor:
        return self._entries

    @cached_property
    def _entries(self) -> SparseTensor:
        return listed_at(self.whole, _broadcast_cells(self.mask, self.shape, "observed"))

    def first_zero(self) -> tuple[int, ...] | None:
        """Unless the observed cells are too many to list."""
        return ListedData(self._entries).first_zero() if self.cells - self.missing < 10**7 + 2 * self.nnz else None

    def digest(self) -> int:
        return self.whole.digest() + zlib.crc32(np.packbits(self.mask).data, self.mask.size % 2**32)


_SHARED = (
    "shape", "ndim", "cells", "labels", "mode_names", "recipe", "unlisted", "nnz", "total", "magnitude", "squared_norm",
    "extremes", "local", "is_dense", "on_gpu",
)  # fmt: skip


def held(tensor: SparseTensor) -> SparseData:
    return ListedData(tensor) if tensor.unlisted == "missing" else SparseData(tensor)


def nonzeros_of(tensor: SparseTensor) -> SparseTensor:
    """It stays with the tensor, and so do the copies that devices make of it."""
    if tensor.values.all():
        return tensor
    return tensor._device_copy("nonzeros", None, lambda: adopted(tensor.indices, tensor.values, tensor.shape))


def with_entries(like: TensorData, indices: NDArray[Any], values: NDArray[Any], unlisted: str) -> SparseTensor:
    """A tensor with the shape, labels and recipe of `like`."""
    tensor = adopted(
        indices, values.astype(np.float64, copy=False), like.shape, mode_names=like.mode_names, unlisted=unlisted
    )
    tensor._labels, tensor._recipe = like.labels, like.recipe
    return tensor


def listed_at(whole: SparseData | DenseData, indices: NDArray[Any]) -> SparseTensor:
    """These distinct cells with their values, and all others missing."""
    if isinstance(whole, DenseData):
        values = real_array("A dense tensor", whole.array[tuple(indices.T)])
        return with_entries(whole, indices, values, "missing")
    own, values = whole.local.indices, whole.local.values
    inside = are_among(own, indices, whole.shape)
    # Entries of one cell are summed, so each nonzero joins the zero that stands for its cell.
    return with_entries(
        whole, np.vstack([indices, own[inside]]), np.append(np.zeros(len(indices)), values[inside]), "missing"
    )


def are_among(cells: NDArray[Any], others: NDArray[Any], shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """For each of the distinct `cells`, whether it is one of the distinct `others`."""
    keys = packed_keys(np.vstack([cells, others]), shape)
    order = np.lexsort(keys[::-1])  # It is stable, so of two equal cells the first is one of `cells`.
    found = np.zeros(len(order), bool)
    found[order[:-1]] = np.all([np.diff(key[order]) == 0 for key in keys], axis=0)
    return found[: len(cells)]


def _broadcast_cells(chosen: NDArray[np.bool_], shape: tuple[int, ...], kind: str) -> NDArray[Any]:
    """The cells of `shape` at which `chosen` is true, without a pass over all of them."""
    count = int(np.count_nonzero(chosen)) * (math.prod(shape) // chosen.size)
    if count > max(_MOST_LISTED // len(shape), chosen.size):
        raise InputError(
            f"This fit has to list the mask's {count:,} {kind} cells, which are too many. The 'poisson' loss needs no "
            "such list with method 'auto' or 'mu'. Where whole slices are missing, you can also drop them instead."
        )
    cells = np.empty((int(np.count_nonzero(chosen)), len(shape)), np.int32)
    done = 0
    for slab in slabs(chosen.shape, 2**20):  # `argwhere` would take several times the result's memory.
        found = np.argwhere(chosen[slab][(None,) * (len(slab) - 1)])
        cells[done : done + len(found)] = found + np.pad([*slab[:-1], slab[-1].start], (0, len(shape) - len(slab)))
        done += len(found)
    for mode, size in enumerate(shape):
        if chosen.shape[mode] < size:
            cells = np.repeat(cells, size, axis=0)
            cells[:, mode] = np.tile(np.arange(size), len(cells) // size)
    return cells

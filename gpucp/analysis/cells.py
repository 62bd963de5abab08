"""The cells of a tensor and a model's values there, a bounded piece at a time.

An array is read in blocks, where it lies. Any other tensor is read as a list of entries.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucp.base import real_array
from gpucp.model import CPModel
from gpucp.tensor import DenseData, SparseTensor, TensorData
from gpucp.tensor.dense import slabs
from gpucp.tensor.observed import MaskedData, held, with_entries

Floats = NDArray[np.float64]

_BLOCK_CELLS = 2**18


class Block(NamedTuple):
    where: tuple[slice, ...]
    values: Floats  # Zero where they are missing.
    observed: NDArray[np.bool_]

    def expected(self, model: CPModel) -> Floats:
        factors = (factor[rows] for factor, rows in zip(model.factors, self.where, strict=True))
        return CPModel(model.weights, factors).to_array()

    def residuals(self, model: CPModel) -> Floats:
        """Zero where the cell is missing."""
        return np.where(self.observed, self.values - self.expected(model), 0)

    def add_to(self, totals: Sequence[Floats], terms: NDArray[Any]) -> None:
        """Each slice's sum of `terms`, to the totals of each mode."""
        for total, rows in zip(totals, self.where, strict=True):
            total[rows] += terms.reshape(len(terms), -1).sum(axis=1)
            terms = terms.sum(axis=0)


def suits_blocks(data: TensorData) -> bool:
    """Whether the caller has an array of all its cells anyway: the values, or their mask."""
    return data.is_dense or (isinstance(data, MaskedData) and data.mask.size == data.cells)


def blocks(data: TensorData) -> Iterator[Block]:
    """They cover every cell. Not for a tensor whose unlisted cells are missing."""
    mask = np.broadcast_to(data.mask if isinstance(data, MaskedData) else True, data.shape)
    if not isinstance(whole := data.stored, DenseData):
        tensor, first = entries(data), 0
        places = np.ravel_multi_index(tuple(tensor.indices.T), data.shape)
    for slab in slabs(data.shape, _BLOCK_CELLS):
        where = (*(slice(row, row + 1) for row in slab[:-1]), slab[-1], *[slice(0, None)] * (data.ndim - len(slab)))
        if isinstance(whole, DenseData):
            values = np.asarray(real_array("A dense tensor", whole.array[where]), np.float64)
        else:
            values = np.zeros(mask[where].shape)
            part = slice(*np.searchsorted(places, [first, first + values.size]))
            values.flat[places[part] - first] = tensor.values[part]
            first += values.size
        yield Block(where, values, np.ascontiguousarray(mask[where]))


def entries(data: TensorData) -> SparseTensor:
    """The observed nonzeros and, if unlisted cells are missing, the observed zeros."""
    if isinstance(whole := data.stored, DenseData):
        return whole.as_coordinates()
    assert data.local is not None
    return data.local


def with_values(data: TensorData, indices: NDArray[Any], values: Floats, shape: tuple[int, ...]) -> TensorData:
    """Other entries, with the same cells missing. The shape may be larger only if none are."""
    other = held(SparseTensor(indices, values, shape, mode_names=data.mode_names, unlisted=data.unlisted))
    return MaskedData(other, data.mask) if isinstance(data, MaskedData) else other


def axes_of(data: TensorData) -> SparseTensor:
    """A tensor without entries that has the data's shape, labels and recipe."""
    if data.local is not None:
        return data.local
    return with_entries(data, np.zeros((0, data.ndim), int), np.zeros(0), "zero")


def slice_totals(tensor: SparseTensor, terms: Floats) -> list[Floats]:
    """For each mode, each slice's sum of a term for each entry."""
    columns = zip(tensor.indices.T, tensor.shape, strict=True)
    return [np.asarray(np.bincount(column, terms, length), np.float64) for column, length in columns]

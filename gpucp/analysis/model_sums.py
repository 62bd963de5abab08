"""Sums of a model over the observed cells of each slice, without a visit to each of them.

Along a mode in which the mask doesn't change, the sum is one over a factor's rows. In a complete tensor that is every
mode, and in a list of observed cells none.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.analysis.cells import Floats, entries
from gpucp.model import CPModel
from gpucp.tensor import TensorData
from gpucp.tensor.dense import slabs
from gpucp.tensor.observed import MaskedData

_CHUNK_ENTRIES = 2**18
_ROWS = 4096  # A copy of a whole factor could be large.


def model_totals(data: TensorData, model: CPModel, mode: int) -> Floats:
    """Σ m."""
    uniform, totals = uniform_modes(data), np.zeros(model.shape[mode])
    sums = np.prod([model.factors[n].sum(axis=0) for n in uniform if n != mode], axis=0) * np.ones(model.rank)
    if mode in uniform:
        return np.asarray(model.factors[mode] @ (sum(terms.sum(axis=0) for _, terms in mask_terms(data, model)) * sums))
    for cells, terms in mask_terms(data, model):
        np.add.at(totals, cells[:, mode], terms @ sums)
    return totals


def model_squares(data: TensorData, model: CPModel, mode: int) -> Floats:
    """Σ m²."""
    uniform, totals = uniform_modes(data), np.zeros(model.shape[mode])
    grams = (model.factors[n].T @ model.factors[n] for n in uniform if n != mode)
    gram = math.prod(grams, start=np.ones((model.rank, model.rank)))
    if mode in uniform:
        gram *= sum(terms.T @ terms for _, terms in mask_terms(data, model))
        return np.concatenate([np.einsum("ir,ir->i", rows @ gram, rows) for rows in in_pieces(model.factors[mode])])
    for cells, terms in mask_terms(data, model):
        np.add.at(totals, cells[:, mode], np.einsum("ir,ir->i", terms @ gram, terms))
    return totals


def uniform_modes(data: TensorData) -> list[int]:
    """Those along which the mask doesn't change."""
    if isinstance(data, MaskedData):
        return [mode for mode, length in enumerate(data.mask.shape) if length == 1]
    return [] if data.missing else list(range(data.ndim))


def mask_terms(data: TensorData, model: CPModel) -> Iterator[tuple[NDArray[Any], Floats]]:
    """The observed cells with the index 0 in the uniform modes, and each component's product over the other modes."""
    uniform = uniform_modes(data)
    for cells in _mask_cells(data, max(1, _CHUNK_ENTRIES // model.rank)):
        rows = (factor.take(cells[:, n], axis=0) for n, factor in enumerate(model.factors) if n not in uniform)
        yield cells, math.prod(rows, start=model.weights[None])


def _mask_cells(data: TensorData, count: int) -> Iterator[NDArray[Any]]:
    if isinstance(data, MaskedData):
        for slab in slabs(data.mask.shape, count):
            origin = [*slab[:-1], slab[-1].start] + [0] * (data.ndim - len(slab))
            yield np.argwhere(data.mask[slab][(None,) * (len(slab) - 1)]) + origin
    else:
        cells = entries(data).indices if data.missing else np.zeros((1, data.ndim), int)
        yield from (cells[first : first + count] for first in range(0, len(cells), count))


def in_pieces(factor: Floats) -> list[Floats]:
    return [factor[first : first + _ROWS] for first in range(0, len(factor), _ROWS)]

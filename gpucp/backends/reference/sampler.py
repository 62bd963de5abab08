"""Sampling in the `numpy` back end."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.backends.protocols import Array, Device, product, unstack
from gpucp.backends.sampling.sampler import Sample, Sampler
from gpucp.backends.sampling.strata import AS_ZERO, CELLS, LEAVE_OUT, Strata
from gpucp.base import traced
from gpucp.base.hashing import random_bits
from gpucp.losses import FLOOR
from gpucp.tensor import DenseData, SparseTensor

CHUNK_CELLS = 2**16


class NumpySampler(Sampler):
    def __init__(self, kernels: Device, data: SparseTensor | DenseData) -> None:
        super().__init__(kernels, data)
        if isinstance(data, DenseData):
            self.array = data.array

    @traced("kernel", "draw")
    def draw(self, strata: Strata, key: int) -> Sample:
        indices, places, weights = self._units(CELLS, strata, key)
        if isinstance(self.data, DenseData):
            return Sample(indices, self.array[tuple(indices.T)].astype(np.float64), weights)
        return Sample(indices, np.where(places < 0, 0, self.data.values[places]), weights)

    @traced("kernel", "fibre_sums")
    def fibre_sums(self, x: Array, mode: int, beta: float, strata: Strata, key: int) -> tuple[Array, Array]:
        factors, (indices, places, weights) = unstack(x, self.shape), self._units(mode, strata, key)
        p, n = np.zeros_like(factors[mode]), np.zeros_like(factors[mode])
        size = max(1, CHUNK_CELLS // self.shape[mode])
        for chunk in (slice(first, first + size) for first in range(0, strata.size, size)):
            others = product([f[column] for f, column in zip(factors, indices[chunk].T, strict=True)], without=mode)
            m = np.maximum(factors[mode] @ others.T, FLOOR)
            powers = weights[chunk] * m ** (beta - 1)
            p += powers @ others
            n += (powers * (self._fibre_values(mode, indices[chunk], places[chunk]).T / m)) @ others
        return p, n

    def _fibre_values(self, mode: int, indices: Array, places: Array) -> Array:
        if isinstance(self.data, DenseData):
            return np.moveaxis(self.array, mode, -1)[tuple(np.delete(indices, mode, axis=1).T)]
        values, (_, members, starts) = np.zeros((len(places), self.shape[mode])), self.fibre_lists().of(mode)
        for fibre, place in zip(values, places, strict=True):
            own = members[starts[place] : starts[place + 1]] if place >= 0 else members[:0]
            fibre[self.data.indices[own, mode]] = self.data.values[own]
        return values

    def _units(self, mode: int, strata: Strata, key: int) -> tuple[Array, Array, Array]:
        """Their indices, their places in the list or −1, and their weights."""
        order, listed = len(self.shape), strata.listed
        fractions = (random_bits(key, np.arange(strata.size * order)) >> np.uint64(11)).reshape(-1, order) * 2.0**-53
        lengths = [1 if n == mode else size for n, size in enumerate(self.shape)]
        indices = (fractions * lengths).astype(np.int32)
        if strata.anywhere_weight == 1:
            indices[listed:] = np.column_stack(np.unravel_index(np.arange(strata.anywhere), lengths))
        places = np.full(strata.size, -1)
        weights = np.repeat([strata.listed_weight, strata.anywhere_weight], [listed, strata.anywhere])
        if isinstance(self.data, DenseData):
            return indices, places, weights
        heads = self.data.indices
        if mode != CELLS:
            _, members, starts = self.fibre_lists().of(mode)
            heads = heads[members[starts[:-1]]] * (np.arange(order) != mode)
        within = fractions[:listed, 0] * (strata.listed_weight != 1)
        places[:listed] = np.minimum((np.arange(listed) + within) * strata.listed_weight, len(heads) - 1)
        indices[:listed] = heads[places[:listed]]
        if strata.overlap != AS_ZERO:
            places[listed:] = _places_in(heads, indices[listed:])
        if strata.overlap == LEAVE_OUT:
            weights[listed:] *= places[listed:] < 0
            places[listed:] = -1
        return indices, places, weights


def _places_in(rows: NDArray[Any], wanted: NDArray[Any]) -> NDArray[Any]:
    """Where each row of `wanted` is among the sorted `rows`, or −1."""

    def records(array: NDArray[Any]) -> NDArray[Any]:
        return np.ascontiguousarray(array, np.int32).view([("", np.int32)] * array.shape[1]).ravel()

    places = np.minimum(np.searchsorted(records(rows), records(wanted)), len(rows) - 1)
    return np.where((rows[places] == wanted).all(axis=1), places, -1)

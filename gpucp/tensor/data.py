"""What a fit knows of its tensor, however that is stored."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.base import shape_text
from gpucp.tensor.sparse import SparseTensor
from gpucp.tensor.statistics import Entries, digest, empty_slices, first_zero, occupied_rows


class TensorData(ABC):
    """Shape, names, statistics and a fingerprint. Only a back end reads the cells themselves."""

    nnz: int
    total: float  # Σ x
    magnitude: float  # Σ |x|
    squared_norm: float  # ‖X‖²
    # Some or all of the nonzeros: the highest and the lowest, and a fraction if there is one. A check of the values'
    # range or kind gives the same answer for these as for the whole.
    extremes: Entries
    local: SparseTensor | None = None  # The nonzeros that this process holds as coordinates.
    is_dense = False  # It is an array, so any cell can be looked up, but the nonzeros aren't listed.
    on_gpu = False
    missing = 0  # Cells that weren't observed. The statistics are those of the others.

    def __init__(self, axes: SparseTensor) -> None:
        """Of `axes` it takes the shape, labels and recipe."""
        self.shape, self.ndim, self.cells = axes.shape, axes.ndim, math.prod(axes.shape)
        self.labels, self.mode_names, self.recipe = axes.labels, axes.mode_names, axes._recipe
        self.unlisted = axes.unlisted  # With "missing", the observed cells are those that `local` lists.

    @abstractmethod
    def occupied(self, mode: int) -> NDArray[np.bool_]:
        """For each index of `mode`, whether its slice holds a nonzero."""

    @abstractmethod
    def first_zero(self) -> tuple[int, ...] | None:
        """Of the observed cells, in row-major order."""

    @abstractmethod
    def digest(self) -> int:
        """That of `statistics.digest`, over all nonzeros."""

    def observed_in(self, mode: int) -> NDArray[Any]:
        """For each index of `mode`, the number of observed cells in its slice."""
        return np.full(self.shape[mode], float(self.cells // self.shape[mode]))

    def observed_entries(self) -> SparseTensor:
        """Of data with missing cells: a tensor that lists the others."""
        raise NotImplementedError

    @property
    def observed_zeros(self) -> int:
        return self.cells - self.missing - self.nnz

    @property
    def stored(self) -> "TensorData":
        """What its main kernels are opened on."""
        return self

    @cached_property
    def occupied_shape(self) -> tuple[int, ...]:
        return tuple(int(self.occupied(mode).sum()) for mode in range(self.ndim))

    @cached_property
    def fingerprint(self) -> str:
        """It tells one tensor from another, however each is stored. Labels don't count."""
        missing = f" and {self.missing:,} missing cells" if self.missing else ""
        return f"{shape_text(self.shape)} with {self.nnz:,} nonzeros{missing} (digest {self.digest() % 2**64:016x})"


class SparseData(TensorData):
    """A whole `SparseTensor`. Each statistic is taken when it is first asked for."""

    local: SparseTensor

    def __init__(self, tensor: SparseTensor) -> None:
        super().__init__(tensor)
        self.local, self.nnz, self.extremes = tensor, tensor.nnz, Entries(tensor.indices, tensor.values)
        self._occupied: dict[int, NDArray[np.bool_]] = {}

    @cached_property
    def total(self) -> float:  # type: ignore[override]
        return float(self.local.values.sum())

    @cached_property
    def magnitude(self) -> float:  # type: ignore[override]
        return float(np.abs(self.local.values).sum())

    @cached_property
    def squared_norm(self) -> float:  # type: ignore[override]
        return float(self.local.values @ self.local.values)

    @cached_property
    def occupied_shape(self) -> tuple[int, ...]:
        return tuple(length - empty_slices(self.local, mode) for mode, length in enumerate(self.shape))

    def occupied(self, mode: int) -> NDArray[np.bool_]:
        if mode not in self._occupied:
            self._occupied[mode] = occupied_rows(self.local, mode)
        return self._occupied[mode]

    def first_zero(self) -> tuple[int, ...] | None:
        return first_zero(self.local) if self.nnz < self.cells else None

    def digest(self) -> int:
        return digest(*self.extremes)

"""An estimate of the memory that a fit will take in one process. That on a GPU is in `gpu_needs.py`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpucp.backends.dense.cells import visits_cells
from gpucp.backends.devices import default_threads
from gpucp.backends.distributed.splitting import SplitTensor
from gpucp.losses import Loss
from gpucp.solvers.base import Solver
from gpucp.solvers.footprint import appetite, square_entries
from gpucp.tensor import SparseTensor
from gpucp.tensor.data import Data, outline_of

_KERNEL_BYTES = 45e6  # Loading the first compiled kernels.
_HOST_COPIES = 3  # Of the factors, for the start and the model of a fit on a GPU.
_CHECKED_CELLS = 40  # For each row of the longest mode, in the sample that judges an epoch.


class Bytes(NamedTuple):
    nonzeros: float
    factors: float

    @property
    def total(self) -> float:
        return self.nonzeros + self.factors


@dataclass(frozen=True, kw_only=True)
class Needs:
    """On top of what the process holds already, which includes the tensor."""

    data: Data
    rank: int
    solver: Solver
    loss: Loss
    nonnegative: bool
    dtype: np.dtype[Any]
    device: str
    threads: int | None = None
    starts: int = 1

    @cached_property
    def tensor(self) -> SparseTensor:
        """What becomes resident."""
        return self.data.slab if isinstance(self.data, SplitTensor) else outline_of(self.data)

    @property
    def rough_bound(self) -> float:
        """Quick, and far above the estimates, to spare small fits the work."""
        order = self.tensor.ndim
        per_item = 12 * order**2 + 100
        return 50 * self._one_copy + (self.tensor.nnz + 8 * self.rank**2) * per_item

    def on_host(self, *, closely: bool = True) -> Bytes:
        nnz, order = self.tensor.nnz, self.tensor.ndim
        fibres = nnz * (8 * order + 40) * self._uses("mirror")
        if self.device.startswith("cuda"):
            return Bytes(fibres + 8 * nnz, _HOST_COPIES * self._one_copy)
        if self.device == "numpy":
            return Bytes(fibres + nnz * (32 + (4 * order + 16) * self._uses("pdnr", "pqnr")), self._solver_bytes(0))
        return self._on_cpu(fibres, closely)

    def _on_cpu(self, fibres: float, closely: bool) -> Bytes:
        from gpucp.backends.cpu import footprint  # They import Numba.
        from gpucp.backends.cpu import signatures as library

        tensor, order = self.tensor, self.tensor.ndim
        layout, sorting, tables = footprint.footprint(
            tensor, self.rank, self.dtype, self.threads or default_threads(), closely=closely
        )
        per_nonzero = self._numbers * self.dtype.itemsize + (order * (4 * order + 4) + 8) * self._uses("pdnr", "pqnr")
        fitting = Bytes(layout + fibres + per_nonzero * tensor.nnz, self._solver_bytes(tables))
        nonzeros, factors = max(fitting, Bytes(layout + sorting, 0), key=lambda own: own.total)
        held = layout if "cpu" in tensor._residents else 0
        return Bytes(nonzeros - held, factors + _KERNEL_BYTES * (not library.any_loaded()))

    def _solver_bytes(self, tables: float) -> float:
        longest, totals = 8 * self.rank * max(self.data.shape), []
        for part in self.solver.parts:
            own = appetite(part, self.rank, self.nonnegative)
            squares = 8 * square_entries(part, self.rank, self.data.shape, self.loss.name == "gaussian")
            copies = own.factors * self._one_copy + own.longest * longest
            totals.append(copies * (own.in_float32 if self.dtype == np.float32 else 1) + own.pools * tables + squares)
        judged = all(part.only_samples for part in self.solver.parts) and visits_cells(self.data, self.loss)
        sample = judged * _CHECKED_CELLS * max(self.data.shape) * (4 * self.tensor.ndim + 56)
        return max(totals) + sample + self._one_copy * (self.starts > 1)

    @property
    def _numbers(self) -> int:
        return max(appetite(part, self.rank, False).numbers for part in self.solver.parts)

    @property
    def _one_copy(self) -> int:
        return 8 * self.rank * sum(self.data.shape)

    def _uses(self, *names: str) -> bool:
        return any(part.name in names for part in self.solver.parts)

"""An estimate of the memory that a fit will take in one process. That on a GPU is in `gpu.py`."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from gpucp.backends.dense.cells import visits_cells
from gpucp.backends.devices import default_threads
from gpucp.backends.host import HostDevice
from gpucp.fitting.memory.dense import tree_bytes
from gpucp.solvers.base import Footprint, Sizes, Solver
from gpucp.tensor.observed import MaskedData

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
class Estimate(Sizes):
    """On top of what the process holds already, which includes the tensor."""

    solver: Solver
    device: str
    threads: int | None = None
    starts: int = 1

    @cached_property
    def footprints(self) -> list[Footprint]:
        """Of the solver's parts."""
        return [part.footprint(self) for part in self.solver.parts]

    @property
    def nnz(self) -> int:
        """That this process copies to its device as coordinates."""
        return self.data.local.nnz if self.data.local else 0

    @property
    def further_cells(self) -> int:
        """Those of a second list: the holes of a mask."""
        return self.data.holes.nnz if isinstance(self.data, MaskedData) else 0

    @property
    def rough_bound(self) -> float:
        """Quick, and far above the estimates, to spare small fits the work."""
        return (
            50 * self._one_copy
            + 8 * self.data.cells * self.data.is_dense
            + (self.nnz + self.further_cells + 8 * self.rank**2) * (12 * self.data.ndim**2 + 100)
        )

    def on_host(self, *, closely: bool = True) -> Bytes:
        nnz, order, by_rows = self.nnz, self.data.ndim, any(own.by_rows for own in self.footprints)
        fibres = nnz * (8 * order + 40) * any(own.by_fibres for own in self.footprints)
        if self.device.startswith("cuda"):
            return Bytes(fibres + 8 * nnz, _HOST_COPIES * self._one_copy)
        if self.device == "numpy":
            return Bytes(fibres + nnz * (32 + (4 * order + 16) * by_rows), self._solver_bytes(0))
        return self._on_cpu(fibres + nnz * (order * (4 * order + 4) + 8) * by_rows, closely)

    def _on_cpu(self, lists: float, closely: bool) -> Bytes:
        from gpucp.backends.cpu import planning, signatures  # They import Numba.

        layout = sorting = tables = held = 0.0
        if tensor := self.data.local:
            threads = self.threads or default_threads()
            layout, sorting, tables = planning.layout_bytes(tensor, self.rank, self.dtype, threads, closely=closely)
            held = layout if "cpu" in tensor._device_copies else 0
        numbers = max(own.numbers for own in self.footprints) * self.dtype.itemsize * self.nnz
        lists += self.further_cells * (self.data.ndim * (4 * self.data.ndim + 12) + 8)
        fitting = Bytes(layout + lists + numbers, self._solver_bytes(tables))
        nonzeros, factors = max(fitting, Bytes(layout + sorting, 0), key=lambda own: own.total)
        return Bytes(nonzeros - held, factors + _KERNEL_BYTES * (not signatures.any_loaded()))

    def _solver_bytes(self, tables: float) -> float:
        most = max(own.on_cpu + own.tables * tables + 8 * own.squares * self.rank**2 for own in self.footprints)
        judged = all(part.only_samples for part in self.solver.parts) and visits_cells(self.data, self.loss)
        sample = judged * _CHECKED_CELLS * max(self.data.shape) * (4 * self.data.ndim + 56)
        threads = (self.threads or default_threads()) if self.device == "cpu" else 1
        tree = tree_bytes(self, self.solver, self.device, HostDevice.product_cells[1], threads)
        return most + sample + tree + self._one_copy * (self.starts > 1)

    @property
    def _one_copy(self) -> int:
        return 8 * self.rank * sum(self.data.shape)

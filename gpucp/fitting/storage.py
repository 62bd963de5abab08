"""Whether a dense array is fitted as it is, or as a list of its nonzeros."""

from gpucp.backends.protocols import Mttkrp
from gpucp.losses import Gaussian, Loss
from gpucp.solvers.base import Solver
from gpucp.tensor import DenseData, SparseData, TensorData

_SPARSE = 0.02  # With a smaller share of nonzeros, their list is the quicker. docs/dense.md has the measurement.


def stored_for(data: TensorData, solver: Solver, loss: Loss) -> TensorData:
    if not isinstance(data, DenseData) or _works_in_place(data, solver, loss):
        return data
    return SparseData(data.as_coordinates())


def _works_in_place(data: DenseData, solver: Solver, loss: Loss) -> bool:
    if any(part.only_samples for part in solver.parts):
        return all(part.samples_dense for part in solver.parts)
    able = loss == Gaussian() and all(set(part.needs) <= {Mttkrp} for part in solver.parts)
    return able and (data.on_gpu or data.nnz >= _SPARSE * data.cells)

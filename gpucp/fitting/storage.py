"""Whether a dense array is fitted as it is, or as a list of its nonzeros."""

from gpucp.backends.protocols import Mttkrp
from gpucp.base import limits
from gpucp.losses import Gaussian, Loss
from gpucp.solvers.base import Solver
from gpucp.tensor import DenseData, SparseData, TensorData

# A list of the nonzeros is quicker while they are under a tenth of the cells (docs/dense.md has the measurement). Its
# memory sets the lower limit: while it is sorted, it may take half as much as the array.
_BYTES_PER_INDEX, _BYTES_PER_NONZERO, _MOST_NONZEROS = 16, 32, 0.1


def stored_for(data: TensorData, solver: Solver, loss: Loss) -> TensorData:
    if not isinstance(data, DenseData) or _works_in_place(data, solver, loss):
        return data
    return SparseData(data.as_coordinates())


def _works_in_place(data: DenseData, solver: Solver, loss: Loss) -> bool:
    if any(part.only_samples for part in solver.parts):
        return all(part.samples_dense for part in solver.parts)
    able = loss == Gaussian() and all(set(part.needs) <= {Mttkrp} for part in solver.parts)
    return able and (data.on_gpu or not _is_mostly_zeros(data))


def _is_mostly_zeros(data: DenseData) -> bool:
    """A mapped file may be larger than the machine's memory."""
    listed = data.nnz * (_BYTES_PER_INDEX * data.ndim + _BYTES_PER_NONZERO)
    return data.nnz < _MOST_NONZEROS * data.cells and listed < min(data.array.nbytes, limits.main_memory()) / 2

"""Whether a dense array is fitted as it is, or as a list of its nonzeros."""

from gpucp.losses import Loss
from gpucp.solvers.base import Solver
from gpucp.tensor import DenseData, SparseData, TensorData, as_tensor


def stored_for(data: TensorData, solver: Solver, loss: Loss) -> TensorData:
    if not isinstance(data, DenseData) or all(part.samples_dense for part in solver.parts):
        return data
    return SparseData(as_tensor(data.array))

"""Whether a fit has enough work for a GPU, whose host spends a fixed time on launches however small the tensor is."""

import math
from typing import NamedTuple

from gpucp.backends.dense.cells import visits_cells
from gpucp.backends.devices import default_threads
from gpucp.base.interop import is_on_gpu
from gpucp.fitting.memory.estimate import Needs
from gpucp.solvers.base import Solver

# Work is counted in entries of factor rows that are fetched. docs/cuda.md says how these figures were measured.
_WORK_PER_OPERATION = 180_000  # What one thread does while the host queues one operation for a GPU.
_WORK_PER_CELL = 120  # For a loss that visits every cell.
_MOST_THREADS = 8  # Memory limits the sweeps, so more are not counted on.
_NUMPY_SLOWDOWN = 50
_SAMPLES_PER_ROW = 4


class Cost(NamedTuple):
    """Of an iteration, or of one step of a method that samples."""

    sweeps: float  # The CPU's time, in iterations of `als`.
    operations: int  # On a GPU.


_MU, _SAMPLED, _NONNEGATIVE_ALS = Cost(24, 270), Cost(5, 8), Cost(1, 410)
_COSTS = {
    "als": Cost(1, 100),
    "qnr": Cost(2.5, 290),
    "dgn": Cost(3, 620),
    "pdnr": Cost(39, 1000),
    "pqnr": Cost(28, 2400),
    "popt": Cost(14, 390),
    "ggn": Cost(18, 610),
    "gcp-lbfgs": Cost(5, 190),
    "search": Cost(13, 420),
}


def suits_gpu(needs: Needs) -> bool:
    """Whether an iteration on `needs.device`, which is in main memory, would outlast its launches on a GPU."""
    if is_on_gpu(getattr(needs.data, "array", None)):
        return True
    threads = min(needs.threads or default_threads(), _MOST_THREADS)
    least = _WORK_PER_OPERATION * (threads if needs.device == "cpu" else 1 / _NUMPY_SLOWDOWN)
    return any(_work(needs, part) > least * _cost(needs, part).operations for part in needs.solver.parts)


def _work(needs: Needs, solver: Solver) -> float:
    rank, shape, sweeps = needs.rank, needs.tensor.shape, _cost(needs, solver).sweeps
    if solver.only_samples:
        return sweeps * rank * _SAMPLES_PER_ROW * sum(shape) * len(shape)
    cells = math.prod(shape) if visits_cells(needs.data, needs.loss) else 0
    return sweeps * (rank * (needs.tensor.nnz * len(shape) + rank * sum(shape)) + _WORK_PER_CELL * cells)


def _cost(needs: Needs, solver: Solver) -> Cost:
    if solver.name == "als" and needs.nonnegative:
        return _NONNEGATIVE_ALS
    return _SAMPLED if solver.only_samples else _COSTS.get(solver.name, _MU)

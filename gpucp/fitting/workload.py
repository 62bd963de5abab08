"""Whether a fit has enough work for a GPU, whose host spends a fixed time on launches however small the tensor is."""

import math
from typing import NamedTuple

from gpucp.backends.cells import visits_cells
from gpucp.backends.devices import default_threads
from gpucp.errors import is_on_gpu
from gpucp.fitting.needs import Needs
from gpucp.solvers.base import Solver

_WORK_PER_SECOND = 8e9  # Of one thread, where the CPU back end is at its fastest.
_MOST_THREADS = 8  # Memory limits the sweeps, so more are not counted on.
_NUMPY_SLOWDOWN = 20
_WORK_PER_CELL = 50  # For a loss that visits every cell.
_SAMPLES_PER_ROW = 4


class Cost(NamedTuple):
    """Of an iteration, or of one step of a method that samples. docs/cuda.md says how they were measured."""

    sweeps: float  # The CPU's time, in iterations of `als`.
    launching: float  # The seconds that a GPU's host spends.


_MU, _SAMPLED = Cost(12, 7e-3), Cost(8, 1e-4)
_COSTS = {
    "als": Cost(1, 3e-3),
    "qnr": Cost(2, 6e-3),
    "dgn": Cost(2.5, 12e-3),
    "pdnr": Cost(30, 20e-3),
    "pqnr": Cost(30, 50e-3),
    "popt": Cost(12, 9e-3),
    "ggn": Cost(15, 13e-3),
    "gcp-lbfgs": Cost(3, 5e-3),
    "search": Cost(3, 9e-3),
}
_NONNEGATIVE_ALS = Cost(1, 7e-3)


def suits_gpu(needs: Needs) -> bool:
    """Whether an iteration on `needs.device`, which is in main memory, would outlast its launches on a GPU."""
    if is_on_gpu(getattr(needs.data, "array", None)):
        return True
    threads = min(needs.threads or default_threads(), _MOST_THREADS)
    speed = _WORK_PER_SECOND * (threads if needs.device == "cpu" else 1 / _NUMPY_SLOWDOWN)
    return any(_work(needs, part) > speed * _cost(needs, part).launching for part in needs.solver.parts)


def _work(needs: Needs, solver: Solver) -> float:
    """In entries of factor rows that are fetched."""
    rank, shape, sweeps = needs.rank, needs.tensor.shape, _cost(needs, solver).sweeps
    if solver.only_samples:
        return sweeps * rank * _SAMPLES_PER_ROW * sum(shape) * len(shape)
    cells = math.prod(shape) if visits_cells(needs.data, needs.loss) else 0
    return sweeps * (rank * (needs.tensor.nnz * len(shape) + rank * sum(shape)) + _WORK_PER_CELL * cells)


def _cost(needs: Needs, solver: Solver) -> Cost:
    if solver.name == "als" and needs.nonnegative:
        return _NONNEGATIVE_ALS
    return _SAMPLED if solver.only_samples else _COSTS.get(solver.name, _MU)

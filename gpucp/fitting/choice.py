"""What `auto` chooses, for the device and for the method. Each bears on the other through memory."""

import math
from collections.abc import Sequence
from dataclasses import replace

from gpucp.backends.dense.cells import visits_cells
from gpucp.backends.devices import default_threads, host_device
from gpucp.backends.distributed.placement import own_device
from gpucp.base import warn
from gpucp.fitting.memory import check as memory
from gpucp.fitting.memory.estimate import Estimate
from gpucp.parallel import Processes
from gpucp.solvers.base import Solver
from gpucp.solvers.footprint import Sizes
from gpucp.tensor.observed import MaskedData

# Work is counted in entries of factor rows that are fetched. docs/cuda.md says how these figures were measured.
_WORK_PER_OPERATION = 180_000  # What one thread does while the host queues one operation for a GPU.
_WORK_PER_CELL = 120  # For a loss that visits every cell.
_WORK_PER_ARRAY_CELL, _WORK_PER_ARRAY_PRODUCT = 18, 1  # For an iteration of `als` on a dense array.
_MOST_THREADS = 8  # Memory limits the sweeps, so more are not counted on.
_NUMPY_SLOWDOWN = 50
_SAMPLES_PER_ROW = 4
_MOST_SEARCH_WORK = 2 * 10**8


def choose(candidates: Sequence[Estimate], processes: Processes) -> Estimate:
    """One of these fits, which differ in their solver and are best first, with its device settled.

    A better solver on the CPU comes before a lesser one on the GPU, so that the GPU's size can't change the answer.
    """
    for estimate in candidates:
        options = [replace(estimate, device=device) for device in _devices(estimate, processes)]
        if chosen := _with_room(options, processes, last_resort=estimate is candidates[-1]):
            break
    assert chosen is not None
    if chosen.solver is not candidates[0].solver and processes.number == 0:
        warn(f"Memory is short for a search, so 'auto' takes {chosen.solver.name!r}. Naming a method silences this.")
    if chosen is not options[0] and processes.number == 0:
        warn(f"{memory.shortage_on_gpu(options[0])} {taken_instead(chosen.device)}")
    return chosen


def is_worth_a_search(fit: Sizes) -> bool:
    """With missing cells an iteration costs several times as much, and a search takes hundreds at twice the rank."""
    listed = fit.data.holes.nnz if isinstance(fit.data, MaskedData) else fit.data.cells - fit.data.missing
    return not fit.data.missing or listed * fit.rank**2 <= _MOST_SEARCH_WORK


def taken_instead(device: str) -> str:
    return f"So 'auto' takes device {device!r}. Naming a device silences this."


def _devices(estimate: Estimate, processes: Processes) -> list[str]:
    """Best first. A fit that is too small for a GPU doesn't even load CuPy."""
    if estimate.device != "auto":
        return [own_device(estimate.device, processes)]
    host = own_device(host_device(), processes)
    if not any(processes.gather(suits_gpu(replace(estimate, device=host)))):
        return [host]
    return list(dict.fromkeys([own_device("auto", processes), host]))


def _with_room(options: Sequence[Estimate], processes: Processes, *, last_resort: bool) -> Estimate | None:
    """The first that has room to spare. If none has, the last resort is the one least likely to run out."""
    if last_resort and len(options) == 1:
        return options[0]
    shares = []
    for estimate in options:
        shares.append(memory.share(estimate, processes))
        if shares[-1] <= memory.AMPLE:
            return estimate
    return options[shares.index(min(shares))] if last_resort else None


def suits_gpu(fit: Estimate) -> bool:
    """Whether an iteration on `fit.device`, in main memory, would outlast the host's launches for a GPU."""
    threads = min(fit.threads or default_threads(), _MOST_THREADS)
    by_blas = fit.data.is_dense and not any(part.only_samples for part in fit.solver.parts)  # NumPy is as quick there.
    least = _WORK_PER_OPERATION * (threads if fit.device == "cpu" else 1 if by_blas else 1 / _NUMPY_SLOWDOWN)
    parts = zip(fit.solver.parts, fit.footprints, strict=True)
    return fit.data.on_gpu or any(own.sweeps * _work(fit, part) > least * own.operations for part, own in parts)


def _work(fit: Estimate, solver: Solver) -> float:
    rank, shape = fit.rank, (fit.data.local or fit.data).shape
    if solver.only_samples:
        return rank * _SAMPLES_PER_ROW * sum(shape) * len(shape)
    if fit.data.is_dense:
        return fit.data.cells * (_WORK_PER_ARRAY_CELL + _WORK_PER_ARRAY_PRODUCT * rank) + rank**2 * sum(shape)
    cells = math.prod(shape) if visits_cells(fit.data, fit.loss) else 0
    return rank * (fit.nnz * len(shape) + rank * sum(shape)) + _WORK_PER_CELL * cells

"""What the kernels of a dense array hold, besides the array."""

import numpy as np

from gpucp.backends.dense import routes
from gpucp.backends.dense.contraction import is_readable, threads_for
from gpucp.backends.dense.kernels import product_precision
from gpucp.solvers import DGN, QNR, Search
from gpucp.solvers.base import Sizes, Solver
from gpucp.tensor import DenseData
from gpucp.tensor.dense import slab_cells


def tree_bytes(fit: Sizes, solver: Solver, device: str, converted_cells: int, threads: int = 1) -> float:
    """The partial results and tables of the dimension tree, and the tiles that are converted for BLAS."""
    if not isinstance(data := fit.data.stored, DenseData) or not fit.loss.models_mean:
        return 0
    precision, on_gpu = product_precision(data, fit.dtype), device.startswith("cuda")
    uploaded = on_gpu and not data.on_gpu
    modes = tuple(range(data.ndim)) if uploaded else data.modes
    shape, room = tuple(data.shape[mode] for mode in modes), routes.room_for(data.array.nbytes, precision.itemsize)
    places, most = tuple(map(modes.index, range(data.ndim))), 0
    for part in solver.parts:
        for rank in fit.rank, *part.footprint(fit).other_ranks:
            for sweep in routes.schedule(shape, places, rank, room).sweeps:
                most = max(most, *(_entries(group, on_gpu, keeps=group.columns == rank) for group in sweep))
        if isinstance(part, QNR | DGN | Search):
            group = routes.line_group(shape, fit.rank, room)
            most = max(most, (group.last - group.first + 1) * _entries(group, on_gpu, keeps=False))
    if not uploaded and not is_readable(data.array.transpose(modes), precision):
        most += threads_for(data.cells, threads) * slab_cells(data.cells, converted_cells)
    return most * precision.itemsize


def copy_bytes(fit: Sizes, solver: Solver, sampling_precision: str) -> float:
    """Of the array on a GPU. Sampling needs it in row-major order, and in a precision of its own."""
    if not isinstance(data := fit.data.stored, DenseData):
        return 0
    first = data.array.dtype if data.on_gpu else product_precision(data, fit.dtype)
    suits = first == sampling_precision and (not data.on_gpu or data.array.flags.c_contiguous)
    second = np.dtype(sampling_precision).itemsize * (not suits and any(part.only_samples for part in solver.parts))
    return float(data.cells * (first.itemsize * (not data.on_gpu) + second))


def _entries(group: routes.Group, on_gpu: bool, *, keeps: bool) -> int:
    """CuPy gives the products of a group in the middle in an array of their own."""
    results = 1 + (on_gpu and group.before > 1 and group.after > 1)
    return group.columns * ((1 + keeps) * group.depth + results * group.before * group.after)

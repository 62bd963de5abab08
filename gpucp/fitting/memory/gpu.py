"""The most that a fit's arrays hold of CuPy's memory pool at one time."""

import math

import numpy as np

from gpucp.backends.cuda.kernels import CudaKernels
from gpucp.backends.cuda.sources import variant_for
from gpucp.backends.dense.cells import MOST_CELLS, even_split, visits_cells
from gpucp.backends.precision import working_precision
from gpucp.fitting.memory.dense import copy_bytes, tree_bytes
from gpucp.fitting.memory.estimate import Bytes, Estimate
from gpucp.losses import Custom
from gpucp.solvers.base import Footprint, Solver
from gpucp.tensor import SparseData
from gpucp.tensor.dense import slab_cells

# The arrays that a loss's value takes for a tile of cells: of any values, and of zeros alone.
_LOSS_ARRAYS = {
    "gaussian": (4, 3),
    "huber": (6, 5),
    "poisson-log": (9, 4),
    "zero-truncated-poisson": (11, 3),
    "negative-binomial": (12, 3),
    "bernoulli-odds": (5, 3),
    "bernoulli-logit": (5, 4),
    "rayleigh": (10, 3),
    "beta": (8, 3),
}
_OTHER_LOSS_ARRAYS = 9, 3
_TABLES = 3  # Arrays of the size of the Khatri-Rao products that tiles are made from.


def gpu_bytes(fit: Estimate) -> Bytes:
    """While the nonzeros are sorted, or in one of the solver's parts."""
    parts = (_fitting(fit, *pair) for pair in zip(fit.solver.parts, fit.footprints, strict=True))
    return max(Bytes(fit.nnz * (8 * fit.data.ndim + 16), 0), *parts, key=lambda own: own.total)


def _fitting(fit: Estimate, solver: Solver, own: Footprint) -> Bytes:
    data, order = fit.data, fit.data.ndim
    precision = working_precision(SparseData(data.local) if data.local else data, fit.dtype)
    number, numbers = np.dtype(precision).itemsize, 1 + max(part.numbers + part.by_rows for part in fit.footprints)
    copy: float = (fit.nnz + fit.further_cells) * (8 * order - 4 + numbers * number + 8 * order * own.by_fibres)
    copy += copy_bytes(fit, fit.solver, precision)
    # The sample that judges epochs stays. Judging by it, a step, and the exact objective come in turn.
    arrays = _LOSS_ARRAYS.get(fit.loss.name, _OTHER_LOSS_ARRAYS)[0]
    turns = 8 * (arrays - 1) * own.checked_cells, own.drawn_cells * (4 * order + 24 + number), _tiles(fit, solver)
    samples = own.checked_cells * (4 * order + 16) + max(turns)
    widths = sum(variant_for(order, rank, precision).width for rank in (*[fit.rank] * own.pools, *own.other_ranks))
    working = max(own.on_gpu, fit.inner_product(0)) + 8 * own.squares * fit.rank**2
    working += tree_bytes(fit, fit.solver, "cuda", CudaKernels.product_cells[1])
    models = fit.on_gpu(own=(fit.starts > 1) + (len(fit.footprints) > 1))  # Of an earlier start, or part.
    return Bytes(copy + samples, working + sum(data.shape) * widths * number + models)


def _tiles(fit: Estimate, solver: Solver) -> float:
    """For a pass over every cell."""
    data, tile = fit.data, 8 * min(fit.data.cells, CudaKernels.tile_cells)
    of_values, of_zeros = _LOSS_ARRAYS.get(fit.loss.name, _OTHER_LOSS_ARRAYS)
    if data.is_dense:
        return of_values * 8 * min(data.cells, slab_cells(data.cells, CudaKernels.tile_cells))
    if not visits_cells(data, fit.loss) or data.cells > MOST_CELLS:
        return 0
    with_derivatives = 0 if solver.only_samples else 4 + solver.needs_curvature
    custom = isinstance(fit.loss, Custom)
    tables = sum(math.prod(data.shape[mode] for mode in side) for side in even_split(data.shape))
    arrays = max(of_zeros, with_derivatives) + 3 * custom  # Its functions get copies of x and m.
    return arrays * tile + 8 * _TABLES * tables * fit.rank + fit.nnz * (16 if custom else 8)

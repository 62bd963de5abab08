"""The most that a fit's arrays hold of CuPy's memory pool at one time.

The tables are fitted to measurements, and tests/backends/cuda/test_memory_estimate.py holds them to the solvers.
"""

import math
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

from gpucp.backends.cuda.kernels import CudaKernels
from gpucp.backends.cuda.sources import variant_for
from gpucp.backends.dense.cells import MOST_CELLS, even_split, visits_cells
from gpucp.backends.precision import working_precision
from gpucp.base.interop import is_on_gpu
from gpucp.fitting.memory.estimate import Bytes, Needs
from gpucp.losses import Custom, Poisson
from gpucp.objectives.sampled import default_check_samples
from gpucp.solvers import ALS, DGN, SVDrop
from gpucp.solvers.base import Solver
from gpucp.solvers.footprint import square_entries
from gpucp.solvers.gcp_stochastic import SampledGCP, default_nonzeros
from gpucp.solvers.search.rounds import Search, stages_of_round
from gpucp.solvers.steps.epochs import Stochastic
from gpucp.solvers.steps.row_descent import RowSolver
from gpucp.tensor.data import Outlined
from gpucp.tensor.dense import DenseTensor
from gpucp.tensor.sparse import empty_slices


class Copies(NamedTuple):
    """What a solver holds while it works on the mode that takes most."""

    own: float  # Of all factors in the fit's precision,
    wide: float  # and in float64.
    own_mode: float = 0  # More of that mode's factor in the fit's precision,
    wide_mode: float = 0  # and in float64.
    earlier: float = 0  # More of the factors before it, which a sweep has replaced already.
    pools: int = 1  # Of all factors with padded rows.
    numbers: int = 0  # For each nonzero.
    row_numbers: int = 0  # For each row of that mode.


_ADAM = Copies(0.75, 8.75)
_COPIES = {
    "als": Copies(0, 0.5, 1.6, 1, 1.4),
    "mu": Copies(0.85, 0.2, 5.2, 0, 1.6),
    "svdrop": Copies(0.55, 0.6, 4.6, 1.8, 1.35),
    "popt": Copies(2.55, 9.15, 1.35, 0, 0.65, pools=4, numbers=2),
    "pdnr": Copies(1.5, 0.5, 0, 6.1, numbers=1, row_numbers=31),
    "pqnr": Copies(1.2, 0.45, 0, 19.1, numbers=1, row_numbers=20),
    "qnr": Copies(9.5, 6.8, 1, pools=2),
    "dgn": Copies(0, 7.2, 0, 3, pools=2),
    "gcp-lbfgs": Copies(13.4, 7.5, numbers=2),
    "ggn": Copies(2, 11.1, pools=3, numbers=2),
    "gcp-adam": _ADAM,
    "gcp-adagrad": _ADAM,
    "gcp-sgd": Copies(0.8, 11.8),
    "mirror": Copies(0, 6.9, 0, 0.5),
    "search": Copies(6.45, 0, 1.75),  # At its widest rank.
}
_NONNEGATIVE = {
    "als": Copies(0, 0, 5.4, 0, 1.9),
    "qnr": Copies(10.7, 7.4, 1.55, pools=2),
    "dgn": Copies(0, 8, 0, 2, 2.8, pools=2),
}
_ROW_COPIES = 2.5  # Of a factor, that a method by rows holds while it works on some of its rows.
_HALS_COLUMNS = 32  # Two arrays for a block of columns.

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


def gpu_bytes(needs: Needs) -> Bytes:
    return _Estimate(needs).peak()


class _Estimate:
    def __init__(self, needs: Needs) -> None:
        self._needs, self._shape, self._order = needs, needs.data.shape, needs.tensor.ndim
        self._precision = working_precision(needs.tensor, needs.dtype)
        self._number = 4 if self._precision == "float32" else 8
        self._cells, self._is_dense = math.prod(self._shape), isinstance(needs.data, DenseTensor)

    def peak(self) -> Bytes:
        """While the nonzeros are sorted, or in one of the solver's parts."""
        sorting = Bytes(self._needs.tensor.nnz * (8 * self._order + 16), 0)
        return max(sorting, *map(self._fitting, self._needs.solver.parts), key=lambda own: own.total)

    def _fitting(self, solver: Solver) -> Bytes:
        needs = self._needs
        numbers = 1 + max(self._copies(part).numbers for part in needs.solver.parts)
        per_nonzero = 8 * self._order - 4 + numbers * self._number + 8 * self._order * (solver.name == "mirror")
        uploaded = self._is_dense and not is_on_gpu(getattr(needs.data, "array", None))
        data = needs.tensor.nnz * per_nonzero + self._cells * self._number * uploaded
        models = Copies((needs.starts > 1) + (len(needs.solver.parts) > 1), 0)  # Of an earlier start, or part.
        return Bytes(data + self._tiles_and_samples(solver), self._solver(solver) + self._factors(models, needs.rank))

    def _copies(self, solver: Solver) -> Copies:
        bounded = _NONNEGATIVE.get(solver.name) if self._needs.nonnegative else None
        return bounded or _COPIES.get(solver.name, _COPIES["mu"])

    def _solver(self, solver: Solver) -> float:
        rank, copies = self._needs.rank, self._copies(solver)
        shape = self._occupied if isinstance(solver, RowSolver) else self._shape
        squares = 8 * square_entries(solver, rank, shape, self._needs.loss.name == "gaussian")
        if isinstance(solver, Search):
            return self._search() + squares
        working = max(self._working(solver), self._inner_product(0, rank))
        return working + copies.pools * self._pool(rank) + squares

    def _working(self, solver: Solver) -> float:
        rank, copies = self._needs.rank, self._copies(solver)
        if isinstance(solver, ALS):
            return self._als(rank)
        if isinstance(solver, RowSolver):  # Empty rows drop out at its first test of them.
            empty = 8 * rank * _ROW_COPIES * (max(self._shape) - max(self._occupied))
            testing = self._factors(copies._replace(wide_mode=_ROW_COPIES + 1, row_numbers=0), rank)
            return max(self._factors(copies, rank, self._occupied) + self._pairs(solver) + empty, testing)
        held = self._factors(copies, rank) + self._pairs(solver)
        if isinstance(solver, SVDrop) and self._order > 2:  # It factorises a Khatri-Rao product of two triangles.
            return max(held, held / 2 + 16 * rank * min(rank, sorted(self._shape)[-2]) ** 2)
        return held

    @cached_property
    def _occupied(self) -> tuple[int, ...]:
        """The rows of each mode that hold a nonzero."""
        data = self._needs.data
        if isinstance(data, Outlined):
            return tuple(int(rows.sum()) for rows in data.occupied)
        return tuple(length - empty_slices(data, mode) for mode, length in enumerate(self._shape))

    def _als(self, rank: int) -> float:
        """Its last mode gives the objective."""
        needs = self._needs
        hals = needs.nonnegative * max(self._shape) * min(2 * rank, _HALS_COLUMNS) * needs.dtype.itemsize
        return max(self._factors(self._copies(ALS()), rank) + hals, self._inner_product(self._order - 1, rank))

    def _inner_product(self, mode: int, rank: int) -> float:
        """Of the tensor and the model, in float64, from that mode's MTTKRP. Every fit takes one of the first mode."""
        own = self._needs.dtype.itemsize
        return rank * (
            own * (sum(self._shape) + sum(self._shape[:mode])) + self._shape[mode] * (24 if own == 8 else 32)
        )

    def _search(self) -> float:
        """Each of its ranks keeps a pool. For least squares it takes turns of `als` at the widest, and of `dgn`."""
        rank, ranks = self._needs.rank, [stage.rank for stage in stages_of_round(self._needs.rank)]
        pools, widest = sum(map(self._pool, ranks)), max(ranks)
        if self._needs.loss.counts:
            return pools + self._factors(_COPIES["search"], widest)
        turns = self._als(widest), self._factors(self._copies(DGN()), rank)
        return pools + self._pool(rank) + max(turns) + self._factors(Copies(2, 0), rank)

    def _factors(self, copies: Copies, rank: int, lengths: tuple[int, ...] = ()) -> float:
        own = self._needs.dtype.itemsize
        row = rank * (copies.own_mode * own + copies.wide_mode * 8) + 8 * copies.row_numbers
        modes = zip(lengths or self._shape, accumulate(self._shape, initial=0), strict=False)
        most = max(length * row + before * rank * copies.earlier * own for length, before in modes)
        return most + sum(self._shape) * rank * (copies.own * own + copies.wide * 8)

    def _pool(self, rank: int) -> int:
        return sum(self._shape) * variant_for(self._order, rank, self._precision).width * self._number

    def _pairs(self, solver: Solver) -> float:
        """The table is for the default `memory` of L-BFGS."""
        more = 2 * (getattr(solver, "memory", 0) - getattr(type(solver), "memory", 0))
        longest = 8 * max(self._shape) if solver.name == "pqnr" else self._needs.dtype.itemsize * sum(self._shape)
        return more * longest * self._needs.rank

    def _tiles_and_samples(self, solver: Solver) -> float:
        """The sample that judges epochs stays. Judging by it, a step, and the exact objective come in turn."""
        checked, drawn = self._checked_cells(solver), self._drawn_cells(solver)
        arrays = _LOSS_ARRAYS.get(self._needs.loss.name, _OTHER_LOSS_ARRAYS)[0]
        turns = 8 * (arrays - 1) * checked, drawn * (4 * self._order + 24 + self._number), self._tiles(solver)
        return checked * (4 * self._order + 16) + max(turns)

    def _checked_cells(self, solver: Solver) -> int:
        needs = self._needs
        if not isinstance(solver, Stochastic):
            return 0
        wanted = solver.check_samples or default_check_samples(self._shape)
        if self._is_dense:
            return min(wanted, self._cells)
        estimates = bool(solver.check_samples) or visits_cells(needs.data, needs.loss)
        return estimates * (min(wanted, self._cells) + min(wanted, needs.data.nnz))

    def _drawn_cells(self, solver: Solver) -> int:
        if not isinstance(solver, SampledGCP):
            return 0
        listed = solver.nonzeros or default_nonzeros(sum(self._shape))
        zeros = solver.zeros or listed * (self._is_dense or self._needs.loss != Poisson())
        return min(listed, self._needs.data.nnz) + zeros

    def _tiles(self, solver: Solver) -> float:
        """For a pass over every cell."""
        needs, tile = self._needs, 8 * min(self._cells, CudaKernels.tile_cells)
        of_values, of_zeros = _LOSS_ARRAYS.get(needs.loss.name, _OTHER_LOSS_ARRAYS)
        if self._is_dense:
            return of_values * tile
        if not visits_cells(needs.data, needs.loss) or self._cells > MOST_CELLS:
            return 0
        with_derivatives = 0 if solver.only_samples else 4 + solver.needs_curvature
        custom = isinstance(needs.loss, Custom)
        tables = sum(math.prod(self._shape[mode] for mode in side) for side in even_split(self._shape))
        arrays = max(of_zeros, with_derivatives) + 3 * custom  # Its functions get copies of x and m.
        return arrays * tile + 8 * _TABLES * tables * needs.rank + needs.tensor.nnz * (16 if custom else 8)

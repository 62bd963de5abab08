"""The problem of each factor row: its loss, its R × R system, and that system's solution."""

import importlib
from typing import Any

import numpy as np

from gpucp.backends.cuda.sources import BLOCK
from gpucp.backends.cuda.workspace import FactorPool, Pass, Workspace
from gpucp.backends.protocols import Array, pivot_tolerance
from gpucp.base import traced

_TILE = 64  # As in row_hessians.cu, where the padded rank is above it.
_WARP = 32


class CudaRowProblems:
    """At the factors in the workspace's pool."""

    def __init__(self, work: Workspace, mode: int) -> None:
        self._work, self._mode, self._bounds = work, mode, work.copy.row_bounds(mode)

    def evaluate(self, rows: Array, points: Array) -> tuple[Array, Array]:
        work = self._work
        totals, phi = work.cupy.zeros((len(rows), 1), np.float64), work.cupy.zeros(points.shape, work.precision)
        if part := self._share_out(rows):
            work.sum_rows("row_phi", self._mode, phi, part, **self._at(points), terms=work.per_nonzero)
            work.sum_rows("row_totals", self._mode, totals, part, terms=work.per_nonzero)
        return totals[:, 0], phi.astype(np.float64, copy=False)

    def hessians(self, rows: Array, points: Array) -> Array:
        work, tiles = self._work, -(-self._work.variant.width // _TILE)
        hessians = work.cupy.zeros((len(rows), work.rank, work.rank), np.float64)
        if part := self._share_out(rows):
            order: dict[str, Any] = {
                "permutation": work.copy.permutations[self._mode],
                "mode": self._mode,
                "rank": work.rank,
            }
            grid = part.blocks, tiles * (tiles + 1) // 2
            work.program.launch("row_hessians", grid, **part.arguments, **order, **self._at(points), out=hessians)
        return hessians

    def grams(self, rows: Array) -> Array:
        return self.hessians(rows, None)

    def _share_out(self, rows: Array) -> Pass | None:
        """None if the rows have no nonzeros. Their number is the one scalar that comes to the host."""
        stops = self._bounds[1:][rows]
        ends = self._work.cupy.cumsum(stops - self._bounds[rows])
        if not len(rows) or not (count := int(ends[-1])):
            return None
        return self._work.share_out(self._work.copy.coords, count, chosen=len(rows), ends=ends, stops=stops)

    def _at(self, points: Array) -> dict[str, Any]:
        work, padded = self._work, None
        if points is not None:
            padded = work.cupy.zeros((len(points), work.variant.width), work.precision)
            padded[:, : work.rank] = points
        return {"values": work.values, "pool": work.pool, "points": padded, "limit": work.limit}


def solve(work: FactorPool, hessians: Array, rhs: Array, free: Array, damping: Array) -> tuple[Array, Array]:
    """In shared memory where this GPU has enough of it, and through cuSOLVER otherwise."""
    cupy, (count, rank) = work.cupy, rhs.shape
    hessians, rhs, damping = (cupy.ascontiguousarray(array, np.float64) for array in (hessians, rhs, damping))
    shared_bytes = 8 * (rank * (rank + 1) // 2 + rank)
    if count and shared_bytes > work.attributes["MaxSharedMemoryPerBlockOptin"]:
        return _solve_in_library(cupy, hessians, rhs, free, damping)
    solutions, failed = cupy.empty((count, rank), np.float64), cupy.empty(count, np.bool_)
    if count:
        work.program.launch(
            "cholesky_solve",
            (min(count, 8 * work.enough_blocks),),
            threads=min(BLOCK, (rank // _WARP + 1) * _WARP),
            shared_bytes=shared_bytes,
            count=count,
            rank=rank,
            hessians=hessians,
            rhs=rhs,
            is_free=cupy.ascontiguousarray(free),
            damping=damping,
            tolerance=pivot_tolerance(rank),
            solutions=solutions,
            failed=failed,
        )
    return solutions, failed


@traced("kernel", "cholesky_solve in cuSOLVER")
def _solve_in_library(cupy: Any, hessians: Array, rhs: Array, free: Array, damping: Array) -> tuple[Array, Array]:
    cupyx, linalg = importlib.import_module("cupyx"), importlib.import_module("cupyx.scipy.linalg")
    identity = cupy.eye(rhs.shape[1])
    matrices = cupy.where(free[:, :, None] & free[:, None, :], hessians + damping[:, None, None] * identity, identity)
    with cupyx.errstate(linalg="ignore"):  # One bad row must not stop the others, whatever the caller has set.
        lower = cupy.linalg.cholesky(matrices)
    # A factorisation that fails leaves the pivot that was not positive, or a NaN, on the diagonal.
    pivots, entries = lower.diagonal(0, 1, 2), matrices.diagonal(0, 1, 2)
    sound = ((pivots > 0) & (pivots * pivots > pivot_tolerance(rhs.shape[1]) * entries)).all(axis=1)
    lower = cupy.where(sound[:, None, None], lower, identity)
    halfway = linalg.solve_triangular(lower, cupy.where(free, rhs, 0), trans="N", lower=True)
    solutions = linalg.solve_triangular(lower, halfway, trans="T", lower=True)
    solved = sound & cupy.isfinite(solutions).all(axis=1)
    return cupy.where(solved[:, None], solutions, 0), ~solved

"""Sharing the rows' problems out among threads."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from gpucp.backends.cpu.chunked import over_pieces, row_counts, stable_order
from gpucp.backends.cpu.layout import Array, Layout
from gpucp.backends.cpu.planning import useful_threads
from gpucp.backends.cpu.row_systems import SCRATCH_ROWS, RowList
from gpucp.backends.cpu.rows import OVERRUN
from gpucp.backends.cpu.signatures import compiled
from gpucp.backends.cpu.threads import even_cuts, run_together
from gpucp.backends.cpu.workspace import Workspace
from gpucp.backends.protocols import pivot_tolerance, ratio_limit
from gpucp.tensor import SparseTensor


class ModeOrder:
    """The nonzeros sorted by one mode. The sorted copies of the layout don't keep a row's nonzeros together."""

    def __init__(self, tensor: SparseTensor, layout: Layout, mode: int) -> None:
        rows, threads = tensor.indices[:, mode], layout.plan.parts
        order = stable_order(rows.__getitem__, tensor.nnz, tensor.shape[mode], threads)
        self.others = np.empty((tensor.nnz, tensor.ndim - 1), np.uint32)
        # Zeros take no memory until they are written, and of a list with missing cells only `grams` are taken.
        self.values = np.zeros(tensor.nnz + OVERRUN)

        def copy(piece: slice) -> None:
            if tensor.unlisted == "zero":
                self.values[piece] = tensor.values[order[piece]]
            for column, other in enumerate(n for n in range(tensor.ndim) if n != mode):
                self.others[piece, column] = tensor.indices[order[piece], other] + layout.offsets[other]

        over_pieces(copy, tensor.nnz, threads)
        self.bounds = np.append(0, row_counts(rows, tensor.shape[mode], threads).cumsum())


class CpuRowProblems:
    """At the factors in the pool of `work`, a float64 workspace. Threads get equal numbers of nonzeros."""

    def __init__(self, work: Workspace, order: ModeOrder) -> None:
        self._work, self._order = work, order
        self._scratch = [work.zeros(SCRATCH_ROWS + work.width, work.width) for _ in range(work.layout.plan.parts)]

    def evaluate(self, rows: Array, points: Array) -> tuple[Array, Array]:
        sums = self._sum(self._work.code.row_loss, rows, points, self._work.rank + 1)
        return sums[:, -1], sums[:, :-1]

    def hessians(self, rows: Array, points: Array) -> Array:
        rank = self._work.rank
        return self._sum(self._work.code.hessians, rows, points, rank * rank).reshape(len(rows), rank, rank)

    def grams(self, rows: Array) -> Array:
        return self.hessians(rows, np.empty((len(rows), 0)))

    def _sum(self, kernel: Callable[..., Any], rows: Array, points: Array, size: int) -> Array:
        order, stops = self._order, self._order.bounds[1:][rows]
        ends, points = np.cumsum(stops - order.bounds[rows]), np.require(points, np.float64, ["C", "W"])
        chosen = RowList(order.others, order.values, ends, stops, points, self._work.pool, ratio_limit(np.float64))
        cuts = even_cuts(int(ends[-1]) if len(rows) else 0, len(self._scratch))
        sums, carries = np.zeros((len(rows), size)), np.zeros((len(self._scratch), size))
        parts = zip(pairwise(cuts), self._scratch, carries, strict=True)
        run_together(kernel, [(first, last, chosen, scratch, carry, sums) for (first, last), scratch, carry in parts])
        for row, carry in zip(np.searchsorted(ends, cuts[1:-1], "right"), carries[1:], strict=True):
            sums[row : row + 1] += carry
        return sums


def solve_rows(hessians: Array, rhs: Array, free: Array, damping: Array, threads: int) -> tuple[Array, Array]:
    count, rank = rhs.shape
    hessians, rhs, damping = (np.require(array, np.float64, ["C", "W"]) for array in (hessians, rhs, damping))
    system = hessians, rhs, np.require(free, np.bool_, ["C", "W"]), damping, pivot_tolerance(rank)
    solutions, failed = np.zeros((count, rank)), np.empty(count, np.bool_)
    calls = [
        (first, last, *system, np.empty(rank * (rank + 1)), np.empty(rank, np.int64), solutions, failed)
        for first, last in pairwise(even_cuts(count, useful_threads(count * rank, 8 * rank * rank, threads)))
    ]
    run_together(compiled("float64").cholesky, calls)
    return solutions, failed

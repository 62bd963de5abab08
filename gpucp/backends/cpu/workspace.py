"""One fit's buffers, and the launches that use them."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpucp.backends.cpu.layout import LONGEST_BATCH, Array, Layout, Outputs, Side, Sources, Table, Targets
from gpucp.backends.cpu.passes import SCRATCH_BLOCKS
from gpucp.backends.cpu.planning import padded_width, useful_threads
from gpucp.backends.cpu.rows import OVERRUN
from gpucp.backends.cpu.signatures import compiled
from gpucp.backends.cpu.spin_barrier import new_board
from gpucp.backends.cpu.threads import even_cuts, run_together, sum_over_blocks
from gpucp.backends.cpu.updates import Factor, Schedule
from gpucp.backends.cpu.vectors import LINE_BYTES
from gpucp.backends.protocols import Factors, ratio_limit, unstack
from gpucp.losses import Loss, kernel_code

_IN_SORTED_ORDER = np.empty(0, np.uint32)
NO_TARGETS = Targets(np.empty((0, 0, 0), np.uint32), np.empty((0, 0), np.uint32), np.empty((0, 0), np.int64))


class FactorPool:
    """The padded rows of all factors in one array, and the launches that need no tensor."""

    def __init__(
        self, offsets: Sequence[int], pool_rows: int, rank: int, precision: str, parts: int, threads: int
    ) -> None:
        self.offsets, self._pool_rows, self.rank, self.precision = offsets, pool_rows, rank, np.dtype(precision)
        self.code, self.width = compiled(precision), padded_width(rank, precision)
        self.parts, self.threads, self.pool = parts, threads, self.new_pool()

    def new_pool(self) -> Array:
        return self.zeros(self._pool_rows, self.width)

    def new_result(self, rows: int) -> Array:
        return np.empty((rows, self.rank), self.precision)

    def put(self, pool: Array, mode: int, factor: Array) -> None:
        sum_over_blocks(np.copyto, (self.rows_of(pool, mode)[:, : self.rank], factor), self.threads)

    def put_stacked(self, pool: Array, stacked: Array) -> None:
        sum_over_blocks(np.copyto, (pool[: len(stacked), : self.rank], stacked), self.threads)

    def rows_of(self, pool: Array, mode: int) -> Array:
        return pool[self.offsets[mode] : self.offsets[mode + 1]]

    def put_all(self, pool: Array, factors: Factors) -> None:
        for mode, factor in enumerate(factors):
            self.put(pool, mode, factor)

    def multiply_rows(self, coords: Array, pool: Array, out: Array) -> None:
        self.by_rows(self.code.fill_table, len(coords), coords, pool, out)

    def sampled_pass(self, coords: Array, weights: Array) -> Array:
        """The stacked MTTKRP of samples, given by their pool rows."""
        parts = useful_threads(coords.size, self.width * self.precision.itemsize, self.threads)
        out, picks = self.zeros(self.offsets[-1], self.width), np.empty(parts * LONGEST_BATCH, np.int64)
        run_together(
            self.code.sampled, [(part, parts, coords, weights, self.pool, picks, out) for part in range(parts)]
        )
        return np.ascontiguousarray(out[:, : self.rank])

    def by_rows(self, kernel: Callable[..., Any], rows: int, *arguments: Any) -> None:
        if self.parts == 1:  # A small tensor's iteration is mostly such calls.
            kernel(0, rows, *arguments)
            return
        threads = useful_threads(4 * rows, self.width * self.precision.itemsize, self.parts)
        run_together(kernel, [(first, last, *arguments) for first, last in pairwise(even_cuts(rows, threads))])

    def zeros(self, *shape: int) -> Array:
        return aligned_zeros(shape, self.precision)


class Workspace(FactorPool):
    """Buffers are zero pages until first used, so a fit pays only for those that its solver needs."""

    def __init__(self, layout: Layout, rank: int, precision: str, threads: int) -> None:
        super().__init__(layout.offsets, layout.pool_rows, rank, precision, layout.plan.parts, threads)
        self.layout, self.lead = layout, layout.sides[0]
        tables = [side.table for side in layout.sides if side.table]
        all_outputs = [side.outputs for side in layout.sides] + [table.outputs for table in tables]
        self.per_nonzero = self.zeros(len(self.lead.values))
        self._scratch = self.zeros(layout.plan.parts, SCRATCH_BLOCKS, (layout.plan.batch + OVERRUN) * self.width)
        self._slots = self.zeros(max(outputs.targets.bounds[-1, -1] for outputs in all_outputs), self.width)
        self._tuple_sums = self.zeros(max((table.targets.bounds[-1, -1] for table in tables), default=0), self.width)
        self._limit = self.precision.type(ratio_limit(precision))

    def fill_tables(self, pool: Array, sides: Iterable[Side]) -> None:
        for side in sides:
            if table := side.table:
                self.multiply_rows(table.coords, pool, pool[table.offset :])

    def fill_tangent_tables(self, pool: Array, tangents: Array, sides: Iterable[Side]) -> None:
        for side in sides:
            if table := side.table:
                self.by_rows(
                    self.code.fill_tangent_table, len(table.coords), table.coords, table.offset, pool, tangents
                )

    def mttkrp_pass(self, side: Side, values: Array, pool: Array) -> None:
        """For all modes of the group, of `values` in the lead's order."""
        targets = side.outputs.targets
        self.by_parts(self.code.mttkrp, side.coo, values, side.places, pool, self._scratch, targets, self._slots)

    def own_order_pass(self, side: Side, values: Array, targets: Targets) -> None:
        """The MTTKRP of `values`, which are in the order of the group's own sorted copy."""
        self.by_parts(
            self.code.mttkrp, side.coo, values, _IN_SORTED_ORDER, self.pool, self._scratch, targets, self._slots
        )

    def tensor_pass(self, side: Side, to_tuples: bool) -> None:
        """The tensor's own MTTKRP, for all modes of the group or for its tuples."""
        targets, out = side.outputs.targets, self._slots
        if to_tuples and side.table:
            targets, out = side.table.targets, self._tuple_sums
        self.by_parts(self.code.mttkrp, side.coo, side.values, _IN_SORTED_ORDER, self.pool, self._scratch, targets, out)

    def contract_pass(self, table: Table, position: int) -> None:
        """From the last pass to tuples, to one mode of the group."""
        targets = table.outputs.targets.only(position)
        self.by_parts(self.code.contract, table.cuts, self._tuple_sums, self.pool, targets, self._slots)

    def poisson_pass(
        self, side: Side, pool: Array, targets: Targets, *, with_log: bool = False, ratios: Array | None = None
    ) -> np.float64:
        kept = self.per_nonzero[:0] if ratios is None else ratios
        arguments = side.coo, side.values, pool, self._scratch, self._limit, with_log, kept, targets, self._slots
        return np.float64(sum(self.by_parts(self.code.poisson, *arguments)))

    def update_pass(self, side: Side, position: int, factor: Factor, schedule: Schedule) -> int:
        phi = side.coo, side.values, self.pool, self._scratch, self._limit, side.outputs.targets.only(position)
        made: int = self.by_parts(
            self.code.update, new_board(self.layout.plan.parts), *phi, self._slots, factor, schedule
        )[0]
        return made

    def loss_pass(self, loss: Loss, pool: Array, kept: Array, targets: Targets) -> np.float64:
        arguments = self.lead.values, pool, self._scratch, *kernel_code(loss), float(self._limit), kept, targets
        return np.float64(sum(self.by_parts(self.code.loss, self.lead.coo, *arguments, self._slots)))

    def gauss_newton_pass(self, roots: Array, pool: Array, tangents: Array, targets: Targets) -> np.float64:
        arguments = self.lead.coo, roots, pool, tangents, self._scratch, self.per_nonzero, targets, self._slots
        return np.float64(sum(self.by_parts(self.code.gauss_newton, *arguments)))

    def collect(self, outputs: Outputs, position: int, out: Array | None = None) -> Array:
        """The result that the last pass left for one mode."""
        sources: Sources = outputs.sources[position]
        out = self.new_result(len(sources.starts) - 1) if out is None else out
        self.by_rows(self.code.collect, len(out), sources, self._slots, out)
        return out

    def finish_all_modes(self, values: Array, pool: Array) -> Array:
        """The stacked MTTKRP of `values`, once the lead's pass has been made."""
        stacked = self.new_result(self.layout.offsets[-1])
        blocks = unstack(stacked, self.layout.shape)
        for side in self.layout.sides:
            if side is not self.lead:
                self.mttkrp_pass(side, values, pool)
            for position, mode in enumerate(side.modes):
                self.collect(side.outputs, position, blocks[mode])
        return stacked

    def by_parts(self, kernel: Callable[..., Any], *arguments: Any) -> list[Any]:
        return run_together(kernel, [(part, *arguments) for part in range(self.layout.plan.parts)])


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line; NumPy promises only 16 bytes."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + LINE_BYTES, np.uint8)
    skip = -raw.ctypes.data % LINE_BYTES
    return raw[skip : skip + size].view(dtype).reshape(shape)

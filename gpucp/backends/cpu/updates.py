"""All of a mode's multiplicative updates in one kernel call. The factor stays in the pool meanwhile."""

from typing import NamedTuple

import numpy as np

from gpucp.backends.cpu.compiling import helper
from gpucp.backends.cpu.layout import Array, SortedCoo, Sources, Targets
from gpucp.backends.cpu.passes import batch_of, clear_slots, deliver, other_rows, scratch_blocks
from gpucp.backends.cpu.rows import Pointer, divide_by_dots, multiply_rows
from gpucp.backends.cpu.segments import sum_segments
from gpucp.backends.cpu.spin_barrier import next_task
from gpucp.backends.cpu.vectors import flush_denormals, lanes, load, pointer, restore_denormals, shift, splat, store


class Factor(NamedTuple):
    rows: Array  # A view of the pool.
    rank: int
    sources: Sources  # Of Φ, in the slots.


class Schedule(NamedTuple):
    steps: int
    tolerance: float
    unit: float
    violated: Array  # Per step. No entry is used twice, so a thread that comes late reads what the others did.


@helper
def _take_phi(
    part: int, coo: SortedCoo, values: Array, pool: Array, scratch: Array, limit: float, targets: Targets, slots: Array
) -> None:
    gathered, own, ratios, _, _ = scratch_blocks(scratch, part)
    width, order = pool.shape[1], coo.own.shape[1]
    clear_slots(part, targets, slots)
    for batch in range(coo.cuts[part], coo.cuts[part + 1]):
        start, first, count, ends = batch_of(coo, batch)
        table, rows = other_rows(coo, start, pool, gathered)
        multiply_rows(width, pointer(pool), shift(pointer(coo.own), first * order), order, count, own)
        divide_by_dots(width, own, table, rows, shift(pointer(values), start), ends, count, limit, ratios)
        sum_segments(width, table, rows, ratios, ends, count, own)
        deliver(own, first, count, targets, pool, slots)


@helper
def _violates(first: int, last: int, factor: Factor, slots: Array, schedule: Schedule) -> bool:
    """The first entry that fails the KKT test settles it, so this costs little until the fit is nearly done."""
    starts, sources, width = pointer(factor.sources.starts), pointer(factor.sources.slots), slots.shape[1]
    for row in range(first, last):
        for column in range(factor.rank):
            slope = 1.0
            for source in range(starts[row], starts[row + 1]):
                slope -= pointer(slots)[sources[source] * width + column]
            events = pointer(factor.rows)[row * width + column] / schedule.unit
            if not abs(events if events < slope else slope) < schedule.tolerance:
                return True
    return False


@helper
def _multiply(first: int, last: int, width: int, rows: Pointer, sources: Sources, partial: Pointer) -> None:
    starts, slots = pointer(sources.starts), pointer(sources.slots)
    for row in range(first, last):
        column = 0
        while column < width:
            phi = splat(rows, 0.0, 1)
            for source in range(starts[row], starts[row + 1]):
                phi = phi + load(partial, slots[source] * width + column, 1)
            store(rows, row * width + column, load(rows, row * width + column, 1) * phi)
            column += lanes(rows)


def update_pass(
    part: int,
    board: Array,
    coo: SortedCoo,
    values: Array,
    pool: Array,
    scratch: Array,
    limit: float,
    targets: Targets,
    slots: Array,
    factor: Factor,
    schedule: Schedule,
) -> int:
    """The number of updates made. A step has three phases: Φ, the KKT test and the product."""
    saved, parts, phase, made = flush_denormals(), len(board) - 1, 0, 0
    while made < schedule.steps:
        stage, task = phase % 3, next_task(board, part, phase, np.int64(-1))
        while task >= 0:
            first, last = len(factor.rows) * task // parts, len(factor.rows) * (task + 1) // parts
            if stage == 0:
                _take_phi(task, coo, values, pool, scratch, limit, targets, slots)
            elif stage == 2:
                _multiply(first, last, pool.shape[1], pointer(factor.rows), factor.sources, pointer(slots))
            elif _violates(first, last, factor, slots, schedule):
                schedule.violated[made] = True
            task = next_task(board, part, phase, task)
        if stage == 1 and not schedule.violated[made]:
            break
        phase, made = phase + 1, made + (stage == 2)
    restore_denormals(saved)
    return made

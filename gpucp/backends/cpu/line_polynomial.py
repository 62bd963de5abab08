"""The line polynomial: ⟨X, M⟩ as the factors move along a direction.

A *wide row* is a product of rows (a + τ d), as a polynomial in τ: its coefficient rows side by side. Summing wide rows
over a segment is one ordinary MTTKRP of a larger rank.
"""

import numpy as np

from gpucp.backends.cpu.compiling import helper
from gpucp.backends.cpu.layout import Array, SortedCoo
from gpucp.backends.cpu.passes import IN_ORDER, batch_of
from gpucp.backends.cpu.rows import Pointer, row_loop
from gpucp.backends.cpu.segments import sum_segments
from gpucp.backends.cpu.vectors import flush_denormals, lanes, load, pointer, restore_denormals, shift, splat, store

SCRATCH_BLOCKS = 3  # Of batch × (order + 1) × width numbers, for each thread.


@row_loop
def _expand(
    width: int, pool: Pointer, tangents: Pointer, coords: Pointer, order: int, count: int, out: Pointer
) -> None:
    """The wide row of each item's `order` rows."""
    for j in range(count):
        own = shift(coords, j * order)
        for column in range(0, width, lanes(pool)):
            wide = shift(out, j * (order + 1) * width + column)
            store(wide, 0, load(pool, own[0] * width + column, 1))
            store(wide, width, load(tangents, own[0] * width + column, 1))
            for k in range(1, order):
                row, tangent = load(pool, own[k] * width + column, 1), load(tangents, own[k] * width + column, 1)
                carried = splat(pool, 0.0, 1)
                for degree in range(k + 1):
                    coefficient = load(wide, degree * width, 1)
                    store(wide, degree * width, coefficient * row + carried)
                    carried = coefficient * tangent
                store(wide, (k + 1) * width, carried)


@helper
def _add_products(
    width: int, own: Pointer, own_order: int, sums: Pointer, order: int, count: int, line: Pointer, totals: Pointer
) -> None:
    """totals += Σ over items and columns of the product of two wide rows."""
    for p in range(own_order + 1):
        for q in range(order + 1):
            total = splat(own, 0.0, 1)
            for j in range(count):
                a, b = shift(own, (j * (own_order + 1) + p) * width), shift(sums, (j * (order + 1) + q) * width)
                for column in range(0, width, lanes(own)):
                    total = total + load(a, column, 1) * load(b, column, 1)
            store(line, 0, total)
            both = 0.0
            for lane in range(lanes(own)):
                both += np.float64(line[lane])
            totals[p + q] += both


def fill_wide_table(first: int, last: int, coords: Array, pool: Array, tangents: Array, table: Array) -> None:
    saved, order = flush_denormals(), coords.shape[1]
    own, out = shift(pointer(coords), first * order), shift(pointer(table), first * table.shape[1])
    _expand(pool.shape[1], pointer(pool), pointer(tangents), own, order, last - first, out)
    restore_denormals(saved)


def polynomial_pass(
    part: int,
    coo: SortedCoo,
    values: Array,
    pool: Array,
    tangents: Array,
    table: Array,
    table_offset: int,
    scratch: Array,
    totals: Array,
) -> None:
    """Into totals[part]. With an empty `table`, `coo.others` must name a factor row for each other mode."""
    saved = flush_denormals()
    width, own_order, size = pool.shape[1], coo.own.shape[1], scratch.shape[2]
    order = table.shape[1] // width - 1
    gathered = shift(pointer(scratch), part * SCRATCH_BLOCKS * size)
    own, sums, result = shift(gathered, size), shift(gathered, 2 * size), shift(pointer(totals), part * totals.shape[1])
    for batch in range(coo.cuts[part], coo.cuts[part + 1]):
        start, first, count, ends = batch_of(coo, batch)
        wide = shift(pointer(table), -table_offset * table.shape[1])
        rows = shift(pointer(coo.others), start * coo.others.shape[1])
        if not len(table):
            _expand(width, pointer(pool), pointer(tangents), rows, order, coo.batch, gathered)
            wide, rows = gathered, pointer(IN_ORDER)
        sum_segments(table.shape[1], wide, rows, shift(pointer(values), start), ends, count, sums)
        coords = shift(pointer(coo.own), first * own_order)
        _expand(width, pointer(pool), pointer(tangents), coords, own_order, count, own)
        _add_products(width, own, own_order, sums, order, count, gathered, result)
    restore_denormals(saved)

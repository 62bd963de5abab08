"""The problem of each factor row: its loss, its R × R system, and that system's solution. All in float64."""

import math
from functools import partial
from typing import NamedTuple

from gpucp.backends.cpu.compiling import helper
from gpucp.backends.cpu.elementary import log_ratio_sum
from gpucp.backends.cpu.layout import Array
from gpucp.backends.cpu.passes import IN_ORDER
from gpucp.backends.cpu.rows import OVERRUN, Pointer, divide_by_dots, multiply_rows
from gpucp.backends.cpu.segments import sum_segments
from gpucp.backends.cpu.vectors import flush_denormals, lanes, load, pointer, restore_denormals, shift, splat, store

BATCH = 64  # Nonzeros of a row that are taken at once; their vectors stay in the first-level cache at low ranks.
SCRATCH_ROWS = 2 * (BATCH + OVERRUN) + 2  # And `width` more, for a matrix.


class RowList(NamedTuple):
    """The nonzeros of chosen rows, one row after another, and what to evaluate them at."""

    others: Array  # Per nonzero of the tensor in the mode's order, its pool rows in the other modes.
    values: Array
    ends: Array  # Per chosen row, where it ends in the list,
    stops: Array  # and in the mode's order.
    points: Array
    pool: Array
    limit: float


@partial(helper, fastmath={"contract", "reassoc"})
def _dot(a: Pointer, b: Pointer, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += a[k] * b[k]
    return total


@helper
def _blocks(scratch: Array) -> tuple[Pointer, Pointer, Pointer, Pointer, Pointer]:
    """A batch's π and x / m, a padded point, a padded row of sums, and a padded matrix."""
    first, width = pointer(scratch), scratch.shape[1]
    point = shift(first, (SCRATCH_ROWS - 2) * width)
    return first, shift(first, (BATCH + OVERRUN) * width), point, shift(point, width), shift(point, 2 * width)


@helper
def _stage(rows: RowList, row: int, place: int, count: int, scratch: Array) -> Pointer:
    """π and x / m of `count` nonzeros of one row, from `place` in the list. Returns their x."""
    others, ratios, point, _, _ = _blocks(scratch)
    width, order, nonzero = scratch.shape[1], rows.others.shape[1], rows.stops[row] - (rows.ends[row] - place)
    for column in range(rows.points.shape[1]):
        point[column] = rows.points[row, column]
    x, in_order = shift(pointer(rows.values), nonzero), pointer(IN_ORDER)
    multiply_rows(width, pointer(rows.pool), shift(pointer(rows.others), nonzero * order), order, count, others)
    if rows.points.shape[1]:
        divide_by_dots(width, point, others, in_order, x, shift(in_order, count), 1, rows.limit, ratios)
    return x


def row_loss_pass(first: int, last: int, rows: RowList, scratch: Array, carry: Array, out: Array) -> None:
    """Φ, then Σ x log(x / m), of the list's nonzeros from `first` to `last`. A row begun earlier goes to `carry`."""
    saved, rank = flush_denormals(), rows.points.shape[1]
    others, ratios, _, sums, _ = _blocks(scratch)
    for row in range(len(out)):
        begin, end = rows.ends[row - 1] if row else 0, min(rows.ends[row], last)
        result = pointer(carry) if begin < first else shift(pointer(out), row * (rank + 1))
        for place in range(max(begin, first), end, BATCH):
            count = min(BATCH, end - place)
            x = _stage(rows, row, place, count, scratch)
            result[rank] += log_ratio_sum(x, ratios, count, rows.limit)
            sum_segments(scratch.shape[1], others, pointer(IN_ORDER), ratios, shift(pointer(IN_ORDER), count), 1, sums)
            for column in range(rank):
                result[column] += sums[column]
    restore_denormals(saved)


@helper
def _add_outer_products(vectors: Pointer, count: int, width: int, sums: Pointer) -> None:
    """To the lower triangle of `sums`, in tiles of four rows by one cache line."""
    for i in range(0, width, 4):
        for column in range(0, i + 4, lanes(sums)):
            tile = shift(sums, i * width + column)
            a, b, c, d = load(tile, 0, 1), load(tile, width, 1), load(tile, 2 * width, 1), load(tile, 3 * width, 1)
            for j in range(count):
                down, across = shift(vectors, j * width + i), load(vectors, j * width + column, 1)
                a, b = a + splat(sums, down[0], 1) * across, b + splat(sums, down[1], 1) * across
                c, d = c + splat(sums, down[2], 1) * across, d + splat(sums, down[3], 1) * across
            store(tile, 0, a)
            store(tile, width, b)
            store(tile, 2 * width, c)
            store(tile, 3 * width, d)


def hessian_pass(first: int, last: int, rows: RowList, scratch: Array, carry: Array, out: Array) -> None:
    """As `row_loss_pass`, for Σ u uᵀ with u = (√x / m) π. Where the points have no columns, u is π."""
    saved, rank, width = flush_denormals(), int(math.sqrt(out.shape[1]) + 0.5), scratch.shape[1]
    weighted = int(rows.points.shape[1] > 0)
    vectors, roots, _, _, sums = _blocks(scratch)
    for row in range(len(out)):
        begin, end = rows.ends[row - 1] if row else 0, min(rows.ends[row], last)
        if max(begin, first) >= end:
            continue
        for at in range(width * width):
            sums[at] = 0
        for place in range(max(begin, first), end, BATCH):
            count = min(BATCH, end - place)
            x = _stage(rows, row, place, count, scratch)
            for j in range(weighted * count):
                roots[j] /= math.sqrt(x[j])
            for j in range(weighted * count):
                for at in range(j * width, (j + 1) * width, lanes(sums)):
                    store(vectors, at, splat(sums, roots[j], 1) * load(vectors, at, 1))
            _add_outer_products(vectors, count, width, sums)
        matrix = pointer(carry) if begin < first else shift(pointer(out), row * rank * rank)
        for i in range(rank):
            for j in range(i + 1):
                matrix[i * rank + j] = matrix[j * rank + i] = sums[i * width + j]
    restore_denormals(saved)


@helper
def _factorise(lower: Pointer, size: int, tolerance: float) -> bool:
    """In place, with the right-hand side as row `size`, which thus gets its forward substitution."""
    for i in range(size + 1):
        row = shift(lower, i * size)
        for j in range(i):
            row[j] = (row[j] - _dot(row, shift(lower, j * size), j)) / lower[j * size + j]
        if i < size:
            pivot = row[i] - _dot(row, row, i)
            if not (pivot > tolerance * row[i] and row[i] > 0):
                return False
            row[i] = math.sqrt(pivot)
    return True


def cholesky_pass(
    first: int,
    last: int,
    hessians: Array,
    rhs: Array,
    free: Array,
    damping: Array,
    tolerance: float,
    lower: Array,
    chosen: Array,
    solutions: Array,
    failed: Array,
) -> None:
    """Systems `first` to `last`, each cut down to its free variables. `solutions` starts as zeros."""
    for system in range(first, last):
        size = 0
        for j in range(rhs.shape[1]):
            chosen[size] = j
            size += free[system, j]
        last_row = shift(pointer(lower), size * size)
        for i in range(size):
            for j in range(i + 1):
                lower[i * size + j] = hessians[system, chosen[i], chosen[j]]
            lower[i * size + i] += damping[system]
            last_row[i] = rhs[system, chosen[i]]
        solved = _factorise(pointer(lower), size, tolerance)
        for j in range(size - 1 if solved else -1, -1, -1):
            known, row = last_row[j] / lower[j * size + j], shift(pointer(lower), j * size)
            for i in range(j):
                last_row[i] -= row[i] * known
            last_row[j], solved = known, solved and math.isfinite(known)
        for j in range(size if solved else 0):
            solutions[system, chosen[j]] = last_row[j]
        failed[system] = not solved

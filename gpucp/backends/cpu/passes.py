"""The kernels. Each call does one thread's part; `layout.py` explains sorted copies, segments, targets and the pool."""

import numpy as np

from gpucp.backends.cpu import rows as loops
from gpucp.backends.cpu.compiling import helper
from gpucp.backends.cpu.elementary import log_ratio_sum, sum_of_squares
from gpucp.backends.cpu.layout import LONGEST_BATCH, Array, SortedCoo, Sources, Targets
from gpucp.backends.cpu.rows import OVERRUN, ROWS_AHEAD, Pointer, fetch_rows, multiply_rows, multiply_tangents
from gpucp.backends.cpu.segments import sum_pairs, sum_segments
from gpucp.backends.cpu.vectors import flush_denormals, pointer, restore_denormals, shift

SCRATCH_BLOCKS = 5  # A thread's scratch is this many blocks of (batch + OVERRUN) × width numbers.
_FETCHED_TOGETHER = 4
IN_ORDER = np.arange(LONGEST_BATCH + OVERRUN, dtype=np.uint32)


@helper
def scratch_blocks(scratch: Array, part: int) -> tuple[Pointer, Pointer, Pointer, Pointer, Pointer]:
    size = scratch.shape[2]
    first = shift(pointer(scratch), part * SCRATCH_BLOCKS * size)
    return first, shift(first, size), shift(first, 2 * size), shift(first, 3 * size), shift(first, 4 * size)


@helper
def clear_slots(part: int, targets: Targets, out: Array) -> None:
    numbers, width = pointer(out), out.shape[1]
    for target in range(len(targets.slots)):
        for at in range(targets.bounds[target, part] * width, targets.bounds[target, part + 1] * width):
            numbers[at] = 0


@helper
def deliver(sums: Pointer, first: int, count: int, targets: Targets, pool: Array, out: Array) -> None:
    """Add the rows `sums` of `count` segments, from `first` on, to each target."""
    number, segments, order = targets.coords.shape
    for target in range(number):
        at = target * segments + first
        coords, slots = shift(pointer(targets.coords), at * order), shift(pointer(targets.slots), at)
        loops.add_products(pool.shape[1], sums, pointer(pool), coords, order, slots, count, pointer(out))


@helper
def batch_of(coo: SortedCoo, batch: int) -> tuple[int, int, int, Pointer]:
    """Its first nonzero and first segment, the number of its segments, and their ends."""
    first, last = pointer(coo.first_segments)[batch], pointer(coo.first_segments)[batch + 1]
    return batch * coo.batch, first, last - first, shift(pointer(coo.ends), first)


@helper
def other_rows(coo: SortedCoo, start: int, pool: Array, scratch: Pointer) -> tuple[Pointer, Pointer]:
    """A table, and for each nonzero of a batch the row of it that is the product over the other groups."""
    order = coo.others.shape[1]
    coords = shift(pointer(coo.others), start * order)
    if order == 1:
        return pointer(pool), coords
    width, stride = pool.shape[1], _FETCHED_TOGETHER if coo.far else coo.batch
    for j in range(0, coo.batch, stride):
        count, items = min(stride, coo.batch - j), shift(coords, j * order)
        if coo.far:
            fetch_rows(width, pointer(pool), shift(items, ROWS_AHEAD * order), order, coo.far, count)
        multiply_rows(width, pointer(pool), items, order, count, shift(scratch, j * width))
    return scratch, pointer(IN_ORDER)


@helper
def _other_tangents(
    coo: SortedCoo, start: int, pool: Array, tangents: Array, scratch: Pointer, slopes: Pointer
) -> tuple[Pointer, Pointer, Pointer]:
    """As `other_rows`, with a second table for the rows' derivatives along `tangents`."""
    order, rows, moves = coo.others.shape[1], pointer(pool), pointer(tangents)
    coords = shift(pointer(coo.others), start * order)
    if order == 1:
        return rows, moves, coords
    width, stride = pool.shape[1], _FETCHED_TOGETHER if coo.far else coo.batch
    for j in range(0, coo.batch, stride):
        count, items = min(stride, coo.batch - j), shift(coords, j * order)
        if coo.far:
            fetch_rows(width, rows, shift(items, ROWS_AHEAD * order), order, coo.far, count)
            fetch_rows(width, moves, shift(items, ROWS_AHEAD * order), order, coo.far, count)
        multiply_tangents(width, rows, moves, items, order, count, shift(scratch, j * width), shift(slopes, j * width))
    return scratch, slopes, pointer(IN_ORDER)


def mttkrp_pass(
    part: int, coo: SortedCoo, values: Array, places: Array, pool: Array, scratch: Array, targets: Targets, out: Array
) -> None:
    """The MTTKRP of `values`, which are in the sorted copy's order, or are found through `places` if there are any."""
    mode = flush_denormals()
    gathered, sums, picked, _, _ = scratch_blocks(scratch, part)
    clear_slots(part, targets, out)
    for batch in range(coo.cuts[part], coo.cuts[part + 1]):
        start, first, count, ends = batch_of(coo, batch)
        weights = shift(pointer(values), start)
        if len(places):
            weights, own_places = picked, shift(pointer(places), start)
            for j in range(coo.batch):
                picked[j] = shift(pointer(values), own_places[j])[0]
        if coo.others.shape[1] == 2 and not coo.far:
            sum_pairs(pool.shape[1], pointer(pool), shift(pointer(coo.others), 2 * start), weights, ends, count, sums)
        else:
            table, rows = other_rows(coo, start, pool, gathered)
            sum_segments(pool.shape[1], table, rows, weights, ends, count, sums)
        deliver(sums, first, count, targets, pool, out)
    restore_denormals(mode)


def poisson_pass(
    part: int,
    coo: SortedCoo,
    values: Array,
    pool: Array,
    scratch: Array,
    limit: float,
    with_log: bool,
    kept: Array,
    targets: Targets,
    out: Array,
) -> float:
    """Φ for the targets. Also x / m into `kept` if that has room, and Σ x log(x / m) if asked."""
    mode = flush_denormals()
    gathered, own, ratios, _, _ = scratch_blocks(scratch, part)
    width, order, total = pool.shape[1], coo.own.shape[1], 0.0
    clear_slots(part, targets, out)
    for batch in range(coo.cuts[part], coo.cuts[part + 1]):
        start, first, count, ends = batch_of(coo, batch)
        x, nonzeros = shift(pointer(values), start), np.intp(ends[count - 1])
        table, rows = other_rows(coo, start, pool, gathered)
        multiply_rows(width, pointer(pool), shift(pointer(coo.own), first * order), order, count, own)
        loops.divide_by_dots(width, own, table, rows, x, ends, count, limit, ratios)
        if with_log:
            total += log_ratio_sum(x, ratios, nonzeros, limit)
        if len(kept):
            for j in range(nonzeros):
                pointer(kept)[start + j] = ratios[j]
        if len(targets.slots):
            sum_segments(width, table, rows, ratios, ends, count, own)
            deliver(own, first, count, targets, pool, out)
    restore_denormals(mode)
    return total


def gauss_newton_pass(
    part: int,
    coo: SortedCoo,
    roots: Array,
    pool: Array,
    tangents: Array,
    scratch: Array,
    kept: Array,
    targets: Targets,
    out: Array,
) -> float:
    """t = roots² (j · v) into `kept`, and its MTTKRP for the targets; with no targets, Σ roots² (j · v)².

    The root is applied twice because its square can overflow float32.
    """
    mode = flush_denormals()
    gathered, gathered_slopes, own, own_slopes, scaled = scratch_blocks(scratch, part)
    width, order, total = pool.shape[1], coo.own.shape[1], 0.0
    clear_slots(part, targets, out)
    for batch in range(coo.cuts[part], coo.cuts[part + 1]):
        start, first, count, ends = batch_of(coo, batch)
        root, nonzeros = shift(pointer(roots), start), np.intp(ends[count - 1])
        coords = shift(pointer(coo.own), first * order)
        multiply_tangents(width, pointer(pool), pointer(tangents), coords, order, count, own, own_slopes)
        table, slopes, rows = _other_tangents(coo, start, pool, tangents, gathered, gathered_slopes)
        loops.scale_slopes(width, own, own_slopes, table, slopes, rows, root, ends, count, scaled)
        if len(targets.slots):
            weights = shift(pointer(kept), start)
            for j in range(nonzeros):
                weights[j] = scaled[j] * root[j]
            sum_segments(width, table, rows, weights, ends, count, own)
            deliver(own, first, count, targets, pool, out)
        else:
            total += sum_of_squares(scaled, nonzeros)
    restore_denormals(mode)
    return total


def contract_pass(part: int, cuts: Array, sums: Array, pool: Array, targets: Targets, out: Array) -> None:
    """From a group's MTTKRP, with one row of `sums` per tuple, to that of one of its modes."""
    mode = flush_denormals()
    clear_slots(part, targets, out)
    first = cuts[part]
    deliver(shift(pointer(sums), first * sums.shape[1]), first, cuts[part + 1] - first, targets, pool, out)
    restore_denormals(mode)


def fill_table(first: int, last: int, coords: Array, pool: Array, table: Array) -> None:
    """Rows of a Khatri-Rao table."""
    mode = flush_denormals()
    order, width = coords.shape[1], pool.shape[1]
    own, out = shift(pointer(coords), first * order), shift(pointer(table), first * width)
    multiply_rows(width, pointer(pool), own, order, last - first, out)
    restore_denormals(mode)


def fill_tangent_table(first: int, last: int, coords: Array, offset: int, pool: Array, tangents: Array) -> None:
    """Rows of the table that starts at `offset` in the pool, and their derivatives along `tangents`."""
    mode = flush_denormals()
    order, width = coords.shape[1], pool.shape[1]
    rows, slopes, at = pointer(pool), pointer(tangents), (offset + first) * width
    own = shift(pointer(coords), first * order)
    multiply_tangents(width, rows, slopes, own, order, last - first, shift(rows, at), shift(slopes, at))
    restore_denormals(mode)


def collect(first: int, last: int, sources: Sources, partial: Array, out: Array) -> None:
    """Rows of the result: the threads' partial sums, added in a fixed order and without the padding."""
    starts, slots = pointer(sources.starts), pointer(sources.slots)
    rank, width = out.shape[1], partial.shape[1]
    for row in range(first, last):
        result = shift(pointer(out), row * rank)
        for column in range(rank):
            result[column] = 0
        for source in range(starts[row], starts[row + 1]):
            term = shift(pointer(partial), slots[source] * width)
            for column in range(rank):
                result[column] += term[column]


def normalise(first: int, last: int, factor: Array, norms: Array, previous: Array, negligible: float) -> None:
    """Rows of `Kernels.normalised`, in place."""
    rank, divisors = factor.shape[1], pointer(norms)
    for row in range(first, last):
        entries = shift(pointer(factor), row * rank)
        for column in range(rank):
            entry = entries[column] / divisors[column]
            entries[column] = 0 if abs(entry) <= negligible else entry
    for column in range(rank):
        for row in range(first, last if divisors[column] == 0 else first):
            entry = pointer(previous)[row * rank + column]
            pointer(factor)[row * rank + column] = 0 if abs(entry) <= negligible else entry

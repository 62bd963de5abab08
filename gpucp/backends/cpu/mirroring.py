"""Sums over drawn fibres, and many steps of mirror descent in one call. A task owns some rows of the step's factor."""

from typing import NamedTuple

import numpy as np

from gpucp.backends.cpu.compiling import helper
from gpucp.backends.cpu.draws import BATCH, Source, batch_size, draw_units, prefetch_cell, read_cell, zero
from gpucp.backends.cpu.elementary import exp, log, vectorised
from gpucp.backends.cpu.layout import Array
from gpucp.backends.cpu.rows import Pointer, multiply_rows, take_dots
from gpucp.backends.cpu.segments import sum_segments
from gpucp.backends.cpu.spin_barrier import next_task
from gpucp.backends.cpu.vectors import flush_denormals, pointer, restore_denormals, shift
from gpucp.backends.sampling.sampler import EXTRAPOLATE, KEEP, TINY, WIDEST_RATIO, Mirroring
from gpucp.backends.sampling.strata import FibreLists, Fibres, Strata
from gpucp.losses import FLOOR

TILE = 16  # Rows that are worked on together.
TILE_CELLS = TILE * BATCH + 8  # With room for loops that run past the end.


class Buffers(NamedTuple):
    """Rows are padded. Scratch has a first axis of parts."""

    x: Array
    averages: Array
    previous: Array
    rank: int
    p: Array  # As long as the longest mode.
    n: Array
    units: Array
    places: Array
    cursors: Array
    picks: Array  # Row numbers: of the pool for a batch, then of the batch for a tile.
    ends: Array
    numbers: Array  # A batch's weights; then a tile's values, model values and powers.
    rows: Array  # A batch's π; then a tile's sums.


@helper
def _first_member(source: Source, fibres: Fibres, place: int, row: int) -> int:
    """The first of a listed fibre's members whose index is at least `row`."""
    low, high = np.int64(fibres.starts[place]), np.int64(fibres.starts[place + 1])
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if source.coords[fibres.members[middle], fibres.mode] < row else (low, middle)
    return int(low)


@helper
def _read_dense(source: Source, mode: int, addresses: Pointer, count: int, top: int, rows: int, out: Pointer) -> None:
    stride = source.strides[mode]
    for j in range(count):
        for row in range(rows):
            address = addresses[j] + (top + row) * stride
            prefetch_cell(address + TILE * stride)
            out[row * count + j] = read_cell(address, source.kind)


@helper
def _read_sparse(
    source: Source, fibres: Fibres, places: Pointer, cursors: Pointer, count: int, top: int, rows: int, out: Pointer
) -> None:
    for at in range(rows * count):
        out[at] = 0.0
    for j in range(count):
        end = np.int64(fibres.starts[places[j] + 1]) if places[j] >= 0 else 0
        while cursors[j] < end:
            nonzero = fibres.members[cursors[j]]
            row = source.coords[nonzero, fibres.mode] - top
            if row >= rows:
                break
            out[row * count + j] = source.values[nonzero]
            cursors[j] += 1


@vectorised
def _take_powers(beta: float, count: int, values: Pointer, model: Pointer) -> None:
    """m^(β−1) in the place of m, and x m^(β−2) in the place of x."""
    for at in range(count):
        m = FLOOR if model[at] < FLOOR else model[at]
        power = exp((beta - 1) * log(m))
        model[at], values[at] = power, power * (values[at] / m)


@helper
def _add(count: int, terms: Pointer, out: Pointer) -> None:
    for at in range(count):
        out[at] += terms[at]


@helper
def _add_cells(
    source: Source, fibres: Fibres, beta: float, count: int, begin: int, end: int, task: int, buffers: Buffers
) -> None:
    """Every cell of a batch of fibres, a tile at a time."""
    width, factor = buffers.x.shape[1], pointer(buffers.x[source.offsets[fibres.mode] :])
    places, cursors, others = pointer(buffers.places[task]), pointer(buffers.cursors[task]), pointer(buffers.rows[task])
    weighted, sums = shift(others, BATCH * width), shift(others, 2 * BATCH * width)
    values = shift(pointer(buffers.numbers[task]), BATCH)
    model, picks = shift(values, TILE_CELLS), pointer(buffers.picks[task])
    ends = pointer(buffers.ends[task])
    for row in range(TILE):
        ends[row] = (row + 1) * count
        for j in range(count):
            picks[row * count + j] = j
    for at in range(TILE * count, TILE * count + 4):
        picks[at] = 0
    for top in range(begin, end, TILE):
        rows = min(TILE, end - top)
        if source.address:
            _read_dense(source, fibres.mode, places, count, top, rows, values)
        else:
            _read_sparse(source, fibres, places, cursors, count, top, rows, values)
        take_dots(width, shift(factor, top * width), others, picks, ends, rows, model)
        _take_powers(beta, rows * count, values, model)
        for weights, out in ((model, buffers.p), (values, buffers.n)):
            sum_segments(width, weighted, picks, weights, ends, rows, sums)
            _add(rows * width, sums, pointer(out[top:]))


@vectorised
def _add_nonzeros(source: Source, fibres: Fibres, count: int, end: int, task: int, buffers: Buffers) -> None:
    """At β = 1 a zero adds nothing to N, and P is the same in every row: it is summed in the scratch."""
    width, factor = buffers.x.shape[1], pointer(buffers.x[source.offsets[fibres.mode] :])
    for j in range(count):
        others, weighted = pointer(buffers.rows[task, j:]), pointer(buffers.rows[task, BATCH + j :])
        _add(width, weighted, pointer(buffers.rows[task, 2 * BATCH :]))
        place = buffers.places[task, j]
        for member in range(buffers.cursors[task, j], np.int64(fibres.starts[place + 1]) if place >= 0 else 0):
            nonzero = fibres.members[member]
            row, m = source.coords[nonzero, fibres.mode], 0.0
            if row >= end:
                break
            for column in range(width):
                m += factor[row * width + column] * others[column]
            ratio, n = source.values[nonzero] / (FLOOR if m < FLOOR else m), pointer(buffers.n[row:])
            for column in range(width):
                n[column] += ratio * weighted[column]


@helper
def _draw_batch(
    source: Source,
    fibres: Fibres,
    strata: Strata,
    key: int,
    first: int,
    count: int,
    top: int,
    task: int,
    buffers: Buffers,
) -> None:
    """Fibres, with each one's π, its w π, and its first nonzero from row `top` on."""
    width, order = buffers.x.shape[1], len(source.offsets) - 1
    units, places, weights = pointer(buffers.units[task]), pointer(buffers.places[task]), pointer(buffers.numbers[task])
    picks, others = pointer(buffers.picks[task]), pointer(buffers.rows[task])
    draw_units(source, fibres, strata, key, first, count, units, places, weights)
    for j in range(count):
        for k in range(order - 1):
            other = k + (k >= fibres.mode)
            picks[j * (order - 1) + k] = source.offsets[other] + units[other * BATCH + j]
        listed = source.address == 0 and places[j] >= 0
        buffers.cursors[task, j] = _first_member(source, fibres, places[j], top) if listed else 0
    multiply_rows(width, pointer(buffers.x), picks, order - 1, count, others)
    for j in range(count):
        for column in range(width):
            others[(BATCH + j) * width + column] = weights[j] * others[j * width + column]


@helper
def _sum_fibres(
    source: Source, fibres: Fibres, beta: float, strata: Strata, key: int, task: int, buffers: Buffers
) -> tuple[int, int]:
    """P and N for this task's rows, and where those begin and end."""
    length, parts = source.offsets[fibres.mode + 1] - source.offsets[fibres.mode], len(buffers.rows)
    begin, end, width = length * task // parts, length * (task + 1) // parts, buffers.x.shape[1]
    p, n, shared = pointer(buffers.p), pointer(buffers.n), pointer(buffers.rows[task, 2 * BATCH :])
    for at in range(begin * width, end * width):
        p[at] = n[at] = 0.0
    for column in range(width):
        shared[column] = 0.0
    first, size, only_nonzeros = zero(), strata.listed + strata.anywhere, beta == 1 and source.address == 0
    while first < size:
        count = batch_size(strata, first, size)
        _draw_batch(source, fibres, strata, key, first, count, begin, task, buffers)
        if only_nonzeros:
            _add_nonzeros(source, fibres, count, end, task, buffers)
        else:
            _add_cells(source, fibres, beta, count, begin, end, task, buffers)
        first += count
    for row in range(begin, end if only_nonzeros else begin):
        _add(width, shared, shift(p, row * width))
    return begin, end


@vectorised
def _take_growth(rule: Mirroring, rate: float, count: int, p: Pointer, n: Pointer, averages: Pointer) -> None:
    """In the place of P."""
    power, mixed_p, mixed_n, either, newest, least = rule[1:7]
    for at in range(count):
        own = max(mixed_p * p[at] + mixed_n * n[at], either * max(p[at], n[at]))
        averages[at] += newest * (own - averages[at])
        step = rate * (p[at] - n[at]) / max(max(averages[at], min(rate, 1.0) * own), least * p[at] + TINY)
        p[at] = -step if power == 1 else min(max(1 - (power - 1) * step, 1 / WIDEST_RATIO), WIDEST_RATIO)
    if power == 1:
        for at in range(count):
            p[at] = exp(p[at])
    elif power != 2:
        for at in range(count):
            p[at] = exp(log(p[at]) / (power - 1))


@vectorised
def _move(rule: Mirroring, rate: float, top: int, begin: int, end: int, buffers: Buffers) -> None:
    """The rows from `begin` to `end` of the factor that starts at row `top`."""
    width, p, n = buffers.x.shape[1], pointer(buffers.p[begin:]), pointer(buffers.n[begin:])
    x, count = pointer(buffers.x[top + begin :]), (end - begin) * width
    _take_growth(rule, rate, count, p, n, pointer(buffers.averages[top + begin :]))
    for row in range(0, count, width):
        total = 0.0
        for at in range(row, row + buffers.rank):
            total += x[at]
        for at in range(row, row + width):
            n[at] = rule.shift * total / buffers.rank  # In the padding, P = N = 0 and so the growth is 1.
    keep, floor = KEEP if rule.shift else 0.0, rule.floor
    for at in range(count):
        x[at] = max(max(x[at] * p[at] + n[at] * (p[at] - 1), keep * x[at]), min(x[at], floor))


@vectorised
def _extrapolate(offsets: Array, rate: float, floor: float, task: int, buffers: Buffers) -> None:
    x, previous, width, parts = pointer(buffers.x), pointer(buffers.previous), buffers.x.shape[1], len(buffers.rows)
    for mode in range(len(offsets) - 1):
        top, length = offsets[mode], offsets[mode + 1] - offsets[mode]
        for at in range((top + length * task // parts) * width, (top + length * (task + 1) // parts) * width):
            moved = max(max(x[at] + rate * (x[at] - previous[at]), KEEP * x[at]), min(x[at], floor))
            x[at], previous[at] = moved, x[at]


def mirror_pass(
    part: int,
    board: Array,
    source: Source,
    lists: FibreLists,
    all_strata: Array,
    rules: Array,
    modes: Array,
    rates: Array,
    keys: Array,
    buffers: Buffers,
) -> None:
    """`all_strata` and `rules` hold each mode's fields in a row. Without averages, nothing moves."""
    saved = flush_denormals()
    for step in range(len(modes)):
        mode, task = max(modes[step], 0), next_task(board, part, step, np.int64(-1))
        s, r = pointer(all_strata[mode]), pointer(rules[mode])
        fibres = Fibres(mode, lists.members[mode], lists.starts[mode][: lists.counts[mode] + 1])
        strata = Strata(int(s[0]), s[1], int(s[2]), s[3], int(s[4]))
        rule = Mirroring(r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8], False)
        while task >= 0:
            if modes[step] == EXTRAPOLATE:
                _extrapolate(source.offsets, rates[step], rule.floor, task, buffers)
            else:
                begin, end = _sum_fibres(source, fibres, rule.beta, strata, keys[step], task, buffers)
                if len(buffers.averages):
                    _move(rule, rates[step], source.offsets[mode], begin, end, buffers)
            task = next_task(board, part, step, task)
    restore_denormals(saved)

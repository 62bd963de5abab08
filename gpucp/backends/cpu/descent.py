"""Many steps of stochastic gradient descent in one call: draw, model value, derivative, MTTKRP and update."""

import math
from typing import NamedTuple

import numpy as np

from gpucp.backends.cpu import vectors
from gpucp.backends.cpu.compiling import helper
from gpucp.backends.cpu.draws import BATCH, Source, batch_size, draw_units, read_values
from gpucp.backends.cpu.layout import Array
from gpucp.backends.cpu.losses import take_slopes
from gpucp.backends.cpu.rows import Pointer, row_loop
from gpucp.backends.cpu.spin_barrier import next_task
from gpucp.backends.cpu.vectors import lanes, load, pointer, shift, splat, store, totals
from gpucp.backends.sampling.sampler import TINY, Descent
from gpucp.backends.sampling.strata import AS_ZERO, Fibres, Strata


class Estimate(NamedTuple):
    """A `Gradient`, with its loss as the kernels know it."""

    code: int
    parameter: float
    strata: Strata
    adds_sum: bool


class Buffers(NamedTuple):
    """Matrices are stacked, and their rows padded."""

    x: Array
    first: Array
    second: Array
    scales: Array
    gradients: Array  # One for each task that samples. They are zero between steps.
    sums: Array  # (parts, order, width): column sums over each part's rows.
    pushes: Array  # (order, width): the gradient of Σ m, which is the same in every row.
    units: Array  # From here on, scratch for each part.
    places: Array
    numbers: Array
    products: Array


@row_loop
def _extend(width: int, factor: Pointer, indices: Pointer, count: int, before: Pointer, out: Pointer) -> None:
    """out[j] = before[j] times the row indices[j]."""
    for j in range(count):
        row = shift(factor, indices[j] * width)
        for column in range(0, width, lanes(factor)):
            store(out, j * width + column, load(before, j * width + column, 1) * load(row, column, 1))


@row_loop
def _begin(width: int, factor: Pointer, indices: Pointer, count: int, out: Pointer) -> None:
    for j in range(count):
        row = shift(factor, indices[j] * width)
        for column in range(0, width, lanes(factor)):
            store(out, j * width + column, load(row, column, 1))


@row_loop
def _dots(width: int, factor: Pointer, indices: Pointer, count: int, before: Pointer, out: Pointer) -> None:
    """out[j] = before[j] · the row indices[j]. The last four may run past `count`, into an earlier batch's items."""
    for j in range(0, count, 4):
        a = b = c = d = splat(factor, 0.0, 1)
        for column in range(0, width, lanes(factor)):
            own, rows = shift(before, j * width + column), shift(factor, column)
            a = a + load(own, 0, 1) * load(rows, indices[j] * width, 1)
            b = b + load(own, width, 1) * load(rows, indices[j + 1] * width, 1)
            c = c + load(own, 2 * width, 1) * load(rows, indices[j + 2] * width, 1)
            d = d + load(own, 3 * width, 1) * load(rows, indices[j + 3] * width, 1)
        store(out, j, totals(a, b, c, d))


@row_loop
def _scatter_last(
    width: int, factor: Pointer, indices: Pointer, count: int, slopes: Pointer, products: Pointer, out: Pointer
) -> None:
    """Add each slope times its product to `out`. The product then begins anew, from the slope and this mode's row."""
    for j in range(count):
        at, own, slope = indices[j] * width, shift(products, j * width), splat(factor, slopes[j], 1)
        for column in range(0, width, lanes(factor)):
            store(out, at + column, load(out, at + column, 1) + slope * load(own, column, 1))
            store(own, column, slope * load(factor, at + column, 1))


@row_loop
def _scatter(
    width: int, factor: Pointer, indices: Pointer, count: int, before: Pointer, after: Pointer, out: Pointer
) -> None:
    """Add before[j] times after[j] to `out`, and take this mode's row into after[j]."""
    for j in range(count):
        at = indices[j] * width
        for column in range(0, width, lanes(factor)):
            later = load(after, j * width + column, 1)
            store(out, at + column, load(out, at + column, 1) + later * load(before, j * width + column, 1))
            store(after, j * width + column, later * load(factor, at + column, 1))


@row_loop
def _scatter_first(width: int, after: Pointer, indices: Pointer, count: int, out: Pointer) -> None:
    for j in range(count):
        at = indices[j] * width
        for column in range(0, width, lanes(after)):
            store(out, at + column, load(out, at + column, 1) + load(after, j * width + column, 1))


@helper
def _add_batch(
    source: Source, cells: Fibres, plan: Estimate, key: int, first: int, count: int, task: int, buffers: Buffers
) -> None:
    """π_n is the product of the rows before mode n and of those after it, so a sample costs three rows per mode."""
    offsets, width, last = pointer(source.offsets), buffers.x.shape[1], len(source.offsets) - 2
    x, gradient = pointer(buffers.x), shift(pointer(buffers.gradients), task * buffers.x.size)
    units = shift(pointer(buffers.units), task * buffers.units.shape[1])
    places = shift(pointer(buffers.places), task * BATCH)
    values = shift(pointer(buffers.numbers), task * 3 * BATCH)
    weights, model, block = shift(values, BATCH), shift(values, 2 * BATCH), BATCH * width
    products = shift(pointer(buffers.products), task * last * block)
    draw_units(source, cells, plan.strata, key, first, count, units, places, weights)
    _begin(width, x, units, count, products)
    for mode in range(1, last):
        before, out = shift(products, (mode - 1) * block), shift(products, mode * block)
        _extend(width, shift(x, offsets[mode] * width), shift(units, mode * BATCH), count, before, out)
    at, own, after = offsets[last] * width, shift(units, last * BATCH), shift(products, (last - 1) * block)
    _dots(width, shift(x, at), own, count, after, model)
    read_values(source, places, count, values)
    less_zero = plan.strata.overlap == AS_ZERO and first < plan.strata.listed
    take_slopes(plan.code, plan.parameter, less_zero, values, model, count, weights)
    _scatter_last(width, shift(x, at), own, count, weights, after, shift(gradient, at))
    for mode in range(last - 1, 0, -1):
        at, own, before = offsets[mode] * width, shift(units, mode * BATCH), shift(products, (mode - 1) * block)
        _scatter(width, shift(x, at), own, count, before, after, shift(gradient, at))
    _scatter_first(width, after, units, count, gradient)


@helper
def _estimate(source: Source, cells: Fibres, plan: Estimate, key: int, task: int, buffers: Buffers) -> None:
    """This task's share of each stratum."""
    tasks, strata = len(buffers.gradients), plan.strata
    for start, size in ((0, strata.listed), (strata.listed, strata.anywhere)):
        first, last = start + size * task // tasks, start + size * (task + 1) // tasks
        while first < last:
            count = batch_size(strata, first, last)
            _add_batch(source, cells, plan, key, first, count, task, buffers)
            first += count


@helper
def _push(buffers: Buffers) -> None:
    parts, order, width = buffers.sums.shape
    pushes, sums = pointer(buffers.pushes), pointer(buffers.sums)
    for at in range(order * width):
        pushes[at] = 1.0
    for mode in range(order):
        for column in range(width):
            total = 0.0
            for part in range(parts):
                total += sums[(part * order + mode) * width + column]
            for other in range(order):
                pushes[other * width + column] *= 1.0 if other == mode else total


@helper
def _move_entries(
    rule: Descent, rate: float, count: int, g: Pointer, x: Pointer, first: Pointer, second: Pointer, scales: Pointer
) -> None:
    momentum, memory, gain, bounded, keep, floor, clip = rule
    for at in range(count):
        mean = momentum * first[at] + (1 - momentum) * g[at]
        square = memory * second[at] + gain * g[at] * g[at]
        old, scale = x[at], scales[at]
        step = mean / math.sqrt(square + TINY)
        moved = old - rate * scale * (clip if step > clip else -clip if step < -clip else step)
        lowest = max(keep * old, min(old, floor * scale))
        first[at], second[at], x[at], g[at] = mean, square, lowest if bounded and moved < lowest else moved, 0.0


@helper
def _move(offsets: Array, rule: Descent, rate: float, task: int, buffers: Buffers) -> None:
    """This task's share of each mode's rows, a few at a time so that they stay in the nearest cache."""
    (parts, order, width), size = buffers.sums.shape, buffers.x.size
    g, x, rows = pointer(buffers.gradients), pointer(buffers.x), max(1, 512 // buffers.x.shape[1])
    first, second, scales = pointer(buffers.first), pointer(buffers.second), pointer(buffers.scales)
    for mode in range(order):
        length, push = offsets[mode + 1] - offsets[mode], shift(pointer(buffers.pushes), mode * width)
        begin, end = offsets[mode] + length * task // parts, offsets[mode] + length * (task + 1) // parts
        sums = shift(pointer(buffers.sums), (task * order + mode) * width)
        for column in range(width):
            sums[column] = 0.0
        for top in range(begin, end, rows):
            at, count = top * width, min(rows, end - top) * width
            for row in range(at, at + count, width):
                for column in range(0, width, lanes(x)):
                    total = load(g, row + column, 1) + load(push, column, 1)
                    for copy in range(1, len(buffers.gradients)):
                        total = total + load(g, copy * size + row + column, 1)
                        store(g, copy * size + row + column, splat(g, 0.0, 1))
                    store(g, row + column, total)
            own = shift(g, at), shift(x, at), shift(first, at), shift(second, at), shift(scales, at)
            _move_entries(rule, rate, count, *own)
            for row in range(at, at + count, width):
                for column in range(0, width, lanes(x)):
                    store(sums, column, load(sums, column, 1) + load(x, row + column, 1))


def descent_pass(
    part: int,
    board: Array,
    source: Source,
    cells: Fibres,
    plan: Estimate,
    rule: Descent,
    rates: Array,
    keys: Array,
    buffers: Buffers,
) -> None:
    saved = vectors.flush_denormals()
    for phase in range(2 * len(rates)):
        step, task = phase >> 1, next_task(board, part, phase, np.int64(-1))
        while task >= 0:
            if phase & 1:
                _move(source.offsets, rule, rates[step], task, buffers)
            elif task < len(buffers.gradients):
                if task == 0 and plan.adds_sum:
                    _push(buffers)
                _estimate(source, cells, plan, keys[step], task, buffers)
            task = next_task(board, part, phase, task)
    vectors.restore_denormals(saved)

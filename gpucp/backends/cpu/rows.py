"""Loops over a batch of factor rows: the pieces that the kernels are made of.

All arguments are pointers and integers. A row is `width` numbers, a whole number of cache lines, so one compiled
loop serves every rank. `coords` holds `order` row numbers of `pool` for each item.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from gpucp.backends.cpu.compiling import helper
from gpucp.backends.cpu.vectors import guarded_ratio, lanes, load, load_four, prefetch, shift, store, totals

Pointer: TypeAlias = Any

OVERRUN = 4  # Loops that take four items at a time read and write up to this many past the last.
ROWS_AHEAD = 16  # Items between a prefetch of their rows and its use.
_AHEAD = 128  # Items between a prefetch from a stream and its use.


def row_loop(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function(width, rows, ...)` for rows of one line, of two lines, and of any width.

    In short rows the bookkeeping of a loop over lines costs as much as the arithmetic. A constant width removes it.
    """
    body = helper(function, forceinline=True)

    def for_each_width(width: int, rows: Pointer, *arguments: Any) -> None:
        if width == lanes(rows):
            body(lanes(rows), rows, *arguments)
        elif width == 2 * lanes(rows):
            body(2 * lanes(rows), rows, *arguments)
        else:
            body(width, rows, *arguments)

    for_each_width.__qualname__ = f"{function.__name__}_for_each_width"
    return helper(for_each_width)


@row_loop
def multiply_rows(width: int, pool: Pointer, coords: Pointer, order: int, count: int, out: Pointer) -> None:
    """out[j] = the elementwise product of item j's rows."""
    for j in range(count):
        own = shift(coords, j * order)
        column = 0
        while column < width:
            product = load(pool, own[0] * width + column, 1)
            k = 1
            while k < order:
                product = product * load(pool, own[k] * width + column, 1)
                k += 1
            store(out, j * width + column, product)
            column += lanes(pool)


@row_loop
def fetch_rows(width: int, pool: Pointer, coords: Pointer, order: int, far: int, count: int) -> None:
    """Ask memory for the last `far` rows of each item."""
    for j in range(count):
        k = order - far
        while k < order:
            row, column = shift(pool, coords[j * order + k] * width), 0
            while column < width:
                prefetch(row, column)
                column += lanes(pool)
            k += 1


@row_loop
def multiply_tangents(
    width: int, pool: Pointer, tangents: Pointer, coords: Pointer, order: int, count: int, out: Pointer, slopes: Pointer
) -> None:
    """As `multiply_rows`, and slopes[j] = the derivative of that product as `pool` moves along `tangents`."""
    for j in range(count):
        own = shift(coords, j * order)
        column = 0
        while column < width:
            at = own[0] * width + column
            product, slope = load(pool, at, 1), load(tangents, at, 1)
            for k in range(1, order):
                at = own[k] * width + column
                row = load(pool, at, 1)
                slope = slope * row + product * load(tangents, at, 1)
                product = product * row
            store(out, j * width + column, product)
            store(slopes, j * width + column, slope)
            column += lanes(pool)


@partial(helper, forceinline=True)
def _four_products(width: int, own: Pointer, table: Pointer, rows: Pointer) -> tuple[Any, Any, Any, Any]:
    """The dot products of `own` with four rows of `table`, each still spread over the lanes of a line."""
    v0, v1 = shift(table, rows[0] * width), shift(table, rows[1] * width)
    v2, v3 = shift(table, rows[2] * width), shift(table, rows[3] * width)
    u = load(own, 0, 1)
    a, b, c, d = u * load(v0, 0, 1), u * load(v1, 0, 1), u * load(v2, 0, 1), u * load(v3, 0, 1)
    column = lanes(own)
    while column < width:
        u = load(own, column, 1)
        a, b = a + u * load(v0, column, 1), b + u * load(v1, column, 1)
        c, d = c + u * load(v2, column, 1), d + u * load(v3, column, 1)
        column += lanes(own)
    return a, b, c, d


@row_loop
def take_dots(
    width: int, own: Pointer, table: Pointer, rows: Pointer, ends: Pointer, segments: int, out: Pointer
) -> None:
    """out[j] = own[s] · table[rows[j]] for the items j of each segment s."""
    j = 0
    for segment in range(segments):
        row, end = shift(own, segment * width), int(np.intp(ends[segment]))
        while j < end:
            a, b, c, d = _four_products(width, row, table, shift(rows, j))
            store(out, j, totals(a, b, c, d))
            j += 4
        j = end


@row_loop
def divide_by_dots(
    width: int,
    own: Pointer,
    table: Pointer,
    rows: Pointer,
    values: Pointer,
    ends: Pointer,
    segments: int,
    limit: float,
    out: Pointer,
) -> None:
    """out[j] = min(values[j] / (own[s] · table[rows[j]]), limit) for the items j of each segment s.

    What a segment's last four write past its end, the next segment overwrites.
    """
    j = 0
    for segment in range(segments):
        row, end = shift(own, segment * width), int(np.intp(ends[segment]))
        while j < end:
            prefetch(values, j + _AHEAD)
            a, b, c, d = _four_products(width, row, table, shift(rows, j))
            store(out, j, guarded_ratio(load_four(values, j), totals(a, b, c, d), limit))
            j += 4
        j = end


@row_loop
def scale_slopes(
    width: int,
    own: Pointer,
    own_slopes: Pointer,
    table: Pointer,
    slopes: Pointer,
    rows: Pointer,
    scales: Pointer,
    ends: Pointer,
    segments: int,
    out: Pointer,
) -> None:
    """out[j] = scales[j] times the derivative of own[s] · table[rows[j]], for the items j of each segment s."""
    j = 0
    for segment in range(segments):
        row, row_slope = shift(own, segment * width), shift(own_slopes, segment * width)
        end = int(np.intp(ends[segment]))
        while j < end:
            prefetch(scales, j + _AHEAD)
            a, b, c, d = _four_products(width, row, slopes, shift(rows, j))
            e, f, g, h = _four_products(width, row_slope, table, shift(rows, j))
            store(out, j, load_four(scales, j) * totals(a + e, b + f, c + g, d + h))
            j += 4
        j = end


@row_loop
def add_products(
    width: int, sums: Pointer, pool: Pointer, coords: Pointer, order: int, slots: Pointer, count: int, out: Pointer
) -> None:
    """out[slots[j]] += sums[j] times the product of item j's rows, of which there may be none."""
    for j in range(count):
        own, target = shift(coords, j * order), shift(out, slots[j] * width)
        column = 0
        while column < width:
            product = load(sums, j * width + column, 1)
            for k in range(order):
                product = product * load(pool, own[k] * width + column, 1)
            store(target, column, load(target, column, 1) + product)
            column += lanes(pool)

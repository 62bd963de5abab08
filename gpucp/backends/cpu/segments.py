"""Weighted sums of rows over the segments of a batch, held in registers. The conventions are those of `rows.py`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpucp.backends.cpu.compiling import helper
from gpucp.backends.cpu.rows import Pointer, row_loop
from gpucp.backends.cpu.vectors import lanes, load, shift, splat, store


def _tile_summer(lines: int) -> Callable[..., Any]:
    @partial(helper, forceinline=True)
    def sum_tile(
        width: int, table: Pointer, rows: Pointer, weights: Pointer, ends: Pointer, segments: int, out: Pointer
    ) -> None:
        j = 0
        for segment in range(segments):
            total = splat(table, 0.0, lines)
            end = int(np.intp(ends[segment]))
            while j < end:
                total = total + splat(table, weights[j], lines) * load(table, rows[j] * width, lines)
                j += 1
            store(out, segment * width, total)

    return sum_tile


def _narrow_summer(lines: int) -> Callable[..., Any]:
    """With so few registers, one running sum would wait for its own last addition. This keeps two."""

    @partial(helper, forceinline=True)
    def sum_tile(
        width: int, table: Pointer, rows: Pointer, weights: Pointer, ends: Pointer, segments: int, out: Pointer
    ) -> None:
        begin = 0
        for segment in range(segments):
            even = odd = splat(table, 0.0, lines)
            j, last = begin, int(np.intp(ends[segment])) - 1
            while j < last:
                even = even + splat(table, weights[j], lines) * load(table, rows[j] * width, lines)
                odd = odd + splat(table, weights[j + 1], lines) * load(table, rows[j + 1] * width, lines)
                j += 2
            if begin <= last:  # No processor can foresee whether an item is left over, so that is a factor of 0 or 1.
                weight = splat(table, weights[last], lines) * splat(table, last + 1 - j, lines)
                even = even + weight * load(table, rows[last] * width, lines)
            store(out, segment * width, even + odd)
            begin = last + 1

    return sum_tile


_sum_1, _sum_2 = map(_narrow_summer, (1, 2))
_sum_3, _sum_4, _sum_6 = map(_tile_summer, (3, 4, 6))


@row_loop
def sum_segments(
    width: int, table: Pointer, rows: Pointer, weights: Pointer, ends: Pointer, segments: int, out: Pointer
) -> None:
    """out[s] = Σ weights[j] table[rows[j]] over the items j of segment s, which stop before ends[s].

    The rank is cut into tiles of up to six cache lines, whose running sums fit in AVX2's registers.
    """
    column = 0
    while column < width:
        left = (width - column) // lanes(table)
        tile, tile_out = shift(table, column), shift(out, column)
        if left == 1:
            _sum_1(width, tile, rows, weights, ends, segments, tile_out)
            column += lanes(table)
        elif left == 2:
            _sum_2(width, tile, rows, weights, ends, segments, tile_out)
            column += 2 * lanes(table)
        elif left == 3 or left == 5:
            _sum_3(width, tile, rows, weights, ends, segments, tile_out)
            column += 3 * lanes(table)
        elif left == 4 or left == 7:
            _sum_4(width, tile, rows, weights, ends, segments, tile_out)
            column += 4 * lanes(table)
        else:
            _sum_6(width, tile, rows, weights, ends, segments, tile_out)
            column += 6 * lanes(table)


def _pair_summer(lines: int) -> Callable[..., Any]:
    @partial(helper, forceinline=True)
    def sum_tile(
        width: int, pool: Pointer, pairs: Pointer, weights: Pointer, ends: Pointer, segments: int, out: Pointer
    ) -> None:
        j = 0
        for segment in range(segments):
            total = splat(pool, 0.0, lines)
            end = int(np.intp(ends[segment]))
            while j < end:
                product = load(pool, pairs[2 * j] * width, lines) * load(pool, pairs[2 * j + 1] * width, lines)
                total = total + splat(pool, weights[j], lines) * product
                j += 1
            store(out, segment * width, total)

    return sum_tile


_pairs_1, _pairs_2, _pairs_3 = map(_pair_summer, (1, 2, 3))


@row_loop
def sum_pairs(
    width: int, pool: Pointer, pairs: Pointer, weights: Pointer, ends: Pointer, segments: int, out: Pointer
) -> None:
    """As `sum_segments`, of the product of each item's two rows, which never leaves the registers."""
    column = 0
    while column < width:
        left = (width - column) // lanes(pool)
        tile, tile_out = shift(pool, column), shift(out, column)
        if left == 1:
            _pairs_1(width, tile, pairs, weights, ends, segments, tile_out)
            column += lanes(pool)
        elif left == 2 or left == 4:
            _pairs_2(width, tile, pairs, weights, ends, segments, tile_out)
            column += 2 * lanes(pool)
        else:
            _pairs_3(width, tile, pairs, weights, ends, segments, tile_out)
            column += 3 * lanes(pool)

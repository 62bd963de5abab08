"""Loops that do nothing but one thing, to find how fast this processor can multiply and add, and fetch rows."""

import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from gpucp.backends.cpu.layout import Array
from gpucp.backends.cpu.threads import share_out
from gpucp.backends.cpu.vectors import LINE_BYTES, lanes, load, pointer, prefetch, splat, store
from gpucp.backends.cpu.workspace import aligned_zeros

_LINES, _TURNS = 6, 2_000_000  # As many independent sums as AVX2 has registers for.
_FETCHED_BYTES, _ROW_BYTES, _AHEAD = 2**28, 128, 16


@numba.njit(nogil=True)
def _multiply_and_add(numbers: Array, turns: int) -> None:
    total, scale = load(pointer(numbers), 0, _LINES), splat(pointer(numbers), numbers[-1], _LINES)
    for _ in range(turns):
        total = total * scale + scale
    store(pointer(numbers), 0, total)


@numba.njit(nogil=True)
def _add_rows(table: Array, rows: Array, ahead: int, out: Array) -> None:
    numbers, width, picks = pointer(table), table.shape[1], pointer(rows)
    a = b = c = d = splat(numbers, 0.0, 1)
    for j in range(0, len(rows) - _AHEAD - 3, 4):
        column = 0
        while column < width:
            if ahead:
                for k in range(4):
                    prefetch(numbers, picks[j + ahead + k] * width + column)
            a, b = a + load(numbers, picks[j] * width + column, 1), b + load(numbers, picks[j + 1] * width + column, 1)
            c = c + load(numbers, picks[j + 2] * width + column, 1)
            d = d + load(numbers, picks[j + 3] * width + column, 1)
            column += lanes(numbers)
    store(pointer(out), 0, a + b + c + d)


def multiply_adds(threads: int, rounds: int) -> float:
    """Per second, in float64."""
    per_turn = _LINES * LINE_BYTES // 8
    calls = [(np.full(4 * per_turn, 0.5), _TURNS) for _ in range(threads)]
    return threads * _TURNS * per_turn / _fastest(_multiply_and_add, calls, rounds)


def fetching_seconds(table: Array, rows: Array, threads: int, rounds: int) -> float:
    """To read these rows of `table` and do no more than add them, with or without prefetching."""
    parts = np.array_split(rows, threads)
    return min(_fastest(_add_rows, [(table, own, k, np.empty(64)) for own in parts], rounds) for k in (0, _AHEAD))


def bandwidth(table_bytes: int, threads: int, rounds: int, in_order: bool = False) -> float:
    """Bytes per second, in rows of rank 16 from a table that the threads share."""
    table = aligned_zeros((table_bytes // _ROW_BYTES, _ROW_BYTES // 8), np.float64)
    table += 1  # Untouched pages would all be one.
    count = max(_FETCHED_BYTES, table_bytes) // _ROW_BYTES
    picks = np.arange(count) if in_order else np.random.default_rng(0).integers(2**31, size=count)
    return count * _ROW_BYTES / fetching_seconds(table, (picks % len(table)).astype(np.uint32), threads, rounds)


def _fastest(loop: Callable[..., None], calls: list[tuple[Any, ...]], rounds: int) -> float:
    seconds = []
    for _ in range(rounds):
        began = time.perf_counter()
        share_out(loop, calls)
        seconds.append(time.perf_counter() - began)
    return min(seconds)

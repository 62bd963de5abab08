"""NumPy work on arrays as long as the tensor, in pieces that stay in cache and are shared among threads."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpucp.backends.cpu.threads import even_cuts, share_out

Outcome = TypeVar("Outcome")

PIECE = 2**16
_PROBES_PER_THREAD = 512  # Keys from which the threads' ranges are chosen.


def over_pieces(function: Callable[[slice], Outcome], count: int, threads: int) -> list[Outcome]:
    """Its outcome for each piece of `count` items, in order."""
    return over_each(function, [slice(first, min(first + PIECE, count)) for first in range(0, count, PIECE)], threads)


def over_each(function: Callable[[Any], Outcome], items: list[Any], threads: int) -> list[Outcome]:
    cuts = even_cuts(len(items), max(1, min(threads, len(items))))
    runs = share_out(lambda first, last: list(map(function, items[first:last])), list(pairwise(cuts)))
    return [outcome for run in runs for outcome in run]


def filled(function: Callable[[slice], NDArray[Any]], count: int, dtype: DTypeLike, threads: int) -> NDArray[Any]:
    array = np.empty(count, dtype)
    over_pieces(lambda piece: array.__setitem__(piece, function(piece)), count, threads)
    return array


def sorted_keys(keys: NDArray[np.int64], threads: int) -> NDArray[np.int64]:
    """It uses up `keys`. Each thread sorts one range of values, which it finds in every sorted piece."""
    threads = min(threads, len(keys) // PIECE)
    if threads < 2:
        keys.sort()
        return keys
    probes = np.sort(keys[np.random.default_rng(0).integers(len(keys), size=threads * _PROBES_PER_THREAD)])
    splitters = probes[_PROBES_PER_THREAD::_PROBES_PER_THREAD]

    def split(piece: slice) -> list[NDArray[np.int64]]:
        keys[piece].sort()
        return np.split(keys[piece], np.searchsorted(keys[piece], splitters))

    ranges = list(zip(*over_pieces(split, len(keys), threads), strict=True))
    ordered = np.empty_like(keys)
    places = np.split(ordered, np.cumsum([sum(map(len, runs)) for runs in ranges[:-1]]))
    share_out(lambda runs, out: np.concatenate(runs, out=out).sort(), list(zip(ranges, places, strict=True)))
    return ordered


def stable_order(keys_of: Callable[[slice], NDArray[Any]], count: int, bound: int, threads: int) -> NDArray[np.int64]:
    """A stable argsort of keys below `bound`. NumPy sorts plain integers many times faster than it argsorts them."""
    bits = count.bit_length()
    if bound.bit_length() + bits > 63:
        return np.argsort(filled(keys_of, count, np.int64, threads), kind="stable")

    def with_places(piece: slice) -> Any:
        return keys_of(piece).astype(np.int64) << bits | np.arange(piece.start, piece.stop)

    order = sorted_keys(filled(with_places, count, np.int64, threads), threads)
    over_pieces(lambda piece: np.bitwise_and(order[piece], (1 << bits) - 1, out=order[piece]), count, threads)
    return order


def row_counts(rows: NDArray[Any], length: int, threads: int) -> NDArray[np.int64]:
    """How often each number below `length` occurs. A thread has its own counts only where that costs little."""
    parts = np.array_split(rows, max(1, min(threads, len(rows) // (8 * length))))
    step = max(PIECE, 4 * length)  # `bincount` makes a 64-bit copy.

    def count(part: NDArray[Any]) -> Any:
        return sum(np.bincount(part[first : first + step], minlength=length) for first in range(0, len(part), step))

    counts: NDArray[np.int64] = np.sum(over_each(count, parts, threads), axis=0)
    return counts

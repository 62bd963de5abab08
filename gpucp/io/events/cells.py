"""Gathering rows with equal keys into cells, in memory that follows the cells.

A row's keys are packed into one integer, because NumPy sorts integers several times as fast as Polars groups by
several columns.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

FEWEST_WAITING = 2**21
_WIDEST_KEY = 2**31  # A key that spans more is packed by its rank.
_COMBINING: dict[str, np.ufunc] = {"min": np.minimum, "max": np.maximum, "any": np.maximum}


@dataclass(frozen=True)
class Cells:
    keys: list[Array]
    rows: Array  # How many each stands for.
    values: Array | None = None
    turns: Array | None = None  # For first and last: the number of the row that the value is from.

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, which: Array) -> Self:
        values, turns = (None if array is None else array[which] for array in (self.values, self.turns))
        return replace(self, keys=[key[which] for key in self.keys], rows=self.rows[which], values=values, turns=turns)


class Gatherer:
    """Rows wait until they outnumber the cells, so each is sorted about twice, however many there are."""

    def __init__(self, width: int, reduce: str) -> None:
        self._width, self._reduce = width, reduce
        self._pieces: list[Cells] = []
        self._waiting = self._gathered = 0

    def add(self, rows: Cells) -> None:
        self._pieces.append(replace(rows, keys=list(map(_narrowed, rows.keys))))
        self._waiting += len(rows)
        if self._waiting >= max(FEWEST_WAITING, self._gathered):
            self._pieces = [gathered(self.take_all(), self._reduce)]
            self._waiting, self._gathered = 0, len(self._pieces[0])

    def take_all(self) -> Cells:
        """All that was added, of which the latest rows aren't gathered yet. The gatherer is then empty."""
        pieces, self._pieces = self._pieces, []
        if not pieces:
            return Cells([np.empty(0, np.int64)] * self._width, np.empty(0, np.int64), np.empty(0), np.empty(0))
        keys = [np.concatenate([piece.keys[at] for piece in pieces]) for at in range(self._width)]
        rows, values, turns = (
            None if getattr(pieces[0], name) is None else np.concatenate([getattr(piece, name) for piece in pieces])
            for name in ("rows", "values", "turns")
        )
        assert rows is not None
        return Cells(keys, rows, values, turns)


def gathered(cells: Cells, reduce: str) -> Cells:
    """Each combination of keys once, in order."""
    if not len(cells):
        return cells
    if cells.values is None and (counted := _counted(cells)) is not None:
        return counted
    order, starts = _sorted_runs(*packed(cells.keys))
    firsts, rows = order[starts], np.add.reduceat(cells.rows[order], starts)
    values = turns = None
    if cells.values is not None and cells.turns is not None:
        ordered = cells.turns[order]
        turns = (np.minimum if reduce == "first" else np.maximum).reduceat(ordered, starts)
        values = cells.values[order[ordered == np.repeat(turns, np.diff(starts, append=len(order)))]]
    elif cells.values is not None:
        with np.errstate(over="ignore", invalid="ignore"):  # The tensor names the cell whose sum overflows.
            values = _COMBINING.get(reduce, np.add).reduceat(cells.values[order], starts)
    return Cells([key[firsts] for key in cells.keys], rows, values, turns)


def _counted(cells: Cells) -> Cells | None:
    """Where only the rows count, the packed keys are sorted alone and unpacked again. None if they won't unpack."""
    ends = [(int(key.min()), int(key.max())) for key in cells.keys]
    sizes = [high - low + 1 for low, high in ends]
    if max(sizes) > _WIDEST_KEY or math.prod(sizes) >= 2**63:
        return None
    whole, several = packed(cells.keys)[0], np.flatnonzero(cells.rows > 1)
    repeated = whole[several]
    whole.sort()
    starts = _run_starts(whole)
    distinct, rows = whole[starts], np.diff(starts, append=len(whole))
    np.add.at(rows, np.searchsorted(distinct, repeated), cells.rows[several] - 1)
    keys = []
    for key, (low, _), size in reversed(list(zip(cells.keys, ends, sizes, strict=True))):
        rest = distinct // size
        keys.append((distinct - rest * size + low).astype(key.dtype))
        distinct = rest
    return Cells(keys[::-1], rows)


def ranked(keys: Array) -> tuple[Array, Array]:
    """The distinct keys in order, and the place of each key among them."""
    if not len(keys) or (span := int(keys.max()) - (low := int(keys.min())) + 1) > 4 * len(keys):
        return np.unique(keys.astype(np.int64), return_inverse=True)
    offsets = np.subtract(keys, low, dtype=np.int64)
    present = np.zeros(span, bool)
    present[offsets] = True
    return np.flatnonzero(present) + low, _narrowed(np.cumsum(present) - 1)[offsets]


def packed(keys: Sequence[Array]) -> tuple[Array, int]:
    """One integer for each row that sorts as its keys do, and a bound on those integers."""
    whole, span = np.zeros(len(keys[0]), np.int64), 1
    for key in keys if len(whole) else ():
        low = int(key.min())
        if (size := int(key.max()) - low + 1) > _WIDEST_KEY:
            distinct, key = ranked(key)
            low, size = 0, len(distinct)
        if span * size >= 2**63:
            distinct, ranks = ranked(whole)
            whole, span = ranks.astype(np.int64), len(distinct)
        whole *= size
        whole -= low  # Should this wrap around, the next line wraps back.
        whole += key
        span *= size
    return whole, span


def _sorted_runs(keys: Array, span: int) -> tuple[Array, Array]:
    """The order that sorts `keys`, and where in it each distinct key starts.

    A plain sort is so much faster than argsort that it pays to put each position beside its key. What of the key
    has no room there is sorted in a second round, as in a radix sort.
    """
    bits = len(keys).bit_length()
    order = None
    for shift in range(0, span.bit_length(), 63 - bits):
        moves = (keys >> shift) & (2 ** (63 - bits) - 1)
        moves <<= bits
        moves |= np.arange(len(keys))
        moves.sort()
        moves &= 2**bits - 1
        keys, order = keys.take(moves), moves if order is None else order.take(moves)
    assert order is not None
    return order, _run_starts(keys)


def _run_starts(keys: Array) -> Array:
    return np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))


def _narrowed(keys: Array) -> Array:
    low, high = int(keys.min()), int(keys.max())
    limits = (np.iinfo(kind) for kind in ("int8", "int16", "int32", "int64"))
    return keys.astype(next(own.dtype for own in limits if own.min <= low and high <= own.max), copy=False)

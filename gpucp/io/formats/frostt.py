"""FROSTT text: one entry a line, its indices and then its value. Some programs put the sizes above them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.base import warn
from gpucp.io.formats.assembly import Entries, Header, assemble
from gpucp.io.formats.delimiters import find_separator, take_names, with_decimal_points
from gpucp.io.formats.entries import Layout, read_entries
from gpucp.io.formats.lines import Line, Lines, Piece
from gpucp.io.formats.partition import own_body
from gpucp.io.request import Request
from gpucp.parallel import Processes
from gpucp.tensor import SparseTensor

_SAMPLE = 2048
_SHARE_OF_ONES = 0.6  # With so many, the values are counts.
_MANY_COLLISIONS = 20  # If chance would give so many and there are none, each cell is listed once by design.


def read_frostt(request: Request, lines: Lines) -> SparseTensor:
    find_separator(lines)
    modes = len(request.shape) if request.shape else None
    names = take_names(lines, modes, gaps=request.unlisted == "missing")
    if (first := lines.peek()) is None:
        return assemble(request, Header(), [])
    if request.unlisted == "missing" and _starts_with_empty_value(lines, first, names):
        layout = Layout(first.checked_order(len(first.fields)), "an entry has", separator=lines.separator)
        return assemble(request, Header(names=names), read_entries(request, _body(request, lines), layout))
    if modes and _lines_have(lines, modes):
        layout = Layout(modes, "the shape calls for", valued=False, separator=lines.separator)
        return assemble(request, Header(names=names), read_entries(request, _body(request, lines), layout))
    if header := _size_header(lines, first):
        valued = not (header.shape and _lines_have(lines, len(header.shape)))
        return read_declared(request, lines, replace(header, names=names), valued=valued)
    return _read_undeclared(request, lines, first, names)


def read_declared(request: Request, lines: Lines, header: Header, *, valued: bool = True) -> SparseTensor:
    """The entries that follow a header with a shape."""
    layout = Layout(len(header.shape or ()), f"{header.place} calls for", valued, lines.separator)
    return assemble(request, header, read_entries(request, _body(request, lines), layout))


def _read_undeclared(request: Request, lines: Lines, first: Line, names: list[str] | None) -> SparseTensor:
    if len(first.fields) < 3:
        table = " ('gpucp build' reads tables of events)" if set(",;|{") & set(first.text) else ""
        pairs = " (pairs without values need shape, or --shape)" if len(first.fields) == 2 and first.is_whole else ""
        first.expected(
            "two or more indices and a value, separated by spaces, tabs or commas, or a keyword such as sptensor or "
            f"ktensor{pairs or table}"
        )
    layout = Layout(first.checked_order(len(first.fields) - 1), f"line {first.number} has", separator=lines.separator)
    parts = read_entries(request, _body(request, lines), layout)
    speaks = request.processes.number == 0
    if first.is_whole and _describes_the_rest(first, parts, request.processes) and speaks:
        warn(
            f"{request.path}, line {first.number}: this is read as an entry, but it could be the shape and the number "
            "of entries. If so, put a # before it, and pass shape (--shape)."
        )
    if first.is_whole and lines.separator and lines.ends_in_separator(first) and speaks:
        warn(f"{request.path}, line {first.number}: the last column is empty, so the one before is read as the values.")
    last = LastField.of(parts) if speaks and not request.shape and not names else None
    tensor = assemble(request, Header(names=names), parts)
    if last and last.looks_like_index(tensor):
        warn(
            f"{request.path}: the last field is read as the value, but it looks like one more index. If the file has "
            f"no values, pass shape (--shape) with {layout.fields} lengths. With {layout.order}, this warning goes."
        )
    return tensor


def _body(request: Request, lines: Lines) -> Iterator[Piece]:
    pieces = own_body(lines, request.processes)
    return with_decimal_points(request.path, pieces) if lines.decimal == "," else pieces


def _lines_have(lines: Lines, fields: int) -> bool:
    """Whether the next lines, of which there is at least one, have so many fields."""
    return {len(line.fields) for skip in range(3) if (line := lines.peek(skip))} == {fields}


def _starts_with_empty_value(lines: Lines, first: Line, names: list[str] | None) -> bool:
    """Then the first line is no size header, and has a field less than the first whole entry."""
    if len(first.fields) < 2 or not lines.ends_in_separator(first):
        return False
    if names:
        return len(first.fields) == len(names)
    widths = (len(line.fields) for skip in range(_SAMPLE) if (line := lines.peek(skip)))
    return next((width for width in widths if width != len(first.fields)), 0) == len(first.fields) + 1


def _size_header(lines: Lines, first: Line) -> Header | None:
    """A header's lines are whole numbers, and have fewer fields than an entry. None if there is no header."""
    if not first.is_whole or not (second := lines.peek(1)):
        return None
    numbers, place = list(map(int, first.fields)), f"the header (from line {first.number})"
    if len(numbers) == 1 and numbers[0] > 1:
        shape, _ = lines.take_shape()
        counted = (line := lines.peek()) and len(line.fields) == 1
        return Header(shape, lines.take_number("the number of entries")[0] if counted else None, place=place)
    if len(numbers) == 2 and len(second.fields) == numbers[0] and not _matrix_entries_follow(lines):
        order, count = numbers
        lines.take("the header").checked_order(order)
        return Header(lines.take("the header").shape(order), count, place=place)
    if len(numbers) > 1 and len(second.fields) == len(numbers) + 1 and min(numbers) > 0:
        shape = lines.take("the header").checked_shape(numbers)
        return Header(shape, place=f"the header (line {first.number}, which has no value)")
    return None


def _matrix_entries_follow(lines: Lines) -> bool:
    """Then a first line of "3 5" is the shape of a matrix, not an order and a count."""
    return all((line := lines.peek(skip)) and len(line.fields) == 3 for skip in (1, 2))


def _describes_the_rest(first: Line, parts: list[Entries], processes: Processes) -> bool:
    *corner, count = map(int, first.fields)
    if not count or count != sum(processes.gather(sum(len(part.values) for part in parts))) - 1:
        return False
    return all(processes.gather(all((part.indices <= corner).all() for part in parts)))


@dataclass(frozen=True)
class LastField:
    """Tells a list without values, such as a knowledge graph, whose last index was taken for one.

    This is what is kept of the lines, which are freed as the tensor is made.
    """

    first_rows: NDArray[Any]  # With the indices before it.
    sample: NDArray[np.float64]  # From all over the file.
    largest: float
    nonzeros: int

    @classmethod
    def of(cls, parts: list[Entries]) -> "LastField | None":
        """None if it can't be an index."""
        step = 1 + sum(len(part.values) for part in parts) // _SAMPLE
        sample = np.concatenate([np.empty(0), *(part.values[::step] for part in parts)])
        if np.count_nonzero(sample == 1) >= _SHARE_OF_ONES * len(sample):
            return None
        if sample.min() < 0 or sample.min() == sample.max() or (sample != np.floor(sample)).any():
            return None
        return cls(
            np.column_stack([parts[0].indices[:_SAMPLE], parts[0].values[:_SAMPLE]]),
            np.sort(sample),
            max(float(part.values.max()) for part in parts),
            sum(int(np.count_nonzero(part.values != 0)) for part in parts),
        )

    def looks_like_index(self, tensor: SparseTensor) -> bool:
        if self.nonzeros > tensor.nnz:
            return self._tells_lines_apart() or self._is_spread_like_index(tensor.shape)
        collisions = self.nonzeros**2 // (2 * math.prod(tensor.shape))
        return collisions < _MANY_COLLISIONS and self._is_spread_like_index(tensor.shape)

    def _tells_lines_apart(self) -> bool:
        """Cells come again and again, but whole lines don't. Counts that are to be summed would."""
        cells, lines = (len(rows) - len(np.unique(rows, axis=0)) for rows in (self.first_rows[:, :-1], self.first_rows))
        return cells >= 5 and lines <= cells // 50

    def _is_spread_like_index(self, shape: tuple[int, ...]) -> bool:
        """It ends where one of the modes does, or is even over its range. Counts crowd at the low end."""
        low, middle, high = (self.sample[len(self.sample) * quarter // 4] / self.largest for quarter in (1, 2, 3))
        as_a_mode = any(abs(self.largest - length) <= length / 10 for length in shape)
        least_middle = max(0.05, 4 / self.largest, min(0.25, 12 / self.largest))  # Counts may end there by chance.
        if as_a_mode and self.largest >= 10 and middle >= least_middle:
            return True
        even = len(self.sample) >= 20 and 0.1 <= low <= 0.45 and 0.55 <= high <= 0.92
        return bool(even and self.largest > 100)  # Marks and percentages can be even too.

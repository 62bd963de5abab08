"""FROSTT text: one entry a line, its indices and then its value. Some programs put the sizes above them."""

from collections.abc import Iterator
from dataclasses import replace

from gpucp.base import warn
from gpucp.io.assembly import Entries, Header, assemble
from gpucp.io.delimiters import find_separator, take_names, with_decimal_points
from gpucp.io.entries import Layout, read_entries
from gpucp.io.lines import Line, Lines, Piece
from gpucp.io.partition import own_body
from gpucp.io.request import Request
from gpucp.io.valueless import LastField
from gpucp.parallel import Processes
from gpucp.tensor import SparseTensor


def read_frostt(request: Request, lines: Lines) -> SparseTensor:
    find_separator(lines)
    modes = len(request.shape) if request.shape else None
    names = take_names(lines, modes)
    if (first := lines.peek()) is None:
        return assemble(request, Header(), [])
    if modes and _lines_have(lines, modes):
        layout = Layout(modes, "the shape calls for", valued=False, separator=lines.separator)
        return assemble(request, Header(names=names), read_entries(request.path, _body(request, lines), layout))
    if header := _size_header(lines, first):
        valued = not (header.shape and _lines_have(lines, len(header.shape)))
        return read_declared(request, lines, replace(header, names=names), valued=valued)
    return _read_undeclared(request, lines, first, names)


def read_declared(request: Request, lines: Lines, header: Header, *, valued: bool = True) -> SparseTensor:
    """The entries that follow a header with a shape."""
    layout = Layout(len(header.shape or ()), f"{header.place} calls for", valued, lines.separator)
    return assemble(request, header, read_entries(request.path, _body(request, lines), layout))


def _read_undeclared(request: Request, lines: Lines, first: Line, names: list[str] | None) -> SparseTensor:
    if len(first.fields) < 3:
        table = " ('gpucp build' reads tables of events)" if set(",;|{") & set(first.text) else ""
        pairs = " (pairs without values need shape, or --shape)" if len(first.fields) == 2 and first.is_whole else ""
        first.expected(
            "two or more indices and a value, separated by spaces, tabs or commas, or a keyword such as sptensor or "
            f"ktensor{pairs or table}"
        )
    layout = Layout(first.checked_order(len(first.fields) - 1), f"line {first.number} has", separator=lines.separator)
    parts = read_entries(request.path, _body(request, lines), layout)
    speaks = request.processes.number == 0
    if first.is_whole and _describes_the_rest(first, parts, request.processes) and speaks:
        warn(
            f"{request.path}, line {first.number}: this is read as an entry, but it could be the shape and the number "
            "of entries. If so, put a # before it, and pass shape (--shape)."
        )
    if first.is_whole and lines.separator and first.text.rstrip(' "').endswith(lines.separator) and speaks:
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

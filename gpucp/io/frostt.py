"""FROSTT text: one entry a line, its indices and then its value. Some programs put the sizes above them."""

from gpucp.io.assembly import Entries, Header, assemble
from gpucp.io.entries import Layout, read_entries
from gpucp.io.lines import Line, Lines
from gpucp.io.messages import warn
from gpucp.io.request import Request
from gpucp.io.shares import own_body
from gpucp.processes import Processes
from gpucp.tensor import SparseTensor


def read_frostt(request: Request, lines: Lines, first: Line) -> SparseTensor:
    if header := _size_header(lines, first):
        return read_declared(request, lines, header)
    if len(first.fields) < 3:
        table = " ('gpucp build' reads tables of events)" if set(",;|{") & set(first.text) else ""
        first.expected(
            "two or more indices and a value, separated by spaces or tabs, or a keyword such as sptensor or ktensor"
            + table
        )
    layout = Layout(first.checked_order(len(first.fields) - 1), f"line {first.number} has")
    parts = read_entries(request.path, own_body(lines, request.processes), layout)
    if first.is_whole and _describes_the_rest(first, parts, request.processes) and request.processes.number == 0:
        warn(
            f"{request.path}, line {first.number}: this is read as an entry, but it could be the shape and the number "
            "of entries. If so, put a # before it, and pass shape (--shape)."
        )
    return assemble(request, Header(), parts)


def read_declared(request: Request, lines: Lines, header: Header) -> SparseTensor:
    """The entries that follow a header with a shape."""
    layout = Layout(len(header.shape or ()), f"{header.place} calls for")
    return assemble(request, header, read_entries(request.path, own_body(lines, request.processes), layout))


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

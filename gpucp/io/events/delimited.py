"""CSV and its kin: finding the header and the separator, and reading the rows below."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from gpucp.errors import InputError
from gpucp.io.events.batches import Batch, Origin, Request
from gpucp.io.events.blocks import Block
from gpucp.io.events.names import bare, folded, positions
from gpucp.io.events.options import option
from gpucp.io.events.records import Layout, Records, parsed, quoted_records, split_fields, without_gaps

_SEPARATORS = ",\t;|"
_TOP_LINES = 100  # The header is among these.


@dataclass(frozen=True)
class _Header:
    names: Sequence[str]
    separator: str
    lines: int  # It and all that is above it.


def delimited_batches(first: Block, others: Iterator[Block], name: str, request: Request) -> Iterator[Batch]:
    top = [line.decode() for line in first.data.split(b"\n", _TOP_LINES)[:-1]]
    header = _header(top, request)
    origin = Origin(name, semicolons=header.separator == ";")
    layout = Layout(header.separator, header.names, _positions(header, origin, request))
    if any(line.strip() for line in top[: max(header.lines - 1, 0)]):
        request.remarks.note(f"The header of {name} is on line {header.lines}; the lines above it were skipped.")
    body = Block(first.line + header.lines, first.data.split(b"\n", header.lines)[-1])
    for records in quoted_records(chain([body], others), layout, origin):
        if records.data:
            batch = parsed(records, layout, origin, request.remarks)
            headers = _repeated_headers(records, batch, layout, header)
            yield without_gaps(records, batch, layout, headers, request.remarks)


def _header(top: list[str], request: Request) -> _Header:
    """The line and separator that give the most wanted names, and then the most fields; a title has few."""
    declared = re.fullmatch(r'"?sep=(.)"?', top[0].strip(" "))  # Excel's way to say it.
    separators = request.dialect.separator or (declared[1] if declared and declared[1].isascii() else _SEPARATORS)
    if (given := request.dialect.columns) is not None:
        widths = {mark: [len(split_fields(line, mark)) for line in top] for mark in separators}
        best = max(separators, key=lambda mark: (widths[mark].count(len(given)), sum(widths[mark])))
        return _Header(given, best, 1 if declared else 0)
    candidates = [
        _Header(split_fields(line, mark), mark, number) for number, line in enumerate(top, 1) for mark in separators
    ]
    wanted = set(map(bare, request.wanted))

    def merit(header: _Header) -> tuple[int, int]:
        names = set(map(bare, header.names))
        return len(wanted & names), sum(any(map(str.isalpha, name)) for name in names)

    best_header = max(candidates, key=merit)
    if merit(best_header)[0]:
        return best_header
    # Nothing matches. The first line that is as wide as most makes the most useful error.
    mark = max(separators, key=lambda mark: sum(len(each.names) for each in candidates if each.separator == mark))
    candidates = [each for each in candidates if each.separator == mark]
    usual = np.median([len(each.names) for each in candidates])
    return next(each for each in candidates if len(each.names) >= usual)


def _positions(header: _Header, origin: Origin, request: Request) -> dict[str, int]:
    try:
        return positions(request.wanted, header.names, origin.name)
    except InputError as error:
        if len(header.names) == 1:
            raise InputError(f"{error} Name the separator, as in {option('separator', ':')}.") from None
        if request.dialect.columns is None and any(re.fullmatch(r"[\d\s.:/T-]*\d", name) for name in header.names):
            raise InputError(
                f"{error} If the file has no header, name its columns with columns= (--columns)."
            ) from None
        raise


def _repeated_headers(records: Records, batch: Batch, layout: Layout, header: _Header) -> NDArray[np.bool_]:
    repeated = np.zeros(len(records.lines), bool)
    names = {name.strip() for name in header.names} - {""}
    spellings = {case(name) for name in names for case in (str, str.lower, str.upper, str.title)}
    spellings |= {padded for name in spellings for padded in (f" {name}", f"{name} ")} | set(header.names) - {""}
    suspects = next(iter(batch.rows.values())).is_in(list(spellings)).arg_true().to_numpy()
    expected = _spelled(header.names)
    for row, text in zip(suspects, records.texts(suspects, layout) if len(suspects) else [], strict=True):
        found = _spelled(split_fields(text, layout.separator))
        repeated[row] = found == expected
        # In a narrow table, a row of other columns' names may well be an event.
        if found != expected and len(set(found) & set(expected)) > max(2, len(expected) // 2):
            raise InputError(
                f"{batch.origin.place(records.lines[row])}: this is a second header, with other columns or another "
                "order than the first. Pass the two tables as separate files."
            )
    return repeated


def _spelled(names: Sequence[str]) -> list[str]:
    return [folded(name) for name in names if name.strip()]

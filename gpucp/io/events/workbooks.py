"""Excel and OpenDocument workbooks, through python-calamine."""

import datetime as dt
import io
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import polars as pl

from gpucp.base import InputError
from gpucp.io.events.batches import Batch, Origin, Request, WholeRows, first_line
from gpucp.io.events.names import bare, folded, matches, positions, shown, with_parts
from gpucp.io.events.options import option

_TOP_ROWS = 100  # The header is among these.
_BATCH_ROWS = 2**16

Row = Sequence[Any]


def is_workbook(start: bytes) -> bool:
    """The decompressor has taken off any zip archive that is just a container."""
    return start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def workbook_batches(file: io.BufferedReader, name: str, request: Request) -> Iterator[Batch]:
    sheet = _chosen_sheet(_sheets(file, name), name, request)
    origin = Origin(f"{name}, sheet {shown(sheet.name)}", unit="row")
    line, names = _header(sheet, request)
    found = positions(request.wanted, names, origin.name)
    if any(any(cell != "" for cell in row) for _, row in islice(_rows(sheet), max(line - 1, 0))):
        request.diagnostics.note(f"The header of {origin.name} is in row {line}; the rows above it were skipped.")
    events = _events(islice(_rows(sheet), line, None), names, origin, request)
    while rows := dict(islice(events, _BATCH_ROWS)):
        columns = {wanted: _column(list(rows.values()), at) for wanted, at in found.items()}
        yield Batch(columns, pl.Series(list(rows), dtype=pl.Int64), origin, partial(_whole_rows, rows, names))


def _sheets(file: io.BufferedReader, name: str) -> list[Any]:
    try:
        import python_calamine
    except ImportError:
        raise InputError(
            f"{name}: this is an Excel workbook, which needs the extra 'excel' (python-calamine). Run: "
            "pip install 'gpucp[excel]', or save the sheet as CSV."
        ) from None
    content = io.BytesIO(file.read())
    try:
        book = python_calamine.CalamineWorkbook.from_filelike(content)
        titles = [each.name for each in book.sheets_metadata if each.typ == python_calamine.SheetTypeEnum.WorkSheet]
        sheets = [book.get_sheet_by_name(title) for title in titles]
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":  # Rust's has no class here.
            raise
        raise InputError(f"{name}: can't be read as an Excel workbook: {first_line(error)}.") from None
    if filled := [sheet for sheet in sheets if sheet.start is not None]:
        return filled
    raise InputError(f"{name}: this workbook is empty.")


def _chosen_sheet(sheets: list[Any], name: str, request: Request) -> Any:
    """The one that is named, or else the one that has the wanted columns."""
    titles = [sheet.name for sheet in sheets]
    if (title := request.choice("sheet")) is not None and (named := matches(title, titles)):
        return sheets[named[0]]
    if request.dialect.sheet is not None:
        raise InputError(f"{name}: no sheet {title!r} has cells. The sheets are: {', '.join(map(shown, titles))}.")
    counts = [_wanted_among(_header(sheet, request)[1], request) for sheet in sheets]
    best = [sheet for sheet, count in zip(sheets, counts, strict=True) if count == max(counts)]
    if len(best) > 1 and max(counts) >= len(request.wanted):
        raise InputError(
            f"{name}: the sheets {', '.join(shown(sheet.name) for sheet in best)} all have those columns. Name one, as "
            f"in {option('sheet', best[0].name)}."
        )
    return best[0]


def _header(sheet: Any, request: Request) -> tuple[int, Sequence[str]]:
    if request.dialect.columns is not None:
        return 0, request.dialect.columns
    top = [(line, [_text(cell) or "" for cell in row]) for line, row in islice(_rows(sheet), _TOP_ROWS)]
    line, names = max(top, key=lambda each: (_wanted_among(each[1], request), sum(map(bool, each[1]))))
    if request.earlier.columns is not None and not _wanted_among(names, request):
        return 0, request.earlier.columns
    return line, names


def _wanted_among(names: Sequence[str], request: Request) -> int:
    return len(set(map(bare, with_parts(request.wanted))) & set(map(bare, names)))


def _rows(sheet: Any) -> Iterator[tuple[int, Row]]:
    """From the sheet's first row, and from the first column that holds anything."""
    return enumerate(sheet.iter_rows(), 1)


def _events(
    rows: Iterator[tuple[int, Row]], names: Sequence[str], origin: Origin, request: Request
) -> Iterator[tuple[int, Row]]:
    header = list(map(folded, names))
    for line, row in rows:
        if all(isinstance(cell, str) for cell in row):
            texts = list(map(folded, row))
            if texts == header or not any(texts):
                request.diagnostics.count("repeated_headers" if any(texts) else "empty_rows", [line], origin)
                continue
        yield line, row


def _whole_rows(rows: dict[int, Row], names: Sequence[str], lines: pl.Series) -> WholeRows:
    chosen = [rows[line] for line in lines]
    return [(name.strip(), _column(chosen, at)) for at, name in enumerate(names)]


def _column(rows: list[Row], at: int) -> pl.Series:
    return pl.Series([_text(row[at]) if at < len(row) else None for row in rows], dtype=pl.String)


def _text(cell: Any) -> str | None:
    """As a CSV file would hold it. A sheet stores every number as a float, and one column may have several types."""
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**63:
        return str(int(cell))
    if isinstance(cell, dt.timedelta):
        return _text(cell.total_seconds())
    return str(cell) or None

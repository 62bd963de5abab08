"""Splitting blocks of delimited text into rows and fields.

Polars does the splitting. It can't say how many fields a row had or which line it was on, so that is worked out here
from the separators alone. It also trips on quotes that don't follow RFC 4180; the `csv` module puts those right.
"""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gpucp.errors import InputError
from gpucp.io.events.batches import Batch, Origin, Remarks, WholeRows
from gpucp.io.events.blocks import Block, line_count
from gpucp.io.events.limits import LONGEST_LINE

_FEED, _QUOTE = ord("\n"), ord('"')
_SENTINEL = "\0"  # No block holds one.


@dataclass(frozen=True)
class Layout:
    separator: str
    names: Sequence[str]  # Of all columns.
    positions: Mapping[str, int]  # Of the wanted columns.
    quoted: bool = True

    @property
    def width(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class Records:
    """Whole rows, whose quotes follow the standard."""

    data: bytes
    lines: NDArray[Any]  # Where each row began in the file.
    fields: NDArray[Any]  # How many each has.

    def texts(self, rows: NDArray[Any], layout: Layout) -> list[str]:
        """Some rows as they were written."""
        codes = np.frombuffer(self.data, np.uint8)
        ends = np.flatnonzero((codes == _FEED) & ~_within_quotes(codes) if layout.quoted else codes == _FEED)
        return [self.data[ends[row - 1] + 1 if row else 0 : ends[row]].decode() for row in rows]


def split_fields(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=separator != " "), [])
    except csv.Error:
        return [line]


def quoted_records(blocks: Iterator[Block], layout: Layout, origin: Origin) -> Iterator[Records]:
    """A quoted field may hold line feeds, so a row may begin in one block and end in the next."""
    rest = Block(0, b"")
    for block in blocks:
        block = Block(rest.line, rest.data + block.data) if rest.data else block
        records, rest = (_standard if _quotes_are_standard(block.data, layout) else _repaired)(block, layout, origin)
        if len(rest.data) > LONGEST_LINE:
            break
        yield records
    if rest.data:
        raise _open_quote(origin, rest.line)


def measured(block: Block, layout: Layout) -> Records:
    separator = layout.separator.encode()
    if not (layout.quoted and b'"' in block.data):
        fields = _separators_by_line(np.frombuffer(block.data, np.uint8), ord(separator)) + 1
        return Records(block.data, np.arange(block.line, block.line + len(fields)), fields)
    marks = separator + b'\n"'
    skeleton = block.data.translate(None, bytes(set(range(256)) - set(marks))).replace(b'""', b"")
    row = separator * (layout.width - 1) + b"\n"
    if skeleton == row * (count := len(skeleton) // len(row)):
        return Records(block.data, np.arange(block.line, block.line + count), np.full(count, layout.width))
    codes = np.frombuffer(skeleton, np.uint8)
    outside = ~_within_quotes(codes) & (codes != _QUOTE)
    last_lines = np.flatnonzero(outside[codes == _FEED])
    fields = np.diff(np.flatnonzero(codes[outside] == _FEED), prepend=-1)
    return Records(block.data, block.line + np.concatenate([[0], last_lines + 1])[:-1], fields)


def _separators_by_line(codes: NDArray[np.uint8], separator: int) -> NDArray[Any]:
    """Counted as bits, 64 at a time. Unlike the methods of bytes, this lets the other threads run."""
    ends, bits = np.flatnonzero(codes == _FEED), np.packbits(codes == separator, bitorder="little")
    words = np.pad(bits, (0, -len(bits) % 8)).view("<u8")
    through_word = np.cumsum(np.bitwise_count(words), dtype=np.int64)[ends >> 6]
    after_end = np.bitwise_count(words[ends >> 6] >> (ends & 63).astype(np.uint64))
    return np.asarray(np.diff(through_word - after_end, prepend=0))


def parsed(records: Records, layout: Layout, origin: Origin, remarks: Remarks) -> Batch:
    beyond = [layout.width] if records.fields.max() > layout.width else []
    used = sorted({*layout.positions.values(), *beyond})
    # Under a header of our own, no row can be taken for one, and the first row doesn't decide the width.
    header = layout.separator.join(f"c{at}" for at in range(layout.width + len(beyond)))
    table = pl.read_csv(
        f"{header}\n".encode() + records.data,
        columns=used,
        separator=layout.separator,
        quote_char='"' if layout.quoted else None,
        infer_schema=False,
        null_values=[""] if b'"' in records.data else None,  # An empty field is missing, in quotes too.
        truncate_ragged_lines=True,
    )
    lines = pl.Series(records.lines, dtype=pl.Int64)
    if beyond:  # Such a value may have been pushed there by a separator within an earlier one.
        remarks.count("overfull_rows", lines.filter(table[f"c{layout.width}"].str.strip_chars() != ""), origin)
    rows = {name: table[f"c{at}"] for name, at in layout.positions.items()}
    return Batch(rows, lines, origin, partial(_whole_rows, records, layout, origin))


def _whole_rows(records: Records, layout: Layout, origin: Origin, lines: pl.Series) -> WholeRows:
    batch = parsed(records, replace(layout, positions={str(at): at for at in range(layout.width)}), origin, Remarks())
    chosen = np.searchsorted(records.lines, lines.to_numpy())
    return [
        (name.strip(), values.gather(chosen)) for name, values in zip(layout.names, batch.rows.values(), strict=True)
    ]


def _blank_rows(records: Records, batch: Batch, layout: Layout) -> NDArray[np.bool_]:
    """The rows with nothing in any field, wanted or not."""
    blank = np.zeros(len(records.lines), bool)
    suspects = pl.repeat(True, len(blank), eager=True)
    for values in batch.rows.values():
        suspects &= values.is_null() | values.str.starts_with(" ")
        if not suspects.any():
            return blank
    rows = suspects.arg_true().to_numpy()
    blank[rows] = [not text.strip(f'{layout.separator} \t"') for text in records.texts(rows, layout)]
    return blank


def without_gaps(records: Records, batch: Batch, layout: Layout, headers: NDArray[np.bool_], remarks: Remarks) -> Batch:
    """The rows that are events, with those that aren't and those of the wrong width counted."""
    blank = _blank_rows(records, batch, layout)
    events = ~(blank | headers)
    kinds = {
        "empty_rows": blank,
        "repeated_headers": headers,
        "short_rows": events & (records.fields < layout.width),
        "long_rows": events & (records.fields > layout.width),
    }
    for kind, mask in kinds.items():
        remarks.count(kind, pl.Series(records.lines[mask]), batch.origin)
    return batch.filter(pl.Series(events))


def _within_quotes(codes: NDArray[np.uint8]) -> NDArray[np.bool_]:
    return np.logical_xor.accumulate(codes == _QUOTE)


def _quotes_are_standard(data: bytes, layout: Layout) -> bool:
    """Every quote opens a field, closes one, or is doubled inside one."""
    if b'"' not in data:
        return True
    codes = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(codes == _QUOTE)
    borders = np.isin(np.arange(256), [ord(layout.separator), _FEED, _QUOTE])
    # Before the first byte, index -1 finds the line feed that ends the block.
    return bool(borders[codes[quotes[::2] - 1]].all() and borders[codes[quotes[1::2] + 1]].all())


def _standard(block: Block, layout: Layout, origin: Origin) -> tuple[Records, Block]:
    data = block.data
    if b'"' not in data or np.count_nonzero(np.frombuffer(data, np.uint8) == _QUOTE) % 2 == 0:
        return measured(block, layout), Block(0, b"")
    codes = np.frombuffer(data, np.uint8)
    end = int(np.flatnonzero((codes == _FEED) & ~_within_quotes(codes)).max(initial=-1)) + 1
    return measured(Block(block.line, data[:end]), layout), Block(block.line + line_count(data[:end]), data[end:])


def _repaired(block: Block, layout: Layout, origin: Origin) -> tuple[Records, Block]:
    """The rows written out again by the standard: an inch mark is then a character, a space beside a quote nothing."""
    lines = io.StringIO(block.data.decode(), newline="\n").readlines()
    dialect: dict[str, Any] = {"delimiter": layout.separator, "skipinitialspace": layout.separator != " "}
    reader, written = csv.reader([*lines, _SENTINEL], **dialect), io.StringIO()
    writer = csv.writer(written, delimiter=layout.separator, lineterminator="\n")
    at = 0
    try:
        for row in reader:
            if reader.line_num > len(lines):
                break
            if reader.line_num > at + 1:  # A quote that was left open has swallowed rows, unless it closes well.
                next(
                    csv.reader(
                        [line.rstrip(" \n") + "\n" for line in lines[at : reader.line_num]], strict=True, **dialect
                    )
                )
            writer.writerow(row)
            at = reader.line_num
    except csv.Error:
        raise _open_quote(origin, block.line + at) from None
    records = measured(Block(block.line, written.getvalue().encode()), layout)
    return records, Block(block.line + at, "".join(lines[at:]).encode())


def _open_quote(origin: Origin, line: int) -> InputError:
    return InputError(f"{origin.place(line)}: a quote opens in this row and isn't closed where a field ends.")

"""Splitting blocks of delimited text into rows and fields.

Polars does the splitting. It can't say how many fields a row had or which line it was on, so that is worked out here
from the separators alone.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gpucp.io.events.batches import Batch, Origin, WholeRows
from gpucp.io.events.blocks import LONGEST_LINE, Block, line_count
from gpucp.io.events.quotes import BLANKS, QuoteSniffer, standardized

_FEED, _QUOTE, _SPACE, _TAB = b'\n" \t'
_NOT_BY_CHANCE = 20  # Lines of one field that are as wide as rows.
_NOTHING = Block(0, b"")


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
    separators: NDArray[Any] | None = None  # Of each line, in quotes or not, if some row has several lines.
    unended: bool = False  # The file stops in the last row, without a line end.
    aligned: bool = False  # Runs of blanks were taken for single separators.
    unclosed: Sequence[int] = ()  # The lines whose quotes make no sense.

    @cached_property
    def ends(self) -> NDArray[Any]:
        feeds = np.flatnonzero(np.frombuffer(self.data, np.uint8) == _FEED)
        return np.asarray(feeds[np.append(self.lines[1:] - self.lines[0], len(feeds)) - 1])

    def texts(self, rows: NDArray[Any]) -> list[str]:
        """Some rows as they were written."""
        ends = self.ends if len(rows) else rows
        return [self.data[ends[row - 1] + 1 if row else 0 : ends[row]].decode() for row in rows.tolist()]

    def starting_with(self, signs: bytes) -> NDArray[Any]:
        if not any(sign in self.data for sign in signs):
            return np.empty(0, np.int64)
        firsts = np.frombuffer(self.data, np.uint8)[np.append(0, self.ends[:-1] + 1)]
        return np.flatnonzero(np.isin(firsts, list(signs)))


def quoted_records(
    blocks: Iterator[tuple[Block, bool]], layout: Layout, sniffer: QuoteSniffer, *, blanks: bool
) -> Iterator[tuple[Records, bool]]:
    """A quoted field may hold line feeds, so a row may begin in one block and end in the next."""
    rest = _NOTHING
    for block, final in blocks:
        block = block._replace(line=rest.line, data=rest.data + block.data) if rest.data else block
        if found := _standard(block, layout, sniffer, blanks=blanks, final=final):
            records, rest = found
        else:
            rows, rest, unclosed = standardized(block, sniffer, final=final)
            aligned = blanks and single_spaced(block.data, quoted=False) is not block.data
            records = replace(measured(rows, layout), aligned=aligned, unclosed=unclosed)
        yield replace(records, unended=block.unended), final


def single_spaced(data: bytes, *, quoted: bool) -> bytes:
    """With one space between fields, and none around a row. It is `data` itself if that was so already."""
    codes = np.frombuffer(data, np.uint8)
    blank = (codes == _SPACE) | (codes == _TAB) if b"\t" in data else codes == _SPACE
    if quoted:
        blank &= ~_within_quotes(codes)
    border = blank | (codes == _FEED)
    if not len(codes) or not (blank[0] or (blank[1:] & border[:-1]).any() or (blank[:-1] & border[1:]).any()):
        return np.where(blank, np.uint8(_SPACE), codes).tobytes() if b"\t" in data else data
    kept = ~(blank & np.append(True, border[:-1]))
    codes, blank = np.where(blank, np.uint8(_SPACE), codes)[kept], blank[kept]
    return bytes(codes[~(blank & np.append(codes[1:] == _FEED, True))])


def measured(block: Block, layout: Layout) -> Records:
    separator = layout.separator.encode()
    if not (layout.quoted and b'"' in block.data):
        fields = _separators_by_line(np.frombuffer(block.data, np.uint8), ord(separator)) + 1
        return Records(block.data, np.arange(block.line, block.line + len(fields)), fields, unended=block.unended)
    marks = separator + b'\n"'
    skeleton = block.data.translate(None, bytes(set(range(256)) - set(marks))).replace(b'""', b"")
    row = separator * (layout.width - 1) + b"\n"
    if skeleton == row * (count := len(skeleton) // len(row)):
        return Records(block.data, np.arange(block.line, block.line + count), np.full(count, layout.width))
    codes = np.frombuffer(skeleton, np.uint8)
    outside = ~_within_quotes(codes) & (codes != _QUOTE)
    last_lines = np.flatnonzero(outside[codes == _FEED])
    fields = np.diff(np.flatnonzero(codes[outside] == _FEED), prepend=-1)
    lines = block.line + np.concatenate([[0], last_lines + 1])[:-1]
    spanning = len(lines) and last_lines[-1] >= len(lines)
    return Records(block.data, lines, fields, _separators_by_line(codes, ord(separator)) if spanning else None)


def _separators_by_line(codes: NDArray[np.uint8], separator: int) -> NDArray[Any]:
    """Counted as bits, 64 at a time. Unlike the methods of bytes, this lets the other threads run."""
    ends, bits = np.flatnonzero(codes == _FEED), np.packbits(codes == separator, bitorder="little")
    words = np.pad(bits, (0, -len(bits) % 8)).view("<u8")
    through_word = np.cumsum(np.bitwise_count(words), dtype=np.int64)[ends >> 6]
    after_end = np.bitwise_count(words[ends >> 6] >> (ends & 63).astype(np.uint64))
    return np.asarray(np.diff(through_word - after_end, prepend=0))


def parsed(records: Records, layout: Layout, origin: Origin) -> tuple[Batch, NDArray[np.bool_]]:
    """The wanted columns, and which rows have a value just past the last column.

    Such a value may have been pushed there by a separator within an earlier one.
    """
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
    overfull = np.zeros(len(lines), bool)
    if beyond:
        overfull = (table[f"c{layout.width}"].str.strip_chars() != "").fill_null(False).to_numpy()
    rows = {name: table[f"c{at}"] for name, at in layout.positions.items()}
    return Batch(rows, lines, origin, partial(_whole_rows, records, layout, origin)), overfull


def _whole_rows(records: Records, layout: Layout, origin: Origin, lines: pl.Series) -> WholeRows:
    batch, _ = parsed(records, replace(layout, positions={str(at): at for at in range(layout.width)}), origin)
    chosen = np.searchsorted(records.lines, lines.to_numpy())
    return [(name.strip(), batch.rows[str(at)].gather(chosen)) for at, name in enumerate(layout.names)]


def blank_rows(records: Records, batch: Batch, layout: Layout) -> NDArray[np.bool_]:
    """The rows with nothing in any field, wanted or not."""
    blank = np.zeros(len(records.lines), bool)
    suspects = pl.repeat(True, len(blank), eager=True)
    for values in batch.rows.values():
        suspects &= values.is_null() | values.str.starts_with(" ")
        if not suspects.any():
            return blank
    rows = suspects.arg_true().to_numpy()
    blank[rows] = [not text.strip(f'{layout.separator} \t"') for text in records.texts(rows)]
    return blank


def _within_quotes(codes: NDArray[np.uint8]) -> NDArray[np.bool_]:
    return np.logical_xor.accumulate(codes == _QUOTE)


def _quotes_are_standard(codes: NDArray[np.uint8], quotes: NDArray[Any], separators: str) -> bool:
    """Every quote opens a field, closes one, or is doubled inside one."""
    borders = np.isin(np.arange(256), [*separators.encode(), _FEED, _QUOTE])
    # Before the first byte, index -1 finds the line feed that ends the block.
    return bool(borders[codes[quotes[::2] - 1]].all() and borders[codes[quotes[1::2] + 1]].all())


def _standard(
    block: Block, layout: Layout, sniffer: QuoteSniffer, *, blanks: bool, final: bool
) -> tuple[Records, Block] | None:
    """The whole rows and the rest of a block whose quotes can be taken as RFC 4180 has them."""
    data, rest, quoted = block.data, _NOTHING, b'"' in block.data
    codes = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(codes == _QUOTE) if quoted else np.empty(0, np.int64)
    if quoted and not _quotes_are_standard(codes, quotes, BLANKS if blanks else layout.separator):
        return None
    if len(quotes) % 2:
        end = _end_of_rows(data, quotes)
        if final or len(data) - end > LONGEST_LINE:
            return None
        data, rest = data[:end], Block(block.line + line_count(data[:end]), data[end:])
    spaced = single_spaced(data, quoted=quoted) if blanks else data
    records = replace(measured(Block(block.line, spaced), layout), aligned=spaced is not data)
    if quoted and data:
        if b"\\" in data and (records.fields != layout.width).any() and b'\\"' in data:
            return None
        if records.separators is not None and _swallows_rows(records, records.separators, layout, sniffer):
            return None
    return records, rest


def _end_of_rows(data: bytes, quotes: NDArray[Any]) -> int:
    """Just past the last line feed that is outside quotes."""
    end = data.rfind(b"\n", 0, quotes[-1])
    while end >= 0 and (before := int(np.searchsorted(quotes, end))) % 2:
        end = data.rfind(b"\n", 0, quotes[before - 1])
    return end + 1


def _swallows_rows(records: Records, separators: NDArray[Any], layout: Layout, sniffer: QuoteSniffer) -> bool:
    """Only a field whose lines are nearly all as wide as rows needs a closer look."""
    starts = records.lines - records.lines[0]
    spans = np.diff(starts, append=len(separators))
    as_wide = (separators >= sniffer.narrowest - 1) & (separators < layout.width)
    fitting = np.add.reduceat(as_wide, starts, dtype=np.int64)
    suspects = np.flatnonzero((fitting > 1) & (fitting >= 0.4 * spans))  # Every other line may be empty.
    if np.count_nonzero(spans > 1) > 2 * len(suspects) + 2:  # Among many, a few will by chance.
        suspects = suspects[fitting[suspects] >= _NOT_BY_CHANCE]
    if len(suspects):
        sniffer.look_at(records.data)
    rows = zip(records.texts(suspects), records.fields[suspects], records.lines[suspects], strict=True)
    return any(sniffer.swallows_rows(text, int(fields), int(line)) for text, fields, line in rows)

"""Parsing lines of numbers: fast where they are regular, with the line's number where they are wrong."""

import mmap
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gpucp.base import InputError
from gpucp.io.formats.assembly import Entries
from gpucp.io.formats.lines import COMMENT, PADDING, Piece
from gpucp.io.messages import counted, quoted
from gpucp.io.request import Request
from gpucp.tensor.sparse import NAN_ADVICE

_EXACT_IN_FLOAT = 2**53
_LEAST_MAPPED_BYTES = 2**18
_NO_VALUE = r"(?i)^([+-]?nan|n/?a|<na>|null|none|-)$"  # As NumPy, R, pandas and databases write it.
_WIDEST_TABLE = 2**12  # Beyond this, a column for each field costs more than it saves.


@dataclass(frozen=True)
class Layout:
    """What each line of entries holds."""

    order: int
    authority: str  # Where that is known from, as in "line 1 has".
    valued: bool = True  # If not, a line holds only indices, and stands for a 1.
    separator: str | None = None  # None is any run of white space.

    @property
    def fields(self) -> int:
        return self.order + self.valued


@dataclass(frozen=True)
class Values:
    """Numbers in the order of the file, and the lines that held them."""

    values: NDArray[np.float64]
    lines: NDArray[np.int64]
    per_line: NDArray[np.int64]

    def line_of(self, position: int) -> int:
        return int(self.lines[np.searchsorted(self.per_line.cumsum(), position, side="right")])


def read_entries(request: Request, pieces: Iterator[Piece], layout: Layout) -> list[Entries]:
    """Each piece is parsed while the next is read and unpacked. A missing cell's value is NaN."""
    path, gaps = request.path, request.unlisted == "missing"
    parts: list[Entries] = []

    def parse(first_line: int, text: str) -> None:
        if entries := _parse_regular(first_line, text, layout, gaps) or _parse_any(
            path, first_line, text, layout, gaps
        ):
            parts.append(Entries(_on_own_pages(entries.indices), _on_own_pages(entries.values), entries.lines))

    with ThreadPoolExecutor(1) as parser:
        piece = next(pieces, None)
        while piece:
            parsed = parser.submit(parse, *piece)
            try:
                piece = next(pieces, None)
            finally:
                parsed.result()  # Of two faults, the one earlier in the file is raised.
    return parts


def _on_own_pages(array: NDArray[Any]) -> NDArray[Any]:
    """A copy that goes back to the system when it is freed. Polars and `malloc` would hold on to the pieces' memory."""
    if array.nbytes < _LEAST_MAPPED_BYTES:
        return array
    copy = np.frombuffer(mmap.mmap(-1, array.nbytes, access=mmap.ACCESS_COPY), array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def read_values(path: Path, pieces: Iterator[Piece], count: int, authority: str, *, gaps: bool = False) -> Values:
    """Exactly `count` numbers, any number to a line. Memory follows the file, not what its header claims.

    With `gaps`, here and below, a value may be missing, and is then NaN.
    """
    parts = [Values(np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64))]
    missing = count
    for first_line, text in pieces:
        part = _parse_regular_values(first_line, text, gaps) or _parse_any_values(path, first_line, text, gaps)
        if len(part.values) > missing:
            raise InputError(f"{path}, line {part.line_of(missing)}: more values than the {count:,} that {authority}.")
        missing -= len(part.values)
        parts.append(part)
    if missing:
        raise InputError(
            f"{path}: {authority} {counted(count, 'value')}, but {count - missing:,} follow; the file is cut off or "
            "its header is wrong."
        )
    return Values(*(np.concatenate([getattr(part, name) for part in parts]) for name in vars(parts[0])))


def _unsound(values: NDArray[np.float64], gaps: bool) -> NDArray[np.bool_]:
    return np.isinf(values) if gaps else ~np.isfinite(values)


def _floats(texts: pl.Series, gaps: bool) -> tuple[pl.Series, NDArray[np.bool_]]:
    """And which of them are at fault."""
    numbers = texts.cast(pl.Float64, strict=False)
    if gaps and numbers.has_nulls():
        numbers = numbers.set(texts.str.contains(_NO_VALUE), np.nan)
    return numbers, numbers.is_null().to_numpy() | _unsound(numbers.to_numpy(), gaps)


def _parse_any_values(path: Path, first_line: int, text: str, gaps: bool) -> Values:
    lines, fields = _split(first_line, text)
    texts = fields.list.explode() if len(fields) else pl.Series(dtype=pl.String)
    numbers, bad = _floats(texts, gaps)
    parsed = Values(numbers.to_numpy(), lines, fields.list.len().to_numpy().astype(np.int64))
    if bad.any():
        at = int(bad.argmax())
        raise InputError(f"{path}, line {parsed.line_of(at)}: {_bad_value(texts[at], numbers[at])}.")
    return parsed


def _parse_regular(first_line: int, text: str, layout: Layout, gaps: bool) -> Entries | None:
    frame = _regular_table(text, [pl.Int32] * layout.order + [pl.Float64] * layout.valued, layout.separator)
    if frame is None:
        return None
    values = frame.to_series(layout.order).to_numpy() if layout.valued else np.ones(len(frame))
    if _unsound(values, gaps).any():
        return None
    return Entries(frame[:, : layout.order].to_numpy(order="c"), values, range(first_line, first_line + len(frame)))


def _parse_regular_values(first_line: int, text: str, gaps: bool) -> Values | None:
    text = text.replace(" \n", "\n")  # Tensor Toolbox ends each row with a space.
    width = len(text[: text.find("\n")].split())
    frame = _regular_table(text, [pl.Float64] * width) if 0 < width <= _WIDEST_TABLE else None
    if frame is None or _unsound(values := frame.to_numpy(order="c").ravel(), gaps).any():
        return None
    return Values(values, np.arange(first_line, first_line + len(frame)), np.full(len(frame), width))


def _regular_table(text: str, types: list[Any], separator: str | None = None) -> pl.DataFrame | None:
    """Lines with one separator, space or tab between plain numbers and nothing else; None for any other piece."""
    first = text[: text.index("\n")]
    separator = separator or ("\t" if "\t" in first else " ")
    if first.count(separator) != len(types) - 1:
        return None
    data, schema = text.encode(), {str(field): own for field, own in enumerate(types)}
    try:
        frame = pl.read_csv(data, has_header=False, separator=separator, schema=schema, quote_char=None)
    except pl.exceptions.PolarsError:
        return None
    # Polars forgives some blank lines and spare fields, which the count of separators and lines gives away.
    characters = np.frombuffer(data, np.uint8)
    lines, gaps = (np.count_nonzero(characters == ord(mark)) for mark in ("\n", separator))
    if len(frame) != lines or gaps != (len(types) - 1) * lines or any(frame.null_count().row(0)):
        return None
    return frame


def _split(first_line: int, text: str, separator: str | None = None) -> tuple[NDArray[np.int64], pl.Series]:
    """The number and the fields of each line that has any."""
    content = pl.col("text").str.replace(COMMENT, "")
    if separator is None:
        content = content.str.extract_all(r"[^\s\x{FEFF}]+")
    else:
        content = content.str.strip_chars_end(PADDING + separator).replace("", None).str.split(separator)
        content = content.list.eval(pl.element().str.strip_chars(PADDING))
    frame = pl.DataFrame({"text": text.split("\n")}).select(fields=content).with_row_index("line")
    frame = frame.filter(pl.col("fields").list.len() > 0)
    return frame["line"].to_numpy().astype(np.int64) + first_line, frame["fields"]


def _with_empty_values_named(text: str, layout: Layout) -> str:
    """Only a separator after the last index tells an empty value from a line that is cut off."""
    mark = re.escape(layout.separator or "\t")
    indices = rf"^(?=.*\d)((?:[^\n{mark}#]*{mark}){{{layout.order}}})"
    return re.sub(rf"{indices}[{PADDING}{mark}]*$", r"\1nan", text, flags=re.MULTILINE)


def _parse_any(path: Path, first_line: int, text: str, layout: Layout, gaps: bool) -> Entries | None:
    if gaps and layout.valued:
        text = _with_empty_values_named(text, layout)
    lines, fields = _split(first_line, text, layout.separator)
    if not len(lines):
        return None
    counts = fields.list.len().to_numpy()
    ragged = np.flatnonzero(counts != layout.fields)
    # What is wrong before the first ragged line is reported first: a title or a header is the likelier cause.
    sound = fields[: ragged[0]] if len(ragged) else fields
    columns = [sound.list.get(field) for field in range(layout.fields)]
    columns += [] if layout.valued else [pl.repeat("1", len(sound), eager=True)]
    entries = _numbers(path, columns, lines, gaps)
    if len(ragged):
        row = int(ragged[0])
        raise InputError(
            f"{path}, line {lines[row]}: {counted(counts[row], 'field')}, but {layout.authority} {layout.fields}; "
            f"the line is ragged or cut off: {quoted(' '.join(fields[row]))}."
        )
    return entries


def _numbers(path: Path, columns: list[pl.Series], lines: NDArray[Any], gaps: bool) -> Entries:
    *index_texts, value_text = columns
    indices = [_whole_numbers(column) for column in index_texts]
    values, unsound = _floats(value_text, gaps)
    bad = np.column_stack([*(column.is_null().to_numpy() for column in indices), unsound])
    if bad.any():
        row, field = map(int, np.unravel_index(bad.argmax(), bad.shape))
        found = columns[field][row]
        if field < len(indices):
            fault = f"index {quoted(found)} in mode {field} (field {field + 1}) is not a whole number, or is too large"
        else:
            fault = _bad_value(found, values[row]) + f". {NAN_ADVICE}" * bool(re.match(_NO_VALUE, found))
        raise InputError(f"{path}, line {lines[row]}: {fault}.")
    stacked = np.column_stack([column.to_numpy() for column in indices])
    narrow = stacked.min(initial=0) >= 0 and stacked.max(initial=0) < 2**31
    return Entries(stacked.astype(np.int32) if narrow else stacked, values.to_numpy(), lines)


def _whole_numbers(texts: pl.Series) -> pl.Series:
    """Null where a text is no whole number. `numpy.savetxt` and MATLAB write an index as 3.000e+00."""
    whole = texts.cast(pl.Int64, strict=False)
    if not whole.has_nulls():
        return whole
    real = pl.col("text").cast(pl.Float64, strict=False)
    exact = pl.when((real == real.floor()) & (real.abs() < _EXACT_IN_FLOAT)).then(real).cast(pl.Int64, strict=False)
    return pl.DataFrame({"text": texts, "whole": whole}).select(pl.coalesce("whole", exact)).to_series()


def _bad_value(text: str, number: float | None) -> str:
    return f"the value {quoted(text)} is {'not a number' if number is None else 'NaN or infinite'}"

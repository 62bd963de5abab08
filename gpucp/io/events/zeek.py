"""Zeek's tab-separated logs. Logs that were joined declare their fields again, and perhaps differently."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
import polars as pl

from gpucp.errors import InputError
from gpucp.io.events.batches import Batch, Origin, Request, WholeRows
from gpucp.io.events.blocks import Block, line_count
from gpucp.io.events.names import positions
from gpucp.io.events.records import Layout, measured, parsed, without_gaps

_DIRECTIVE = re.compile(rb"#(separator|set_separator|empty_field|unset_field|path|open|close|fields|types)\b.?(.*)\n")
_ESCAPES = re.compile(r"(?:\\x[0-9a-fA-F]{2})+|\\\\")


def is_zeek(start: bytes) -> bool:
    return start.startswith((b"#separator ", b"#fields\t"))


def zeek_batches(first: Block, others: Iterator[Block], name: str, request: Request) -> Iterator[Batch]:
    origin = Origin(name, time_unit="s")
    declared = {"separator": "\t", "unset_field": "-", "empty_field": "(empty)"}
    for piece in chain.from_iterable(map(_pieces, chain([first], others))):
        if directive := _DIRECTIVE.match(piece.data):
            declared[directive[1].decode()] = _unescaped(directive[2].decode().rstrip(" "))
            continue
        layout = _layout(declared, origin.place(piece.line), request)
        records = measured(piece, layout)
        batch = parsed(records, layout, origin, request.remarks)
        batch = without_gaps(records, batch, layout, np.zeros(len(records.lines), bool), request.remarks)
        absent = [declared["unset_field"], declared["empty_field"]]
        escapes = b"\\" in piece.data
        rows = {name: _values(values, absent, escapes) for name, values in batch.rows.items()}
        yield replace(batch, rows=rows, whole=partial(_whole_rows, batch, absent, escapes))


def _whole_rows(written: Batch, absent: Sequence[str], escapes: bool, lines: pl.Series) -> WholeRows:
    return [(name, _values(values, absent, escapes)) for name, values in written.whole(lines)]


def _pieces(block: Block) -> Iterator[Block]:
    """Each line that starts with '#' alone, and the runs of lines between those."""
    (line, data), start = block, 0
    while start < len(data):
        end = data.find(b"\n" if data.startswith(b"#", start) else b"\n#", start) + 1 or len(data)
        yield Block(line, piece := data[start:end])
        line, start = line + line_count(piece), end


def _layout(declared: dict[str, str], place: str, request: Request) -> Layout:
    separator = declared["separator"]
    if "fields" not in declared or len(separator.encode()) != 1:
        raise InputError(f"{place}: a Zeek log needs a #fields line and a separator of one byte above its first row.")
    names = declared["fields"].split(separator)
    return Layout(separator, names, positions(request.wanted, names, place), quoted=False)


def _values(values: pl.Series, absent: Sequence[str], escapes: bool) -> pl.Series:
    values = values.set(values.str.strip_chars_end(" ").is_in(absent).fill_null(False), None)
    if escapes and (escaped := values.filter(values.str.contains("\\", literal=True)).unique().to_list()):
        return values.replace(escaped, list(map(_unescaped, escaped)))
    return values


def _unescaped(text: str) -> str:
    """Bytes that aren't UTF-8 keep their escapes, so that they stay apart."""
    return _ESCAPES.sub(
        lambda run: (
            "\\" if run[0] == "\\\\" else bytes.fromhex(run[0].replace("\\x", "")).decode(errors="backslashreplace")
        ),
        text,
    )

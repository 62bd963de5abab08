"""Zeek's tab-separated logs. Logs that were joined declare their fields again, and perhaps differently."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
import polars as pl

from gpucp.base import InputError
from gpucp.io.events.batches import Batch, Origin, Request, WholeRows
from gpucp.io.events.blocks import Block, line_count
from gpucp.io.events.names import positions
from gpucp.io.events.records import Layout, Records, blank_rows, measured, parsed

_DIRECTIVE = re.compile(
    rb"#(separator|set_separator|empty_field|unset_field|path|open|close|fields|types)\b[\t -~]?(.*)\n"
)
_ESCAPES = re.compile(r"(?:\\x[0-9a-fA-F]{2})+|\\\\")


def is_zeek(start: bytes) -> bool:
    """A log that was pasted may have a few other lines above it."""
    return re.match(rb"(.*\n){0,20}?#(separator[ \t]+(\\x\w\w|\S)\s*\n#|fields\t)", start) is not None


def zeek_batches(first: Block, others: Iterator[Block], name: str, request: Request) -> Iterator[Batch]:
    origin, widths = Origin(name, time_unit="s"), Counter[bool]()
    declared = {"separator": "\t", "unset_field": "-", "empty_field": "(empty)"}
    for piece in chain.from_iterable(map(_pieces, chain([first], others))):
        if directive := _DIRECTIVE.match(piece.data):
            value = directive[2].decode()
            declared[directive[1].decode()] = _unescaped(value.strip(" \t") or value.strip(" ") or "\t")
            continue
        if declared["separator"].encode() not in piece.data and ("fields" not in declared or piece.data[:1] == b"#"):
            for number, line in enumerate(piece.data.split(b"\n")[:-1], piece.line):
                request.diagnostics.count("comments" if line.strip() else "empty_rows", [number], origin)
            continue
        layout = _layout(declared, origin.place(piece.line), request)
        records = measured(piece, layout)
        batch = _whole_events(records, layout, origin, request, widths)
        absent = [declared["unset_field"], declared["empty_field"]]
        escapes = b"\\" in piece.data
        rows = {name: _values(values, absent, escapes) for name, values in batch.rows.items()}
        yield replace(batch, rows=rows, whole=partial(_whole_rows, batch, absent, escapes))
    if widths[False] > max(widths[True], 1):
        raise InputError(
            f"{name}: most rows don't have the fields that #fields names; the first is at "
            f"{request.diagnostics.first_places['cut_rows']}."
        )


def _whole_events(records: Records, layout: Layout, origin: Origin, request: Request, widths: Counter[bool]) -> Batch:
    """Zeek writes every field and ends every line. Any other row was cut off, or has run into the next."""
    batch, overfull = parsed(records, layout, origin)
    blank = blank_rows(records, batch, layout)
    cut = ~blank & (overfull | (records.fields < layout.width))
    widths.update({False: int(np.count_nonzero(cut)), True: int(np.count_nonzero(~(cut | blank)))})
    if records.unended and layout.width - 1 in layout.positions.values():
        cut[-1] = not blank[-1]
    request.diagnostics.count("empty_rows", records.lines[blank], origin)
    request.diagnostics.count("cut_rows", records.lines[cut], origin)
    return batch.filter(pl.Series(~(blank | cut)))


def _whole_rows(written: Batch, absent: Sequence[str], escapes: bool, lines: pl.Series) -> WholeRows:
    return [(name, _values(values, absent, escapes)) for name, values in written.whole(lines)]


def _pieces(block: Block) -> Iterator[Block]:
    """Each line that starts with '#' alone, and the runs of lines between those."""
    line, data, start = block.line, block.data, 0
    while start < len(data):
        end = data.find(b"\n" if data.startswith(b"#", start) else b"\n#", start) + 1 or len(data)
        piece = data[start:end]
        # A log that was appended to one that had been cut off begins in the middle of a line.
        glued = piece.find(b"#separator", max(piece.rfind(b"\n", 0, -1), 0) + 1)
        if glued > 0 and re.fullmatch(rb"#separator[ \t]\\x\w\w *\n", piece[glued:]):
            yield Block(line, piece[:glued] + b"\n", unended=True)
            yield Block(line, piece[glued:])
        else:
            yield Block(line, piece, block.unended and end == len(data))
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

    def decoded(run: re.Match[str]) -> str:
        return "\\" if run[0] == "\\\\" else bytes.fromhex(run[0].replace("\\x", "")).decode(errors="backslashreplace")

    return _ESCAPES.sub(decoded, text)

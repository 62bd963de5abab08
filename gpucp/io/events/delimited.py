"""CSV and its kin: from blocks of text to batches of events."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, groupby

from gpucp.base import InputError
from gpucp.io.events.batches import Batch, Origin, Request
from gpucp.io.events.blocks import Block, flagging_last, line_count
from gpucp.io.events.headers import SPACED_TIME, Header
from gpucp.io.events.names import positions
from gpucp.io.events.options import option
from gpucp.io.events.quotes import BLANKS, QuoteSniffer, splitter
from gpucp.io.events.records import Layout, Records, measured, parsed, quoted_records, single_spaced
from gpucp.io.events.row_classification import RowClassifier
from gpucp.io.events.sniffing import find_header

_FIELDS = re.compile(rb"\n#Fields:.*")  # W3C logs declare them anew at each restart, and perhaps differently.
_OWN_SEPARATOR = "\0"  # Stands in for one that Polars can't split at. No block holds it.


def delimited_batches(first: Block, others: Iterator[Block], name: str, request: Request) -> Iterator[Batch]:
    if first.data.startswith(b"%%MatrixMarket"):
        raise InputError(
            f"{name}: this is a matrix in Matrix Market's format, whose line of sizes would pass for an event. Read it "
            "with read_tensor, or give it to 'gpucp fit' as it is."
        )
    if request.dialect.columns is not None or not _FIELDS.search(b"\n" + first.data[: 2**16]):
        yield from _table_batches(first, others, name, request)
        return
    for _, numbered in groupby(_sections(chain([first], others)), key=lambda each: each[0]):
        section = (block for _, block in numbered)
        start = next(section)
        if line_count(start.data) < 2 and (more := next(section, None)):
            start = more._replace(line=start.line, data=start.data + more.data)
        yield from _table_batches(start, section, name, request)


def _sections(blocks: Iterator[Block]) -> Iterator[tuple[int, Block]]:
    """Each piece with the number of its section, which goes up when the fields change."""
    section, fields = 0, None
    for block in blocks:
        line, start = block.line, 0
        for found in _FIELDS.finditer(b"\n" + block.data):
            if fields not in (None, found[0].strip()):
                if piece := block.data[start : found.start()]:
                    yield section, Block(line, piece)
                section, line, start = section + 1, line + line_count(piece), found.start()
            fields = found[0].strip()
        yield section, block._replace(line=line, data=block.data[start:])


def _table_batches(first: Block, others: Iterator[Block], name: str, request: Request) -> Iterator[Batch]:
    header = find_header(first.data, request)
    origin = Origin(name, semicolons=header.separator == ";")
    *above, body = first.data.split(b"\n", header.lines)
    if header.line:
        if first.line > 1 and header.comments:  # The comments that announced it are in the section above.
            header = replace(header, comments=replace(header.comments, opening=("#",)))
        header = replace(header, line=header.line + first.line - 1)
    layout = _layout(header, origin, request)
    _note_top_lines(header, above, first.line, origin, request)
    blocks = flagging_last(chain([first._replace(line=first.line + header.lines, data=body)], others))
    classifier = RowClassifier(header, layout, request)
    for records, final in _records(blocks, header, layout, origin, request):
        if records.data:
            batch, overfull = parsed(records, layout, origin)
            yield classifier.events(records, batch, overfull, final=final)


def _note_top_lines(header: Header, above: list[bytes], first: int, origin: Origin, request: Request) -> None:
    note = request.diagnostics.note
    if not header.line:
        marked = [number for number, line in enumerate(above, first) if line.startswith((b"#", b"%", b"//"))]
        request.diagnostics.count("comments", marked, origin)
        if header.replaced:
            note(f"Line {header.lines} of {origin.name} is a header; columns= took its place.")
    elif any(line.strip() for line in above[: header.line - first]):
        note(f"The header of {origin.name} is on line {header.line}; the lines above it were skipped.")
    if header.unnamed_end:
        request.diagnostics.warn(
            f"The rows of {origin.name} have a field more than its header. That was taken to be the text at their end."
        )
    if header.row_names:
        note(f"The rows of {origin.name} begin with row names, for which its header has no name.")


def _layout(header: Header, origin: Origin, request: Request) -> Layout:
    separator, found = header.separator, _positions(header, origin, request)
    if header.free_end or (len(separator) > 1 and separator != BLANKS):
        return Layout(_OWN_SEPARATOR, header.names, found, quoted=False)
    return Layout(separator[0], header.names, found, quoted=request.choice("quoting") != "none")


def _positions(header: Header, origin: Origin, request: Request) -> dict[str, int]:
    try:
        return positions(request.wanted, header.names, origin.name)
    except InputError as error:
        if len(header.names) == 1:
            raise InputError(f"{error} Name the separator, as in {option('separator', ':')}.") from None
        if header.line and any(re.fullmatch(r"[\d\s.:/T-]*\d", name) for name in header.names):
            raise InputError(
                f"{error} If the file has no header, name its columns with columns= (--columns)."
            ) from None
        raise


def _records(
    blocks: Iterator[tuple[Block, bool]], header: Header, layout: Layout, origin: Origin, request: Request
) -> Iterator[tuple[Records, bool]]:
    rewritten = ((block._replace(data=_rewritten(block.data, header, layout)), final) for block, final in blocks)
    if not layout.quoted:
        for block, final in rewritten:
            blanks = layout.separator == " " != header.separator
            data = single_spaced(block.data, quoted=False) if blanks else block.data
            yield replace(measured(block._replace(data=data), layout), aligned=data is not block.data), final
        return
    trusting = request.choice("quoting") == "csv"
    sniffer = QuoteSniffer(header.separator, layout.width, origin, trusting=trusting, by_program=header.quoted)
    yield from quoted_records(rewritten, layout, sniffer, blanks=header.separator == BLANKS)
    if sniffer.is_in_doubt:
        request.diagnostics.warn(
            f"{origin.place(sniffer.doubtful[0])}: a quoted field runs over several lines, each as wide as a row. If "
            f"they are rows, pass {option('quoting', 'none')}."
        )


def _free_fields(line: str, header: Header) -> list[str]:
    """The last takes the rest of the line."""
    last, split = len(header.names) - 1, splitter(header.separator)
    fields = line.split(None if header.separator == BLANKS else header.separator, last)
    if '"' in line and any(field.startswith('"') for field in fields):
        fields = split.fields(line)
        fields[last:] = [split.separator.join(fields[last:])] if len(fields) > last else []
    return fields


def _rewritten(data: bytes, header: Header, layout: Layout) -> bytes:
    """With fields that one byte parts, line for line."""
    separator, own = header.separator.encode(), _OWN_SEPARATOR.encode()
    if header.spaced_times:
        data = SPACED_TIME.sub(r'"\1"', data.decode()).encode()
    if header.free_end:
        lines = data.decode().split("\n")
        return "\n".join(_OWN_SEPARATOR.join(_free_fields(line, header)) for line in lines).encode()
    return data.replace(separator, own) if layout.separator == _OWN_SEPARATOR else data

"""From what the user passed to batches of rows: finding the files, and choosing a reader by their content."""

import glob
import io
import os
import sys
import tempfile
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import polars as pl

from gpucp.base import InputError
from gpucp.io.compression import on_disk, unpacked
from gpucp.io.events.batches import Batch, Origin, Request, first_line
from gpucp.io.events.blocks import Block, blocks, utf8_chunks
from gpucp.io.events.delimited import delimited_batches
from gpucp.io.events.frames import is_table, rereadable, table_batches
from gpucp.io.events.json_files import JsonReader, is_json, is_json_array, object_lines
from gpucp.io.events.names import joined_parts
from gpucp.io.events.values import as_text, trimmed
from gpucp.io.events.workbooks import is_workbook, workbook_batches
from gpucp.io.events.zeek import is_zeek, zeek_batches
from gpucp.io.paths import as_path, reading

_ENOUGH_TO_FIND_A_HEADER = 2**16


@dataclass(frozen=True)
class Source:
    name: str
    content: Any  # A path or a table. Either can be read more than once.


def find_sources(given: Any, cleanup: ExitStack) -> list[Source]:
    single = isinstance(given, str | bytes | os.PathLike) or is_table(given) or hasattr(given, "read")
    items = [given] if single or not isinstance(given, Iterable) else list(given)
    if not items:
        raise InputError("There is nothing to read: the list of sources is empty.")
    return [
        source
        for number, item in enumerate(items, 1)
        for source in _sources(item, "the table" if single else f"table {number}", cleanup)
    ]


def matching_paths(pattern: str | os.PathLike[str]) -> list[Path]:
    """A file that exists under that very name isn't a pattern."""
    path = as_path(pattern)
    if os.path.lexists(path) or not any(sign in str(path) for sign in "*?["):
        return [path]
    found = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207 (Path.glob takes no absolute pattern.)
    if files := [Path(name) for name in found if not Path(name).is_dir()]:
        return files
    raise InputError(f"{path}: no file matches this pattern.")


def read_ahead(sources: list[Source], request: Request) -> Generator[Batch, None, None]:
    """The batches of all sources. The next is being read while the caller works on one."""
    with closing(_batches(sources, request)) as batches, ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = reader.submit(next, batches, None)
            yield batch


def _sources(item: Any, table_name: str, cleanup: ExitStack) -> list[Source]:
    if isinstance(item, str) and item == "-":
        return [_spooled(sys.stdin.buffer, "standard input", cleanup)]
    if isinstance(item, str | os.PathLike):
        return [_file(path, cleanup) for path in matching_paths(item)]
    if is_table(item):
        return [Source(table_name, rereadable(item))]
    if hasattr(item, "read"):
        return [_spooled(item, str(getattr(item, "name", table_name)), cleanup)]
    raise InputError(
        f"Can't read events from {type(item).__name__}. Pass a path, a pattern, an open file, a Polars, pandas or "
        "Arrow table, or a list of those."
    )


def _file(path: Path, cleanup: ExitStack) -> Source:
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises for a name that is too long.)
        raise InputError(f"{path}: this is a directory. Name its files with a pattern such as '{path / '*.csv'}'.")
    with reading(path) as file:
        return Source(str(path), path) if path.is_file() else _spooled(file, str(path), cleanup)


def _spooled(stream: Any, name: str, cleanup: ExitStack) -> Source:
    """A pipe is copied to a file, since a late row may show that the early ones must be read in another way."""
    try:
        path = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="gpucp-"))) / "events"
        with path.open("wb") as copy:
            while chunk := stream.read(io.DEFAULT_BUFFER_SIZE * 128):
                copy.write(chunk.encode() if isinstance(chunk, str) else chunk)
    except (OSError, EOFError, ValueError) as error:
        raise InputError(f"{name}: can't be copied to a temporary file: {error}.") from None
    return Source(name, path)


def _batches(sources: list[Source], request: Request) -> Generator[Batch, None, None]:
    json_reader = JsonReader(request)
    for source in sources:
        with closing(_source_batches(source, request, json_reader)) as batches:
            for batch in batches:
                yield replace(batch, rows={name: _column(batch, name) for name in request.wanted})
    json_reader.check_columns()


def _column(batch: Batch, name: str) -> pl.Series:
    """Readers give the parts of a joined name."""
    if name in batch.rows:
        return batch.rows[name]
    first, *others = (trimmed(as_text(batch.column(part))) for part in joined_parts(name))
    first = first.str.replace(r"[ T]00:00:00(\.0+)?$", "")  # A date that is stored as its midnight.
    for texts in others:
        first = first + " " + texts
    return first


def _source_batches(source: Source, request: Request, json_reader: JsonReader) -> Generator[Batch, None, None]:
    name = source.name
    if not isinstance(source.content, Path):
        yield from table_batches(source.content, name, request)
        return
    with reading(source.content) as packed, unpacked(packed, name) as file:
        if (start := file.peek(8)).startswith((b"PAR1\x15", b"ARROW1\0\0")):
            scan = pl.scan_parquet if start.startswith(b"PAR1") else pl.scan_ipc
            with on_disk(file, source.content) as path:
                yield from table_batches(scan(_for_polars(path, file), glob=False), name, request)
        elif is_workbook(start):
            yield from workbook_batches(file, name, request)
        else:
            yield from _text_batches(utf8_chunks(file, name, request), name, request, json_reader)


def _for_polars(path: Path, file: Any) -> Any:
    """Polars opens only paths that Python could decode. For any other it gets the open file."""
    try:
        str(path := path.absolute()).encode()
    except UnicodeError:
        file.seek(0)
        return file
    return path


def _text_batches(chunks: Iterator[bytes], name: str, request: Request, json_reader: JsonReader) -> Iterator[Batch]:
    chunks = chain([start := next(filter(None, chunks), b"")], chunks)
    try:
        if is_json_array(start):
            origin = Origin(name, unit="object")
            yield from json_reader.batches(object_lines(chunks, origin, request), origin)
            return
        del start
        text = blocks(chunks, name, request)
        first = Block(1, b"")
        while len(first.data) < _ENOUGH_TO_FIND_A_HEADER and (block := next(text, None)):
            first = Block(1, first.data + block.data, block.unended)
        if not first.data or (first.data.isspace() and len(first.data) < _ENOUGH_TO_FIND_A_HEADER):
            request.diagnostics.note(f"{name} is empty.")
        elif is_zeek(first.data):
            yield from zeek_batches(first, text, name, request)
        elif is_json(first.data):
            yield from json_reader.batches(chain([first], text), Origin(name))
        else:
            yield from delimited_batches(first, text, name, request)
    except pl.exceptions.PolarsError as error:
        raise InputError(f"{name}: can't be read as a table: {first_line(error)}.") from None

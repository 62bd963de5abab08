"""From what the user passed to batches of rows: finding the files, and choosing a reader by their content."""

import glob
import io
import os
import sys
import tempfile
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from gpucp.errors import InputError
from gpucp.io.events.batches import Batch, Request, first_line
from gpucp.io.events.blocks import Block, blocks
from gpucp.io.events.delimited import delimited_batches
from gpucp.io.events.frames import is_table, rereadable, table_batches
from gpucp.io.events.json_lines import JsonReader, is_json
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
        if not isinstance(source.content, Path):
            yield from table_batches(source.content, source.name, request)
            continue
        with reading(source.content) as file:
            if file.peek(8).startswith((b"PAR1\x15", b"ARROW1\0\0")):
                scan = pl.scan_parquet if file.peek(4).startswith(b"PAR1") else pl.scan_ipc
                yield from table_batches(scan(_for_polars(source.content, file), glob=False), source.name, request)
            else:
                yield from _text_batches(blocks(file, source.name, request), source.name, request, json_reader)
    json_reader.check_columns()


def _for_polars(path: Path, file: Any) -> Any:
    """Polars opens only paths that Python could decode. For any other it gets the open file."""
    try:
        str(path := path.absolute()).encode()
    except UnicodeError:
        file.seek(0)
        return file
    return path


def _text_batches(text: Iterator[Block], name: str, request: Request, json_reader: JsonReader) -> Iterator[Batch]:
    start = b""
    while len(start) < _ENOUGH_TO_FIND_A_HEADER and (block := next(text, None)):
        start += block.data
    try:
        if not start or (start.isspace() and len(start) < _ENOUGH_TO_FIND_A_HEADER):
            request.remarks.note(f"{name} is empty.")
        elif is_zeek(start):
            yield from zeek_batches(Block(1, start), text, name, request)
        elif is_json(start):
            yield from json_reader.batches(Block(1, start), text, name)
        else:
            yield from delimited_batches(Block(1, start), text, name, request)
    except pl.exceptions.PolarsError as error:
        raise InputError(f"{name}: can't be read as a table: {first_line(error)}.") from None

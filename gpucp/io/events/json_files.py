"""Events in JSON. Arrays of objects, and objects that are spread over lines, become JSON Lines as they stream by.

Any line may lack a key, so a column is unknown only once every line of every file has been seen.
"""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gpucp.base import InputError
from gpucp.io.events.batches import Batch, Origin, Request, WholeRows, nulls, numbered
from gpucp.io.events.blocks import LONGEST_LINE, Block, as_utf8, line_count
from gpucp.io.events.names import joined_parts, matches, positions, unknown_column, with_parts

Path = tuple[str, ...]  # The keys that lead to a value in nested objects.
_SAMPLED_LINES = 50
_DECODER = json.JSONDecoder(parse_constant=lambda word: None if word == "NaN" else word)
_TOO_DEEP = "this JSON is nested too deeply to be read."
_DEEPEST = 64  # What is nested further counts as one value.
_START = re.compile(rb'(\xef\xbb\xbf)?((#|//|```).*\n){0,9}\s*(\[[\s\[\]]*(\{\s*["}]|\]\s*\Z)|\{[ \t]*[\r\n]\s*")')
# AWS CloudTrail and Azure put the array in an object of its own. Files that were joined have one each.
_WRAPPER = rb'\{\s*"[Rr]ecords"\s*:(?=\s*\[\s*[{\]])'
_WRAPPERS = re.compile(rb"(\A(?:\xef\xbb\xbf)?\s*|\]\s*\}\s*)" + _WRAPPER)
_BETWEEN = b" \t\r\n,[]"
_ON_ONE_LINE = bytes.maketrans(b"\r\n", b"  ")


def is_json(start: bytes) -> bool:
    """A log that was rotated may begin with the end of a line."""
    return re.match(rb'((#|//|```).*\n){0,9}\s*\{\s*["}]|.*\}\s*\n\s*\{\s*".*\}\s*\n', start) is not None


class JsonReader:
    """Reads all the JSON files of one pass."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._keys: dict[str, None] = {}
        self._names: list[str] = []

    def batches(self, blocks: Iterator[Block], origin: Origin) -> Iterator[Batch]:
        self._names.append(origin.name)
        wanted, paths = with_parts(self._request.wanted), dict[str, Path]()
        for block in blocks:
            paths |= self._new_paths(block, origin, [name for name in wanted if name not in paths])
            rows, lines = self._read(block, paths, origin)
            absent = nulls(len(lines), pl.String)
            columns = {name: absent for name in wanted if not joined_parts(name)}
            columns |= {name: rows[name].alias("") for name in paths}
            yield Batch(columns, lines, origin, partial(_whole_rows, block, origin))

    def check_columns(self) -> None:
        keys = list(self._keys)
        for name in self._request.wanted if self._names else ():
            for part in [] if matches(name, keys) else joined_parts(name) or [name]:
                if not matches(part, keys):
                    raise unknown_column(part, keys, self._names[0])

    def _read(self, block: Block, paths: Mapping[str, Path], origin: Origin) -> tuple[pl.DataFrame, pl.Series]:
        rows, lines = _read_quickly(block, paths), numbered(block.line, line_count(block.data))
        if rows is not None and rows.height == len(lines):
            return rows, lines
        texts = block.data.split(b"\n")[:-1]
        filled = pl.Series([bool(text.strip()) for text in texts], dtype=pl.Boolean)
        self._request.diagnostics.count("empty_rows", lines.filter(~filled), origin)
        lines = lines.filter(filled)
        if rows is not None and rows.height == len(lines):
            return rows, lines
        # Python names the line that is at fault, and takes the NaN that its own writer leaves in files.
        columns, sound = {name: list[str | None]() for name in paths}, []
        for line in lines:
            try:
                item = _object(texts[line - block.line])
                values = [_text_at(item, path) for path in paths.values()]
            except _Malformed as fault:
                self._request.skip([line], origin, str(fault))
                continue
            sound.append(line)
            for column, value in zip(columns.values(), values, strict=True):
                column.append(value)
        return pl.DataFrame(columns, schema=dict.fromkeys(paths, pl.String)), pl.Series(sound, dtype=pl.Int64)

    def _new_paths(self, block: Block, origin: Origin, sought: list[str]) -> dict[str, Path]:
        """Look at the first lines, and at the lines where a sought name first occurs as a key."""
        if not sought:
            return {}
        samples = block.data.split(b"\n", _SAMPLED_LINES)[:-1]
        for name in sought:
            last_key = re.escape(name.rpartition(".")[2].encode())
            for found in re.finditer(rb'(?i)[".]' + last_key + rb'"\s*:', block.data):
                start, end = block.data.rfind(b"\n", 0, found.start()) + 1, block.data.find(b"\n", found.start())
                line = block.data[start:end]
                if matches(name, [".".join(path) for path in _paths(_tolerantly(line))]):
                    samples.append(line)
                    break
        known = {".".join(path): path for line in samples for path in _paths(_tolerantly(line))}
        self._keys |= dict.fromkeys(known)
        keys = list(known)
        present = [name for name in sought if matches(name, keys)]
        return {name: known[keys[at]] for name, at in positions(present, keys, origin.name).items()}


class _Malformed(Exception):
    """Says what is wrong with a line, without naming it."""


def _paths(item: Mapping[str, Any], depth: int = 1) -> Iterator[Path]:
    for key, value in item.items():
        if isinstance(value, dict) and depth < _DEEPEST:
            yield from ((key, *path) for path in _paths(value, depth + 1))
        else:
            yield (key,)


def _tolerantly(line: bytes) -> dict[str, Any]:
    """A bad line is reported when its turn comes, with its number."""
    with suppress(_Malformed):
        return _object(line)
    return {}


def _object(line: bytes) -> dict[str, Any]:
    detail = ""
    try:
        if isinstance(item := _DECODER.decode(line.decode()), dict):
            return item
    except RecursionError:
        raise _Malformed(_TOO_DEEP) from None
    except ValueError as error:
        if isinstance(error, json.JSONDecodeError):
            detail = f" ({error.msg.removesuffix(' at')} at character {error.colno})"
    raise _Malformed(f"JSON Lines has one whole object on each line; this isn't one{detail}.")


def _read_quickly(block: Block, paths: Mapping[str, Path]) -> pl.DataFrame | None:
    """Polars writes numbers and booleans into a column of strings, so types may differ from line to line."""
    if not paths:
        return None
    tree: dict[str, Any] = {}
    for path in paths.values():
        branch = tree
        for key in path:
            branch = branch.setdefault(key, {})
    try:
        table = pl.read_ndjson(block.data, schema=_schema(tree))
        return pl.DataFrame({name: _leaf(table, path) for name, path in paths.items()})
    except (pl.exceptions.PolarsError, RuntimeError):
        return None


def _schema(tree: dict[str, Any]) -> dict[str, Any]:
    return {key: pl.Struct(_schema(branch)) if branch else pl.String for key, branch in tree.items()}


def _leaf(table: pl.DataFrame, path: Path) -> pl.Series:
    values = table.get_column(path[0]).alias("")
    for key in path[1:]:
        values = values.struct.field(key)
    return values


def _whole_rows(block: Block, origin: Origin, lines: pl.Series) -> WholeRows:
    texts = block.data.split(b"\n")
    try:
        items = [_object(texts[line - block.line]) for line in lines]
        paths = dict.fromkeys(path for item in items for path in _paths(item))
        return [(".".join(at), pl.Series([_text_at(item, at) for item in items], dtype=pl.String)) for at in paths]
    except _Malformed as fault:  # Polars reads a little deeper than Python does.
        raise InputError(f"{origin.place(lines[0])} or a later one: {fault}") from None


def _text_at(value: Any, path: Path) -> str | None:
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        value = int(value)  # As Polars writes it.
    try:
        text = value if isinstance(value, str | None) else json.dumps(value, ensure_ascii=False)
    except RecursionError:
        raise _Malformed(_TOO_DEEP) from None
    return text and text.encode(errors="backslashreplace").decode()  # JSON allows half a surrogate pair, unlike Polars.


def is_json_array(start: bytes) -> bool:
    return _START.match(start) is not None or _is_wrapped(start)


def _is_wrapped(start: bytes) -> bool:
    """Not JSON Lines whose first key happens to have that name."""
    if not _WRAPPERS.match(start):
        return False
    line, ended, _ = start.partition(b"\n")
    whole = bool(ended) and line.count(b"{") == line.count(b"}")
    return not whole or line[-20:].translate(None, b" \t\r").endswith(b"]}")


def object_lines(chunks: Iterator[bytes], origin: Origin, request: Request) -> Iterator[Block]:
    """A line for each outermost object. They are counted from 1, since a whole array may be on one line."""
    number, rest, open_arrays, wrapped = 1, b"", 0, False
    for chunk in chunks:
        data = rest + chunk
        if wrapped := wrapped or (number == 1 and _is_wrapped(data)):
            data = _WRAPPERS.sub(rb"\1", data)
        starts, ends = _outermost_objects(data)
        data = data.translate(_ON_ONE_LINE)
        lines, at = list[bytes](), 0
        for start, end in zip(starts.tolist(), ends.tolist(), strict=False):
            if (gap := data[at:start].strip()) != b",":
                open_arrays += _arrays_opened(gap, origin, number + len(lines), request, wrapped=wrapped)
            lines.append(data[start:end])
            at = end
        if lines:
            yield Block(number, as_utf8(Block(number, b"\n".join([*lines, b""])), origin.name, request))
        number, rest = number + len(lines), data[at:]
        if len(rest) > LONGEST_LINE:
            raise InputError(f"{origin.place(number)}: this is longer than the limit of {LONGEST_LINE:,} bytes.")
    if b"{" in rest:
        request.skip([number], origin, "this object isn't closed, so nothing from here on can be read.")
    elif open_arrays + _arrays_opened(rest, origin, number, request, wrapped=wrapped) > 0:
        request.diagnostics.warn(f"The JSON array in {origin.name} isn't closed, so the file may be cut off.")


def _arrays_opened(gap: bytes, origin: Origin, number: int, request: Request, *, wrapped: bool) -> int:
    """By the text between two objects."""
    if gap.replace(b"\xef\xbb\xbf", b"").translate(None, _BETWEEN + b"}" * wrapped):
        request.skip([number], origin, "a JSON array of events holds only objects, but here is something else.")
    return gap.count(b"[") - gap.count(b"]")


def _outermost_objects(data: bytes) -> tuple[NDArray[Any], NDArray[Any]]:
    """Where they start and end. The last may have no end yet."""
    if b"\\" in data:
        data = data.replace(b"\\\\", b"  ").replace(b'\\"', b"  ")
    codes = np.frombuffer(data, np.uint8)
    braces = np.flatnonzero((codes == ord("{")) | (codes == ord("}")))
    braces = braces[np.searchsorted(np.flatnonzero(codes == ord('"')), braces) % 2 == 0]
    opening = codes[braces] == ord("{")
    depths = np.cumsum(np.where(opening, 1, -1))
    floors = np.minimum.accumulate(np.minimum(depths, 0))  # A brace that closes nothing is left between the objects.
    stray = np.diff(floors, prepend=0) < 0
    return braces[opening & (depths - floors == 1)], braces[~opening & ~stray & (depths == floors)] + 1

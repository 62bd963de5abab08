"""JSON Lines. Any line may lack a key, so a column is unknown only once every line of every file has been seen."""

import json
import re
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import chain
from typing import Any

import polars as pl

from gpucp.errors import InputError
from gpucp.io.events.batches import Batch, Origin, Request, WholeRows, numbered
from gpucp.io.events.blocks import Block, line_count
from gpucp.io.events.names import matches, positions, unknown_column

Path = tuple[str, ...]  # The keys that lead to a value in nested objects.
_SAMPLED_LINES = 50
_ARRAY_ADVICE = " If the file is one array, convert it with jq -c '.[]', or pass the table from polars.read_json."


def is_json(start: bytes) -> bool:
    return re.match(rb'((#|//|```).*\n){0,9}\s*(\[\s*)?\{\s*["}]', start) is not None


class JsonReader:
    """Reads all the JSON files of one pass."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._keys: dict[str, None] = {}
        self._names: list[str] = []

    def batches(self, first: Block, others: Iterator[Block], name: str) -> Iterator[Batch]:
        self._names.append(name)
        origin, paths = Origin(name), dict[str, Path]()
        for block in chain([first], others):
            paths |= self._new_paths(block, origin, [name for name in self._request.wanted if name not in paths])
            rows, lines = _read_quickly(block, paths), numbered(block.line, line_count(block.data))
            if rows is None:
                rows = _read_slowly(block, paths, origin)
            if rows.height != len(lines):
                filled = pl.Series([bool(line.strip()) for line in block.data.split(b"\n")[:-1]])
                self._request.remarks.count("empty_rows", lines.filter(~filled), origin)
                lines = lines.filter(filled)
            if paths and rows.height != len(lines):
                rows = _read_slowly(block, paths, origin)
            absent = pl.repeat(None, len(lines), dtype=pl.String, eager=True)
            columns = {name: rows[name].alias("") if name in paths else absent for name in self._request.wanted}
            yield Batch(columns, lines, origin, partial(_whole_rows, block, origin))

    def check_columns(self) -> None:
        for name in self._request.wanted if self._names else ():
            if not matches(name, list(self._keys)):
                raise unknown_column(name, list(self._keys), self._names[0])

    def _new_paths(self, block: Block, origin: Origin, sought: list[str]) -> dict[str, Path]:
        """Look at the first lines, and at the lines where a sought name first occurs as a key."""
        if not sought:
            return {}
        samples = list(enumerate(block.data.split(b"\n", _SAMPLED_LINES)[:-1], block.line))
        for name in sought:
            last_key = re.escape(name.rpartition(".")[2].encode())
            for found in re.finditer(rb'(?i)[".]' + last_key + rb'"\s*:', block.data):
                start, end = block.data.rfind(b"\n", 0, found.start()) + 1, block.data.find(b"\n", found.start())
                line = block.data[start:end]
                if matches(name, [".".join(path) for path in _paths(_tolerantly(line))]):
                    samples.append((block.line + line_count(block.data[:start]), line))
                    break
        known = {".".join(path): path for number, line in samples for path in _paths(_object(line, origin, number))}
        self._keys |= dict.fromkeys(known)
        keys = list(known)
        present = [name for name in sought if matches(name, keys)]
        return {name: known[keys[at]] for name, at in positions(present, keys, origin.name).items()}


def _paths(item: Mapping[str, Any]) -> Iterator[Path]:
    for key, value in item.items():
        if isinstance(value, dict):
            yield from ((key, *path) for path in _paths(value))
        else:
            yield (key,)


def _tolerantly(line: bytes) -> dict[str, Any]:
    """A bad line is reported when its turn comes, with its number."""
    try:
        return _object(line, Origin(""), 0)
    except InputError:
        return {}


def _object(line: bytes, origin: Origin, number: int) -> dict[str, Any]:
    try:
        item = json.loads(line, parse_constant=lambda word: None if word == "NaN" else word) if line.strip() else {}
    except (ValueError, RecursionError) as error:
        item = error
    if not isinstance(item, dict):
        detail = f" ({item.msg} at character {item.colno})" if isinstance(item, json.JSONDecodeError) else ""
        advice = _ARRAY_ADVICE if line.lstrip().startswith(b"[") else ""
        raise InputError(
            f"{origin.place(number)}: JSON Lines has one whole object on each line; this isn't one{detail}.{advice}"
        )
    return item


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


def _read_slowly(block: Block, paths: Mapping[str, Path], origin: Origin) -> pl.DataFrame:
    """Python names the line that is at fault, and takes the NaN that its own writer leaves in files."""
    lines = enumerate(block.data.split(b"\n"), block.line)
    items = [_object(line, origin, number) for number, line in lines if line.strip()]
    return pl.DataFrame(
        {name: pl.Series([_text_at(item, path) for item in items], dtype=pl.String) for name, path in paths.items()}
    )


def _whole_rows(block: Block, origin: Origin, lines: pl.Series) -> WholeRows:
    texts = block.data.split(b"\n")
    items = [_object(texts[line - block.line], origin, line) for line in lines]
    paths = dict.fromkeys(path for item in items for path in _paths(item))
    return [(".".join(path), pl.Series([_text_at(item, path) for item in items], dtype=pl.String)) for path in paths]


def _text_at(value: Any, path: Path) -> str | None:
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()  # JSON allows half a surrogate pair; Polars doesn't.
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        value = int(value)  # As Polars writes it.
    return None if value is None else json.dumps(value, ensure_ascii=False)

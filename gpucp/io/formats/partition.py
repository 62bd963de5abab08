"""The part of a file that falls to one of several processes."""

import zlib
from collections.abc import Iterator
from io import BufferedReader
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.base import InputError
from gpucp.io.formats.lines import Lines, Piece
from gpucp.io.formats.text import is_plain, pieces_between
from gpucp.io.paths import reading
from gpucp.io.request import Request
from gpucp.parallel import Processes
from gpucp.tensor import SparseTensor
from gpucp.tensor.sparse import adopted

_BLOCK_BYTES = 2**20


def own_range(count: int, processes: Processes) -> slice:
    return slice(count * processes.number // processes.count, count * (processes.number + 1) // processes.count)


def own_body(lines: Lines, processes: Processes) -> Iterator[Piece]:
    """Of the rest of the file. Where there is no way to the middle, as in gzip, all go through it in turns."""
    if processes.count == 1 or not is_plain(lines.path):
        return islice(lines.body(), processes.number, None, processes.count)
    with reading(lines.path) as file:
        even = own_range(lines.path.stat().st_size, processes)
        first, last = _line_start(file, even.start), _line_start(file, even.stop)
        counts = processes.gather(_count_lines(file, first, last))
    if (top := lines.peek()) is None:
        return iter(())
    return _from_line(top.number, pieces_between(lines.path, first, last, 1 + sum(counts[: processes.number])))


def own_columns(archive: Any, name: str, processes: Processes) -> NDArray[Any]:
    """Of the last axis of an array in an open `.npz`. The rest is only unpacked, so that the checksum is tested."""
    with archive.zip.open(f"{name}.npy") as member:
        if np.lib.format.read_magic(member) != (1, 0) or (header := np.lib.format.read_array_header_1_0(member))[1]:
            whole: NDArray[Any] = archive[name]
            return whole[..., own_range(whole.shape[-1], processes)]
        (*leading, length), _, dtype = header
        start, own, rows = member.tell(), own_range(length, processes), []
        for row in range(int(np.prod(leading))):
            member.seek(start + (row * length + own.start) * dtype.itemsize)
            rows.append(np.frombuffer(member.read((own.stop - own.start) * dtype.itemsize), dtype))
        while member.read(_BLOCK_BYTES):
            pass
    return np.reshape(rows, (*leading, own.stop - own.start))


def own_part(whole: SparseTensor, processes: Processes) -> SparseTensor:
    own = own_range(whole.nnz, processes)
    names = {"labels": whole.labels, "mode_names": whole.mode_names, "unlisted": whole.unlisted}
    return adopted(whole.indices[own].copy(), whole.values[own].copy(), whole.shape, **names)


def check_shared(request: Request) -> None:
    """All must ask the same of the same file, or of copies. What one took from a pipe would be lost to the others."""
    if (path := request.path).exists() and not (path.is_file() or path.is_dir()):
        raise InputError(f"{path}: several processes can't share a pipe. Save its content to a file first.")
    with reading(path) as file:
        facts = {"the file": f"{path.name} of {path.stat().st_size:,} bytes (CRC {zlib.crc32(file.read(4096)):08x})"}
    asked = {name: getattr(request, name) for name in ("index_base", "shape", "variable", "unlisted")}
    request.processes.require_same(facts | asked, "To read a file of its own, a process passes no comm.")


def _line_start(file: BufferedReader, place: int) -> int:
    """The first at or after `place`."""
    file.seek(max(place - 1, 0))
    while place and (rest := file.readline(_BLOCK_BYTES)) and not rest.endswith(b"\n"):
        pass
    return file.tell()


def _count_lines(file: BufferedReader, first: int, last: int) -> int:
    """They may end in either of the two characters, or in both."""
    file.seek(first)
    count, before = 0, b""
    while block := file.read(min(_BLOCK_BYTES, last - file.tell())):
        count += block.count(b"\n") - (before + block[:1] == b"\r\n")
        if b"\r" in block:
            count += block.count(b"\r") - block.count(b"\r\n")
        before = block[-1:]
    return count


def _from_line(top: int, pieces: Iterator[Piece]) -> Iterator[Piece]:
    for number, text in pieces:
        if rest := text.split("\n", max(top - number, 0))[-1]:
            yield max(top, number), rest

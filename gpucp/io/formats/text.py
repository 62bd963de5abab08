"""Text files as pieces of whole lines, whatever their compression, encoding and line ends."""

import codecs
import io
import re
from collections.abc import Generator, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from gpucp.base import InputError
from gpucp.io.compression import DamagedData, unpacked
from gpucp.io.paths import reading

PIECE_CHARACTERS = 2**23
LONGEST_LINE = 2**23  # No less than a piece, so that only the line at a piece's end needs measuring.
_FIRST_PIECE = 2**16

# What spreadsheets and Microsoft's C library write for a failed number. It must not pass for a comment.
_FAILED_NUMBER = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|NV\b|WERT!|(?<=1\.#)(INF|IND|[QS]NAN))")
_OTHER_BINARIES = {
    b"\x89HDF": "an HDF5 file that isn't MATLAB's. Read it with h5py, and save its array with numpy.save",
    b"PAR1\x15": "a Parquet file. 'gpucp build' reads tables of events",
    b"ARROW1\0\0": "an Arrow file. 'gpucp build' reads tables of events",
}


def pieces(path: Path, content: io.BufferedReader) -> Generator[tuple[int, str], None, None]:
    """The number of each piece's first line, and its text. Every line, the last too, ends in a line feed."""
    line = 1
    try:
        for line, text in _decoded(path, content, _encoding(path, content.peek(16)), 1):
            yield line, text
    except DamagedData as damage:
        raise DamagedData(damage.name, damage.fault, f", near line {_readable_lines(path, line)}") from None


def is_plain(path: Path) -> bool:
    """Whether its lines can be found among its bytes."""
    with reading(path) as file, unpacked(file, str(path)) as content:
        return content is file and _encoding(path, file.peek(16)) == "utf-8-sig"


def pieces_between(path: Path, first: int, last: int, line: int) -> Iterator[tuple[int, str]]:
    """As `pieces`, of a range of a plain file's bytes that begins with that line."""
    with reading(path) as file:
        file.seek(first)
        yield from _decoded(path, io.BufferedReader(_Limited(file, last - first)), "utf-8-sig", line)


class _Limited(io.RawIOBase):
    def __init__(self, file: io.BufferedReader, length: int) -> None:
        self._file, self._left = file, length

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self._file.readinto(memoryview(buffer)[: self._left])
        self._left -= count
        return count


def _decoded(path: Path, data: Any, encoding: str, line: int) -> Iterator[tuple[int, str]]:
    """The first piece is short, as it may be wanted only for its header."""
    size = min(_FIRST_PIECE, PIECE_CHARACTERS)
    # Only comments can hold more than ASCII, so a wrong guess at a code page changes no number.
    with io.TextIOWrapper(data, encoding, errors="replace") as stream:
        while text := stream.read(size):
            text += "" if text.endswith("\n") else _rest_of_line(path, line, text, stream)
            _check_failed_numbers(path, line, text)
            yield line, text
            line, size = line + text.count("\n"), PIECE_CHARACTERS


def _check_failed_numbers(path: Path, first_line: int, piece: str) -> None:
    for found in _FAILED_NUMBER.finditer(piece) if "#" in piece else ():
        before = piece[piece.rfind("\n", 0, found.start()) + 1 : found.start()]
        if not re.search("[#%/]", before):
            line = first_line + piece.count("\n", 0, found.start())
            raise InputError(f"{path}, line {line}: {found[0]!r} stands where a number should be.")


def _rest_of_line(path: Path, first_line: int, piece: str, stream: io.TextIOBase) -> str:
    room = LONGEST_LINE - (len(piece) - piece.rfind("\n") - 1)
    rest = stream.readline(room + 1).removesuffix("\n")
    if len(rest) > room:
        line = first_line + piece.count("\n")
        raise InputError(f"{path}, line {line}: the line is longer than the limit of {LONGEST_LINE:,} characters.")
    return rest + "\n"


def _encoding(path: Path, start: bytes) -> str:
    for magic, what in _OTHER_BINARIES.items():
        if start.startswith(magic):
            raise InputError(f"{path}: this is {what}.")
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # UTF-16 without its mark shows in the zero bytes of the first two characters.
    zeros = [byte == 0 for byte in start[:4]]
    if zeros in ([False, True] * 2, [True, False] * 2):
        return "utf-16-be" if zeros[0] else "utf-16-le"
    return "utf-8-sig"


def _readable_lines(path: Path, at_least: int) -> int:
    """Count up to the damage in small steps; the piece that failed took its text with it."""
    line = 1
    if path.is_file():
        with suppress(InputError), reading(path) as file, unpacked(file, str(path)) as content:
            while block := content.read1(2**16):
                line += block.count(b"\n")
    return max(line, at_least)

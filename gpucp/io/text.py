"""Text files as pieces of whole lines, whatever their compression, encoding and line ends."""

import codecs
import gzip
import io
import zlib
from collections.abc import Generator
from pathlib import Path
from typing import Any

from gpucp.errors import InputError
from gpucp.io.paths import reading

PIECE_CHARACTERS = 2**23
LONGEST_LINE = 2**23  # No less than a piece, so that only the line at a piece's end needs measuring.

_OTHER_BINARIES = {
    b"BZh": "bzip2 data; unpack it first",
    b"\xfd7zXZ": "xz data; unpack it first",
    b"\x28\xb5\x2f\xfd": "Zstandard data; unpack it first",
    b"\x93NUMPY": "a NumPy array, which can't be read from a pipe or from inside gzip",
    b"MATLAB 5.0 MAT": "a MATLAB file, which can't be read from a pipe or from inside gzip",
    b"\x89HDF": "an HDF5 file, which can't be read",
    b"PK\x03\x04": "a zip archive, which can't be read from a pipe or from inside gzip",
}


def pieces(path: Path) -> Generator[tuple[int, str], None, None]:
    """The number of each piece's first line, and its text. Every line, the last too, ends in a line feed."""
    line = 1
    with reading(path) as file:
        try:
            data: Any = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            # Only comments can hold more than ASCII, so a wrong guess at a code page changes no number.
            with io.TextIOWrapper(data, _encoding(path, data.peek(16)), errors="replace") as stream:
                while text := stream.read(PIECE_CHARACTERS):
                    text += "" if text.endswith("\n") else _rest_of_line(path, line, text, stream)
                    yield line, text
                    line += text.count("\n")
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            fault = "is cut off" if isinstance(error, EOFError) else f"is damaged ({error})"
            raise InputError(f"{path}: the gzip data {fault}, near line {_readable_lines(path, line)}.") from None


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
        try:
            with gzip.open(path) as data:
                while block := data.read1(4096):
                    line += block.count(b"\n")
        except (EOFError, zlib.error, OSError):
            pass
    return max(line, at_least)

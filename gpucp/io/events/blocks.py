"""A text file as blocks of whole lines in UTF-8, whatever its compression, encoding and line ends.

Labels are the user's own words, so no byte may be replaced, and Polars takes bytes: `io.text` suits neither need.
"""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpucp.errors import InputError
from gpucp.io.events.batches import Request
from gpucp.io.events.limits import LONGEST_LINE
from gpucp.io.events.options import option

BLOCK_BYTES = 2**23

_PACKINGS: dict[bytes, tuple[str, Callable[[Any], Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh\d1AY": ("bzip2", bz2.open),
    rb"\xfd7zXZ": ("xz", lzma.open),
}
_OTHER_BINARIES = {
    b"PK\x03\x04": "a zip archive or an Excel workbook. Unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook or another Office file. Save it as CSV",
    b"\x28\xb5\x2f\xfd": "Zstandard data. Unpack it first",
    b"PAR1\x15": "a compressed Parquet file. Unpack it first",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
# Decoding with "surrogateescape" leaves these for the bytes that aren't UTF-8.
_ESCAPED = re.compile("[\udc80-\udcff]")
_BEYOND_ASCII = re.compile(r"[^\x00-\x7f]+")
_RARE_PAIR = re.compile("[¢-ª¬-¯¶-¹¼-¾]{2}")  # Half a Chinese character each, more likely.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or "\0" for byte in range(0x80, 0x100)}
_LONGEST_WESTERN_RUN = 3  # As in "créée" or "größte". Cyrillic, Greek or Chinese words are all such bytes.


class Block(NamedTuple):
    line: int  # The number of the first.
    data: bytes  # Every line, the last too, ends in a line feed.


def blocks(file: Any, name: str, request: Request) -> Iterator[Block]:
    line, rest = 1, b""
    try:
        for chunk in _utf8_chunks(_unpacked(file, name), name, request):
            data = rest + chunk
            held = b"\r" if data.endswith(b"\r") else b""  # Its line feed may come with the next chunk.
            data = _with_line_feeds(data.removesuffix(held))
            end = _end_of_lines(data, name, line)
            data, rest = data[:end], data[end:] + held
            if data:
                yield Block(line, _checked(Block(line, data), name, request))
                line += line_count(data)
    except _Undecodable as fault:
        raise InputError(f"{name}, line {line + fault.lines}: {fault}") from None
    if rest:
        yield Block(line, _checked(Block(line, rest.rstrip(b"\r") + b"\n"), name, request))


def line_count(data: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))


class _Undecodable(Exception):
    def __init__(self, message: str, lines: int) -> None:
        super().__init__(message)
        self.lines = lines


def _unpacked(file: Any, name: str) -> Iterator[bytes]:
    start = file.peek(8)
    packing, opener = next((packing for magic, packing in _PACKINGS.items() if re.match(magic, start)), ("", None))
    stream = file if opener is None else opener(file)
    try:
        while chunk := stream.read(BLOCK_BYTES):
            yield chunk + stream.readline(BLOCK_BYTES // 16)  # A chunk of whole lines needn't be copied again.
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        if opener is None:
            raise
        fault = "is cut off" if isinstance(error, EOFError) else f"is damaged ({error})"
        raise InputError(f"{name}: the {packing} data {fault}. Copy or download the file again.") from None


def _utf8_chunks(chunks: Iterator[bytes], name: str, request: Request) -> Iterator[bytes]:
    chunk = next(chunks, b"")
    encoding = _encoding(chunk, name, request.dialect.encoding)
    if encoding == "utf-8":
        yield chunk
        yield from chunks
        return
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        while chunk:
            yield decoder.decode(chunk).encode()
            chunk = next(chunks, b"")
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        before = chunk[: getattr(error, "start", 0)].decode(encoding, "ignore")
        advice = f"Name its encoding, as in {option('encoding', 'cp1250')}."
        raise _Undecodable(f"this isn't {encoding} text, or it is cut off. {advice}", before.count("\n")) from None


def _encoding(start: bytes, name: str, given: str | None) -> str:
    for magic, what in _OTHER_BINARIES.items():
        if start.startswith(magic):
            raise InputError(f"{name}: this is {what}.")
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if given is not None:
        return codecs.lookup(given).name
    if re.match(rb"([^\0]\0){3}", start):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[^\0]){3}", start) else "utf-8"


def _with_line_feeds(data: bytes) -> bytes:
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _end_of_lines(data: bytes, name: str, line: int) -> int:
    """Where the last whole line ends, found in strides that no line may outrun."""
    end = 0
    while (feed := data.rfind(b"\n", end, end + LONGEST_LINE + 1)) >= 0:
        end = feed + 1
    if len(data) - end > LONGEST_LINE:
        line += line_count(data[:end])
        raise InputError(f"{name}, line {line}: this line is longer than the limit of {LONGEST_LINE:,} bytes.")
    return end


def _checked(block: Block, name: str, request: Request) -> bytes:
    data = block.data
    if (zero := data.find(b"\0")) >= 0:
        line = block.line + line_count(data[:zero])
        raise InputError(
            f"{name}, line {line}: there is a zero byte here, so this isn't a text table, or it is damaged."
        )
    if data.isascii():
        return data
    data = data.replace(codecs.BOM_UTF8, b"")  # Files that were joined have one each.
    try:
        data.decode()
    except UnicodeDecodeError:
        return _from_western(Block(block.line, data), name, request)
    return data


def _from_western(block: Block, name: str, request: Request) -> bytes:
    """Bytes that aren't UTF-8 are Windows-1252, provided that they look like it. What is UTF-8 stays so."""
    text = block.data.decode(errors="surrogateescape")

    def western(run: re.Match[str]) -> str:
        if not _ESCAPED.search(run[0]):
            return run[0]
        letters = run[0].translate(_WESTERN)
        foreign = len(set(run[0].encode(errors="surrogateescape"))) > _LONGEST_WESTERN_RUN or _RARE_PAIR.search(letters)
        if request.dialect.encoding or "\0" in letters or foreign:
            line = block.line + text.count("\n", 0, run.start())
            tried = "isn't UTF-8" if request.dialect.encoding else "is neither UTF-8 nor Windows-1252"
            raise InputError(
                f"{name}, line {line}: the text {tried}. Name its encoding, as in {option('encoding', 'cp1251')}."
            )
        return letters

    request.remarks.note(f"{name} isn't UTF-8 and was read as Windows-1252; encoding= names another code page.")
    return _BEYOND_ASCII.sub(western, text).encode()

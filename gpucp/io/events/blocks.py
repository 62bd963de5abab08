"""A text file as blocks of whole lines in UTF-8, whatever its encoding and line ends.

Labels are the user's own words, so no byte may be replaced, and Polars takes bytes: `io.text` suits neither need.
"""

import codecs
import re
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from gpucp.base import InputError
from gpucp.io.events.batches import Origin, Request
from gpucp.io.events.options import option

BLOCK_BYTES = 2**23
LONGEST_LINE = 2**20  # Bytes. More is refused before it can take the machine's memory.

_PADDING = b"\0" * 8  # No text in UTF-16 or UTF-32 has so many.
_BOMS = {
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
    unended: bool = False  # In the file, the last had none.


def blocks(chunks: Iterator[bytes], name: str, request: Request) -> Iterator[Block]:
    """From the chunks of `utf8_chunks`."""
    line, rest = 1, b""
    for chunk in chunks:
        data = rest + chunk
        held = b"\r" if data.endswith(b"\r") else b""  # Its line feed may come with the next chunk.
        data = _with_line_feeds(data.removesuffix(held))
        end = _end_of_lines(data, name, line)
        data, rest = data[:end], data[end:] + held
        if data:
            yield Block(line, _checked(Block(line, data), name, request))
            line += line_count(data)
    if rest.strip(b"\x1a"):  # DOS ends a file with that.
        yield Block(line, _checked(Block(line, rest.rstrip(b"\r") + b"\n"), name, request), not rest.endswith(b"\r"))


def flagging_last(blocks: Iterator[Block]) -> Iterator[tuple[Block, bool]]:
    """Each block, and whether it is the last."""
    block = next(blocks, None)
    while block is not None:
        following = next(blocks, None)
        yield block, following is None
        block = following


def line_count(data: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))


def utf8_chunks(file: Any, name: str, request: Request) -> Iterator[bytes]:
    chunks = _chunks(file)
    chunk = next(chunks, b"")
    # A log that is emptied while its writer goes on at the old place begins with zeros.
    if chunk.startswith(_PADDING) or re.match(rb"\0+[ -~]{3}", chunk):
        request.diagnostics.note(f"The zero bytes at the start of {name} were skipped.")
        chunk = next(filter(None, (each.lstrip(b"\0") for each in chain([chunk], chunks))), b"")
    encoding = _encoding(chunk, request.dialect.encoding)
    chunks = chain([chunk], chunks)
    return _unpadded(chunks if encoding == "utf-8" else _decoded(chunks, encoding, name), name, request)


def _chunks(file: Any) -> Iterator[bytes]:
    while chunk := file.read(BLOCK_BYTES):
        yield chunk + file.readline(BLOCK_BYTES // 16)  # A chunk of whole lines needn't be copied again.


def _decoded(chunks: Iterator[bytes], encoding: str, name: str) -> Iterator[bytes]:
    decoder, line, chunk = codecs.getincrementaldecoder(encoding)(), 1, b""
    try:
        for chunk in chunks:
            yield (data := decoder.decode(chunk).encode())
            line += line_count(data)
        chunk = b""
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        line += chunk[: getattr(error, "start", 0)].decode(encoding, "ignore").count("\n")
        raise InputError(
            f"{name}, line {line}: this isn't {encoding} text, or it is cut off. Name its encoding, as in "
            f"{option('encoding', 'cp1250')}."
        ) from None


def _unpadded(chunks: Iterator[bytes], name: str, request: Request) -> Iterator[bytes]:
    """Without the zero bytes between lines that a crash leaves, or a logger that reserves room."""
    between_lines = padded = False
    for chunk in chunks:
        if b"\0" in chunk:
            size = len(chunk)
            if padded or (between_lines and chunk.startswith(_PADDING)):
                chunk = chunk.lstrip(b"\0")
            ends_in_zeros, chunk = not chunk or chunk.endswith(b"\0"), re.sub(b"\n" + _PADDING + b"+", b"\n", chunk)
            padded = ends_in_zeros and not chunk.endswith(b"\0")
            if len(chunk) < size:
                request.diagnostics.warn(
                    f"{name} has runs of zero bytes after some lines. Rows may have been lost there."
                )
        else:
            padded = False
        between_lines = chunk.endswith(b"\n")
        yield chunk


def _encoding(start: bytes, given: str | None) -> str:
    for bom, encoding in _BOMS.items():
        if start.startswith(bom):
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
    if b"\0" in data:
        lines = data.split(b"\n")
        damaged = [number for number, line in enumerate(lines, block.line) if b"\0" in line]
        request.skip(damaged, Origin(name), "there is a zero byte here, so this isn't a text table, or it is damaged.")
        data = b"\n".join(b"" if b"\0" in line else line for line in lines)
    return as_utf8(Block(block.line, data), name, request)


def as_utf8(block: Block, name: str, request: Request) -> bytes:
    data = block.data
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

    request.diagnostics.note(f"{name} isn't UTF-8 and was read as Windows-1252; encoding= names another code page.")
    return _BEYOND_ASCII.sub(western, text).encode()

"""JSON arrays of objects, and objects that are spread over lines, turned into JSON Lines as they stream by."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucp.base import InputError
from gpucp.io.events.batches import Origin, Request
from gpucp.io.events.blocks import Block, as_utf8
from gpucp.io.events.limits import LONGEST_LINE

_START = re.compile(rb'(\xef\xbb\xbf)?((#|//|```).*\n){0,9}\s*(\[[\s\[\]]*(\{\s*["}]|\]\s*\Z)|\{[ \t]*[\r\n]\s*")')
# AWS CloudTrail and Azure put the array in an object of its own. Files that were joined have one each.
_WRAPPER = rb'\{\s*"[Rr]ecords"\s*:(?=\s*\[\s*[{\]])'
_WRAPPERS = re.compile(rb"(\A(?:\xef\xbb\xbf)?\s*|\]\s*\}\s*)" + _WRAPPER)
_BETWEEN = b" \t\r\n,[]"
_ON_ONE_LINE = bytes.maketrans(b"\r\n", b"  ")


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
        request.remarks.warn(f"The JSON array in {origin.name} isn't closed, so the file may be cut off.")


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

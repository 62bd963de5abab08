"""Reading a text file's header line by line, and then its body in large pieces."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from gpucp.base import InputError
from gpucp.io.messages import counted, quoted
from gpucp.tensor.coordinates import LONGEST_MODE

Piece = tuple[int, str]  # The number of its first line, and whole lines.

HIGHEST_ORDER = 64  # NumPy's own limit on dimensions.
# `%` and `//` count only at the start of a line, so that "50%" is not taken for 50. Polars reads this pattern too.
COMMENT = r"#.*|^[\s\uFEFF]*(%|//|; extended FROSTT).*"
PADDING = ' \t\xa0\ufeff"'  # Around a field of CSV. Empty fields at a row's end are how spreadsheets fill it up.
MATRIX_MARKET = ("%%matrixmarket", "%matrixmarket")

_NOT_BLANK = re.compile(r"^.*[^\s\uFEFF].*$", re.MULTILINE)
_WHOLE = re.compile(r"\+?[0-9]{1,19}")


@dataclass(frozen=True)
class Line:
    path: Path
    number: int
    text: str
    fields: list[str]

    @property
    def keyword(self) -> str:
        return self.fields[0].lower()

    @property
    def is_whole(self) -> bool:
        return all(map(_WHOLE.fullmatch, self.fields))

    def refuse(self, fault: str) -> NoReturn:
        raise InputError(f"{self.path}, line {self.number}: {fault}.")

    def expected(self, what: str) -> NoReturn:
        self.refuse(f"expected {what}, but found {quoted(' '.join(self.fields[:60]))}")

    def whole_numbers(self, count: int, what: str) -> list[int]:
        if len(self.fields) != count or not self.is_whole:
            self.expected(f"{what} ({counted(count, 'whole number')})")
        return list(map(int, self.fields))

    def checked_order(self, order: int) -> int:
        if not 2 <= order <= HIGHEST_ORDER:
            self.refuse(f"this makes {counted(order, 'mode')}, but a file may have 2 to {HIGHEST_ORDER}")
        return order

    def checked_shape(self, lengths: list[int]) -> tuple[int, ...]:
        self.checked_order(len(lengths))
        for mode, length in enumerate(lengths):
            if not 1 <= length <= LONGEST_MODE:
                self.refuse(f"mode {mode} has length {length}, but a length must lie between 1 and 2^62")
        return tuple(lengths)

    def shape(self, order: int) -> tuple[int, ...]:
        return self.checked_shape(self.whole_numbers(order, f"the lengths of {order} modes"))


class Lines:
    """A place in a file that only moves forward, so that a pipe will do. Comments and blank lines are passed over."""

    def __init__(self, path: Path, pieces: Iterator[Piece]) -> None:
        self.path = path
        self.separator: str | None = None  # None is any run of white space.
        self.decimal = "."
        self._pieces = pieces
        self._text, self._offset, self._number = "", 0, 1
        self._ahead: list[Line] = []

    def part_at(self, separator: str, decimal: str) -> None:
        self._put_back()
        self.separator, self.decimal = separator, decimal

    def ends_in_separator(self, line: Line) -> bool:
        return line.text.rstrip(' "').endswith(self.separator or "\t")

    def peek(self, skip: int = 0) -> Line | None:
        while len(self._ahead) <= skip:
            if (line := self._scan()) is None:
                return None
            self._ahead.append(line)
        return self._ahead[skip]

    def take(self, what: str) -> Line:
        if self.peek() is None:
            raise InputError(f"{self.path}: the file is cut off: it ends before {what}.")
        return self._ahead.pop(0)

    def take_number(self, what: str) -> tuple[int, Line]:
        line = self.take(what)
        return line.whole_numbers(1, what)[0], line

    def take_shape(self) -> tuple[tuple[int, ...], Line]:
        """A line with the number of modes, and one with their lengths."""
        order, line = self.take_number("the number of modes")
        line.checked_order(order)
        line = self.take("the lengths of the modes")
        return line.shape(order), line

    def body(self, until: re.Pattern[str] | None = None) -> Iterator[Piece]:
        """The rest of the file, or all before the first line that starts with `until`."""
        self._put_back()
        while self._offset < len(self._text) or self._next_piece():
            stop = until and until.search(self._text, self._offset)
            piece = self._number, self._text[self._offset : stop.start() if stop else None]
            if stop:
                self._advance(stop.start())
            else:
                self._text, self._offset = "", 0
            if piece[1]:
                yield piece
            if stop:
                return

    def _put_back(self) -> None:
        """Blank lines stand in for the comments, which keeps the numbering."""
        front = ""
        while self._ahead:
            line = self._ahead.pop()
            front = line.text + "\n" * (self._number - line.number) + front
            self._number = line.number
        if front:
            self._text, self._offset = front + self._text[self._offset :], 0

    def _scan(self) -> Line | None:
        while True:
            if not (found := _NOT_BLANK.search(self._text, self._offset)):
                self._advance(len(self._text))
                if self._next_piece():
                    continue
                return None
            self._advance(found.end() + 1)
            if fields := _fields(found[0], self.separator):
                return Line(self.path, self._number - 1, found[0], fields)

    def _advance(self, offset: int) -> None:
        self._number += self._text.count("\n", self._offset, offset)
        self._offset = offset

    def _next_piece(self) -> bool:
        if piece := next(self._pieces, None):
            (self._number, self._text), self._offset = piece, 0
        return piece is not None


def _fields(text: str, separator: str | None) -> list[str]:
    text = text.replace("\ufeff", " ").lstrip()
    text = text if text.lower().startswith(MATRIX_MARKET) else re.sub(COMMENT, "", text)
    if separator is None:
        return text.split()
    text = text.rstrip(PADDING + separator)
    return [field.strip(PADDING) for field in text.split(separator)] if text else []

"""Markdown tables, printed row by row as the figures come in."""

import io
import sys
from typing import TextIO


class Copied(io.StringIO):
    """Stands in for standard output, and writes to a file as well."""

    def __init__(self, file: TextIO) -> None:
        super().__init__()
        self._streams = sys.stdout, file

    def write(self, text: str) -> int:
        for stream in self._streams:
            print(text, end="", file=stream, flush=True)
        return len(text)


def print_header(*titles: str) -> None:
    print()
    print_row(*titles)
    print("|" + "---|" * len(titles))


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
